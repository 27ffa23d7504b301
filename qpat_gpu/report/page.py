"""A result as one HTML page that needs no network. Every string from a file is escaped."""

from __future__ import annotations

import base64
import io
import json
from dataclasses import fields
from html import escape
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.io.atomic import atomically, refuse_overwriting
from qpat_gpu.report.panels import Panel, busiest_node, panels_of
from qpat_gpu.report.picture import draw_convergence
from qpat_gpu.result.record import Result
from qpat_gpu.settings import Settings

MOST_BYTES = 30e6
OUTSIDE = 255  # the byte that stands for no value
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def _encoded(panel: Panel, stride: int) -> dict[str, Any]:
    from matplotlib import colormaps

    values = panel.values[:, :, *[slice(None, None, stride)] * (panel.values.ndim - 2)]
    warp = np.log if panel.logarithmic else np.asarray
    share = (warp(values) - warp(panel.low)) / (warp(panel.high) - warp(panel.low))
    levels = np.where(np.isnan(share), OUTSIDE, np.rint(share.clip(0, 1) * (OUTSIDE - 1))).astype(np.uint8)
    colours = colormaps[panel.colours](np.linspace(0, 1, OUTSIDE), bytes=True)
    return {
        **{name: getattr(panel, name) for name in ("title", "unit", "low", "high", "logarithmic")},
        "shape": [*levels.shape, 1][:5],
        "levels": base64.b64encode(levels.tobytes()).decode(),
        "colours": base64.b64encode(colours.tobytes()).decode(),
    }


def _data(result: Result) -> tuple[str, int]:
    panels = panels_of(result).values()
    stride = int(np.ceil((sum(panel.values.size for panel in panels) / MOST_BYTES) ** (1 / result.mask.ndim)))
    data = {
        "panels": [_encoded(panel, stride) for panel in panels],
        "spacing": [stride * h for h in result.spacing],
        "unit": result.length_unit,
        "wavelengths": [] if result.wavelengths is None else result.wavelengths.tolist(),
        "start": [k // stride for k in busiest_node(result)],
    }
    return json.dumps(data).replace("<", "\\u003c"), stride


def _convergence(result: Result) -> str:
    from matplotlib.figure import Figure

    figure, file = Figure(figsize=(6, 3.2), layout="constrained"), io.BytesIO()
    draw_convergence(figure.subplots(), result)
    figure.savefig(file, format="png", dpi=130)
    return f'<img alt="Convergence" src="data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}">'


def _words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ("; " if value and isinstance(value[0], list) else ", ").join(map(_words, value)) or "none"
    return "from the data" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _table(values: dict[str, Any]) -> str:
    rows = (f"<tr><th>{escape(name)}</th><td>{escape(_words(value))}</td></tr>" for name, value in values.items())
    return f"<table>{''.join(rows)}</table>"


def save_report(result: Result, path: str | PathLike[str], title: str = "Reconstruction") -> None:
    """Write the maps, warnings, convergence and settings, with sliders through slices, wavelengths and lights."""
    refuse_overwriting([Path(path)], result._files)
    style, script = (resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    data, stride = _data(result)
    grid = " × ".join(map(str, result.mask.shape))
    summary = (
        f"{grid} nodes, {_words(result.spacing)} {result.length_unit} apart. Method {result.method}, "
        f"{result.iterations} step(s): {result.stop_reason}."
    ) + (f" To keep this page small, the maps show one node in {stride} along each axis." if stride > 1 else "")
    warnings = "".join(f"<li>{escape(message)}</li>" for message in result.warnings)
    choices = {name: value for name, value in result.choices.items() if name != "fingerprint"}
    foreign = {entry.name for entry in fields(Settings) if entry.metadata["group"] not in ("all", result.method)}
    settings = {name: value for name, value in result.settings.items() if name not in foreign}
    page = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>{style}</style>
<h1>{escape(title)}</h1>
<p>{escape(summary)}</p>
<h2>Warnings</h2>
{f'<ul class="warnings">{warnings}</ul>' if warnings else "<p>None.</p>"}
<h2>Maps</h2>
<noscript><p>The maps need JavaScript.</p></noscript>
<form id="controls"></form>
<div id="maps"></div>
<div class="columns">
<section><h2>Convergence</h2>{_convergence(result)}<h2>Chosen from the data</h2>{_table(choices)}</section>
<section><h2>Settings</h2>{_table(settings)}</section>
</div>
<footer>qpat_gpu {escape(result.version)}</footer>
<script type="application/json" id="data">{data}</script>
<script>{script}</script>
</html>
"""
    with atomically(Path(path)) as file:
        file.write(page.encode(errors="replace"))
