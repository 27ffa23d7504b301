"""A result as a web page: the viewer first, then the values and what to trust, and the settings folded away."""

from __future__ import annotations

import base64
import zlib
from dataclasses import fields
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.report.calibration_page import save_calibration_page
from qpat_gpu.report.html import folded, items, write_page
from qpat_gpu.report.methods import methods_paragraph, works_to_cite
from qpat_gpu.result.colours import region_colour
from qpat_gpu.result.panels import Panel, busiest_node, convergence, is_uniform, measured_panels, signal_panels
from qpat_gpu.result.record import Result
from qpat_gpu.result.regions import CORRELATION_NODES, leading_table, raw_saturation, region_name, regions_of
from qpat_gpu.result.table import MOSTLY_NEIGHBOURS, html_table, on_screen

MOST_VALUES = 15e6
MOST_OUTLINED = 64
OUTSIDE = 2**16 - 1  # the level that stands for no value
ROUGH = ("pressure", "residual", "anatomy", "opacity", "shown")  # only looked at, so they need no more than 10 bits
VIEWER = """<form id="controls"></form><div id="main"><div id="leading"></div><section id="tools">
<h3>Regions</h3><p id="kinds"></p><p class="small" id="hint"></p><div id="drawn"></div>
<p><button id="save" disabled>Save the regions</button> <button id="undo" disabled>Undo</button></p>
<p class="small">The saved file is for <code>--labels</code>, of <code>qpat report</code>, <code>reconstruct</code>
or <code>batch</code>.</p><h3>Spectrum</h3><div id="spectrum"></div></section></div>"""
SCRIPTS = ("maps.js", "values.js", "regions.js", "pointer.js", "page.js")


def _text(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()


def encoded(panel: Panel, stride: int = 1, rough: bool = False) -> dict[str, Any]:
    """Levels are evenly spaced in asinh(value / knee), so that small and large values keep their digits."""
    values = panel.values[:, :, *[slice(None, None, stride)] * (panel.values.ndim - 2)]
    knee = 1e-3 * (panel.low if panel.logarithmic else panel.high - panel.low) * (1e3 if rough else 1)
    warped = np.arcsinh(values / knee)
    first, last = (float(pick(warped, initial=0, where=np.isfinite(warped))) for pick in (np.min, np.max))
    step = (last - first or 1.0) / (1023 if rough else OUTSIDE - 1)
    levels = np.where(np.isnan(warped), OUTSIDE, np.rint((warped - first) / step)).astype("<u2")
    described = {name: getattr(panel, name) for name in ("title", "unit", "low", "high", "logarithmic", "fades_with")}
    coded = {"levels": _text(levels), "colours": _text(panel.table()), "knee": knee, "first": first, "step": step}
    return described | coded | {"shape": [*levels.shape, 1][:5]}


def _data(result: Result) -> dict[str, Any]:
    panels, (curves, logarithmic) = measured_panels(result), convergence(result)
    if result.oxygen_saturation is not None and (raw := raw_saturation(result)) is not None:
        panels["raw saturation"] = Panel(
            "Saturation from the raw image", "%", np.where(result.mask, 100 * raw, np.nan)[None, None], "turbo", 0, 100
        )
    stride = int(np.ceil((sum(panel.values.size for panel in panels.values()) / MOST_VALUES) ** (1 / result.mask.ndim)))
    return page_data(result, stride) | {
        "panels": {name: encoded(panel, stride, name in ROUGH) for name, panel in panels.items()},
        "signals": [encoded(panel, rough=True) for panel in signal_panels(result)],
        "convergence": {name: np.where(np.isfinite(curve), curve, None).tolist() for name, curve in curves.items()},  # type: ignore[call-overload]
        "logarithmic": logarithmic,
    }


def page_data(result: Result, stride: int) -> dict[str, Any]:
    """What the scripts need besides the maps."""
    some: Any = (slice(None, None, stride),) * result.mask.ndim
    spectra = result.choices.get("spectra")
    if spectra is None and result.oxygen_saturation is not None:
        # Format 1 did not store them.
        spectra = Unmixing(result.wavelengths, result.length_unit).spectra({})
    return {
        "identity": result.choices.get("fingerprint", ""),
        "per": on_screen(result.length_unit),
        "labelled": [
            {"name": region_name(result.label_names, label), "nodes": _text(np.flatnonzero(inside[some]).astype("<i4"))}
            for label, inside in list(regions_of(result).items())[:MOST_OUTLINED]
        ],
        "colours": [region_colour(number) for number in range(2 * MOST_OUTLINED)],
        "millimetres": 10 * CENTIMETRES[result.length_unit],
        "scattering_is_assumed": is_uniform(result, "scattering"),
        "dim_share": MOSTLY_NEIGHBOURS,
        "grid": result.mask.shape,
        "stride": stride,
        "spacing": [stride * h for h in result.spacing],
        "origin": result.origin or [0] * result.mask.ndim,
        "top": result.top or "y+",
        "unit": result.length_unit,
        "wavelengths": [] if result.wavelengths is None else result.wavelengths.tolist(),
        "spectra": spectra,
        "start": [k // stride for k in busiest_node(result)],
        "correlated_nodes": (CORRELATION_NODES / stride) ** result.mask.ndim,
    }


def _words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{name}: {_words(part)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return ("; " if value and isinstance(value[0], list) else ", ").join(map(_words, value)) or "none"
    return "from the data" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _answer(result: Result) -> str:
    table = leading_table(result)
    first, *others = map(html_table, table.layouts())
    return f"""<div id="answer">{first}</div><p class="small">{table.caption()}</p>
{folded("Absorption and scattering by wavelength", "".join(others))}"""


def _uncertainty_shares(result: Result) -> str:
    titles, tables = {"absorption": "Absorption", "oxygen_saturation": "sO₂"}, []
    for name, shares in result.choices.get("uncertainty_shares", {}).items():
        rows = [[cause, f"{share:.0%}"] for cause, share in shares.items() if share >= 0.005]
        tables.append(f"<div>{html_table([[titles[name], 'Share of the variance'], *rows])}</div>")
    return f'<div class="columns">{"".join(tables)}</div>' if tables else ""


def _method(result: Result) -> str:
    choices = {
        name: value
        for name, value in result.choices.items()
        if name not in ("fingerprint", "spectra", "source", "inputs", "uncertainty_shares")
    }
    foreign = {entry.name for entry in fields(Settings) if entry.metadata["group"] not in ("all", result.method)}
    settings = {name: value for name, value in result.settings.items() if name not in foreign}
    tables = (
        html_table([[title, ""], *([name, _words(value)] for name, value in values.items())])
        for title, values in (("Chosen from the data", choices), ("Settings", settings))
    )
    return f'<div class="columns"><div id="convergence"></div><div>{"</div><div>".join(tables)}</div></div>'


def save_report(result: Result | Calibration, path: str | PathLike[str], title: str = "Reconstruction") -> None:
    """Write the table, warnings and maps as one page, in which spectra can be read and regions drawn. For what
    `calibrate` returned, write its phantoms' fit."""
    refuse_overwriting([Path(path)], result._files)
    if isinstance(result, Calibration):
        save_calibration_page(result, Path(path), "Calibration" if title == "Reconstruction" else title)
        return
    data = _data(result)
    summary = (
        f"{' × '.join(map(str, result.mask.shape))} nodes, {_words(result.spacing)} {result.length_unit} apart. "
        f"Method {result.method}, {result.iterations} step(s): {result.stop_reason}."
    )
    if data["stride"] > 1:
        summary += (
            f" To keep this page small, its maps and drawn regions use one node in {data['stride']} along each axis."
        )
    warned = f'<a class="warned" href="#trust">{len(result.warnings)} warning(s)</a>' * bool(result.warnings)
    body = f"""{warned}{VIEWER}
<h2>Values</h2>
{_answer(result)}
<h2 id="trust">What to trust</h2>
{items(result.warnings, "warnings") or "<p>There are no warnings.</p>"}
{folded(f"{len(result.notes)} note(s) on what was assumed, found or left out", items(result.notes, "notes"), True)}
{folded("Where the intervals come from", _uncertainty_shares(result))}
<h2>All maps</h2>
<div id="maps"></div>
{'<h2>Signals</h2><div id="signals"></div>' if result.traces else ""}
<h2>For the paper's Methods</h2>
<p id="methods">{escape(methods_paragraph(result))}</p><p>Please cite:</p>{items(works_to_cite(result), "notes")}
{folded("Settings and convergence", _method(result))}
<footer>{escape(summary)} qpat_gpu {escape(result.version)}</footer>"""
    write_page(Path(path), title, body, data, SCRIPTS)
