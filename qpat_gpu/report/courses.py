"""The page of a study: a slider through a scan's frames and slices, and each region's curves."""

from __future__ import annotations

from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from qpat_gpu.report.html import items, write_page
from qpat_gpu.report.page import TOOLS, encoded, page_data
from qpat_gpu.result.panels import Panel, panels_of
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.result.table import quantities

MOST_FRAMES, MOST_VALUES = 60, 8e6
SHOWN = ("pressure", "absorption", "saturation", "anatomy", "opacity", "scattering", "visibility")
CURVES = """<h2>Curves</h2><p>Each line is a region's median, in its 90% interval. Most of that doubt is common to all
the frames, so a change is known far better than a value: see <code>--baseline</code>. Frames that should not be used
are shaded red, and left out.</p><div id="courses"></div>"""


class Shown(NamedTuple):
    frame: int | None
    time: float | None
    position: float | None
    quality: str
    warnings: tuple[str, ...]
    result: Path | None


def _like(panel: Panel, result: Result, first: Result) -> np.ndarray:
    """The first light's maps on the first frame's pixels, since slices may each have their own."""
    values = panel.values[:, 0]
    for axis, count in enumerate(first.mask.shape):
        own, usual = ((one.origin or (0.0,) * 3)[axis] for one in (result, first))
        places = np.rint((usual - own + first.spacing[axis] * np.arange(count)) / result.spacing[axis]).astype(int)
        inside = (places >= 0) & (places < result.mask.shape[axis])
        values = np.take(values, places, axis + 1, mode="clip") * np.where(inside, 1, np.nan).reshape(
            -1, *[1] * (values.ndim - axis - 2)
        )
    return values


def _viewer(frames: list[Shown]) -> dict[str, Any]:
    """As a result's page, with the frames in the place of the lights."""
    some = [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, MOST_FRAMES).astype(int))]
    path = next((one.result for one in sorted(frames, key=lambda one: one.quality != "ok") if one.result), None)
    if path is None:
        return {}
    first = load_result(path)
    panels = {name: panel for name, panel in panels_of(first).items() if name in SHOWN or name.startswith("amount")}
    size = len(some) * sum(panel.values[:, 0].size for panel in panels.values())
    stride = int(np.ceil((size / MOST_VALUES) ** (1 / first.mask.ndim)))
    sampled: Any = (slice(None), *[slice(None, None, stride)] * first.mask.ndim)
    stacks = {
        name: np.full((len(some), *panel.values[:, 0][sampled].shape), np.nan, np.float32)
        for name, panel in panels.items()
    }
    for k, one in enumerate(some):
        if one.result and (result := load_result(one.result)).absorption.ndim == first.absorption.ndim:
            for name, panel in panels_of(result).items():
                if name in stacks and len(panel.values) == stacks[name].shape[1]:
                    stacks[name][k] = _like(panel, result, first)[sampled]
                    panels[name] = replace(
                        panels[name], high=max(panel.high, panels[name].high) if "amount" in name else panels[name].high
                    )
    coded = {
        name: encoded(replace(panels[name], values=stack.swapaxes(0, 1)), 1, True) for name, stack in stacks.items()
    }
    shown = [{name: getattr(one, name) for name in Shown._fields[:-1]} for one in some]
    return page_data(first, stride) | {"panels": coded, "signals": [], "convergence": None, "frames": shown}


def _warnings(scans: dict[str, list[Shown]]) -> str:
    places: dict[str, list[str]] = {}
    for file, frames in scans.items():
        for message in dict.fromkeys(message for one in frames for message in one.warnings):
            numbers = [str(one.frame) for one in frames if message in one.warnings]
            where = file if len(numbers) == len(frames) else f"{file}, frame {', '.join(numbers)}"
            places.setdefault(message, []).append(where)
    lines = [f"{'Every scan' if at == list(scans) else '; '.join(at)}: {message}" for message, at in places.items()]
    return items(lines, "warnings") or "<p>There are no warnings.</p>"


def save_time_courses(
    rows: list[dict[str, Any]],
    means: list[dict[str, Any]],
    groups: dict[str, str],
    scans: dict[str, list[Shown]],
    path: Path,
) -> None:
    """`path` has all the curves, and the first scan's maps. Each further series has a page beside it."""
    stems = {
        file: next((one.result.name.rpartition("_frame")[0] for one in frames if one.result), "")
        for file, frames in scans.items()
    }
    first, *others = [file for file in scans if stems[file]] or list(scans)[:1]
    pages = {first: path} | {file: path.with_name(f"{stems[file]}_series.html") for file in others}
    links = " · ".join(f'<a href="{quote(page.name)}">{escape(file)}</a>' for file, page in pages.items())
    rows = [{name: value for name, value in row.items() if name != "warnings"} for row in rows]
    for file, page in pages.items():
        viewer, whole = _viewer(scans[file]), page == path
        maps = f"""<h2>Maps of {escape(file)}</h2>{f"<p>{links}</p>" * bool(others)}<form id="controls"></form>
<div id="main"><div id="leading"></div>{TOOLS}</div><div id="maps"></div>"""
        body = (
            f"<h2>What to trust</h2>{_warnings(scans if whole else {file: scans[file]})}{maps * bool(viewer)}{CURVES}"
        )
        own = [row for row in rows if whole or row["file"] == file]
        data = viewer | {"rows": own, "means": means * whole, "groups": groups, "quantities": quantities(own)}
        write_page(
            page, "Time courses", body, data, ["courses.js", *["maps.js", "regions.js", "page.js"] * bool(viewer)]
        )
