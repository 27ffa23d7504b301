"""Figures for a paper, drawn by Matplotlib. In SVG and PDF their text stays text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.io.atomic import atomically
from qpat_gpu.report.panels import Panel, busiest_node, panels_of
from qpat_gpu.report.sheet import Frame, round_below
from qpat_gpu.result.record import Result
from qpat_gpu.result.table import quantities
from qpat_gpu.validation import CENTIMETRES

VECTOR_ENDINGS = (".svg", ".pdf")
TILE = 2.7  # inches
MOST_ROWS = 12
Rows = list[dict[str, Any]]


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def save_figure(figure: Any, path: Path) -> None:
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}), atomically(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)


def _grid(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((1.2 * TILE * columns, TILE * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw_map(axes: Any, panel: Panel, values: np.ndarray, result: Result, labels: np.ndarray | None) -> None:
    from matplotlib.colors import LogNorm, Normalize

    frame = Frame(result.spacing, result.length_unit, result.top)
    sides = np.multiply(values.shape, result.spacing[:2]) * 10 * CENTIMETRES[result.length_unit]
    width, height = sides[:: -1 if result.top == "x-" else 1]
    norm = (LogNorm if panel.logarithmic else Normalize)(panel.low, panel.high)
    shown = frame.upright(values.clip(panel.low, panel.high))
    picture = axes.imshow(shown, panel.colours, norm, extent=(0, width, 0, height), interpolation="nearest")
    axes.figure.colorbar(picture, ax=axes, label=panel.unit, shrink=0.8)
    for label in [] if labels is None else np.unique(labels[labels > 0]):
        axes.contour(
            frame.upright(labels == label),
            [0.5],
            colors="white",
            linewidths=0.5,
            extent=(0, width, 0, height),
            origin="upper",
        )
    length = round_below(width / 3)
    axes.plot([0, length], [-0.04 * height] * 2, color="black", linewidth=3, clip_on=False, solid_capstyle="butt")
    axes.text(length + 0.02 * width, -0.04 * height, f"{length:g} mm", va="center")
    axes.set(title=_plain(panel.title), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()


def result_figure(result: Result) -> Any:
    panels = panels_of(result)
    at: Any = (slice(None), slice(None), *busiest_node(result)[2:])
    names = ["pressure", "absorption", "saturation" if "saturation" in panels else "scattering"]
    names += [name for name, panel in panels.items() if name.startswith("amount") and panel.title]
    figure, tiles = _grid(-(-len(names) // 3), 3)
    for axes, name in zip(tiles.flat, names):
        _draw_map(
            axes,
            panels[name],
            panels[name].values[0, 0][at],
            result,
            None if result.labels is None else result.labels[at],
        )
    for axes in tiles.flat[len(names) :]:
        axes.set_axis_off()
    if result.wavelengths is not None:
        for axes in tiles.flat[:2]:
            axes.set_title(f"{axes.get_title()} at {result.wavelengths[0]:g} nm")
    return figure


def _draw_curve(axes: Any, rows: Rows, along: str, quantity: dict[str, Any], colour: int, name: str | None) -> None:
    """With no `name`, it is one animal's thin line."""
    rows = [row for row in rows if row.get("quality", "ok") == "ok"]
    x = [row[along] for row in rows]
    value, low, high = (
        quantity["factor"] * np.array([row.get(quantity["column"] + end) for row in rows], float)
        for end in ("", "_low", "_high")
    )
    marker = "o" if len(rows) < 30 else None
    axes.plot(
        x,
        value,
        color=f"C{colour}",
        linewidth=1.5 if name else 0.5,
        marker=marker,
        markersize=3 if name else 1.5,
        label=name and _plain(name),
    )
    if name:
        axes.fill_between(x, low, high, color=f"C{colour}", alpha=0.15)


def save_course_figures(rows: Rows, means: Rows, groups: dict[str, str], stem: Path) -> None:
    """A row of charts for each scan; or with groups, for each region. Absorption is the first wavelength's."""
    rows, means = ([row for row in some if row["wavelength"] == rows[0]["wavelength"]] for some in (rows, means))
    key, part = ("name", "group") if means else ("file", "name")
    titles, columns = list(dict.fromkeys(row[key] for row in means or rows))[:MOST_ROWS], quantities(rows)
    if not columns:
        return
    figure, tiles = _grid(len(titles), len(columns))
    for title, line in zip(titles, tiles):
        own = [row for row in means or rows if row[key] == title]
        along = (
            "position"
            if len({row.get("position") for row in own}) > 1
            else "frame"
            if own[0]["time"] is None
            else "time"
        )
        for quantity, axes in zip(columns, line):
            for colour, name in enumerate(dict.fromkeys(row[part] for row in own)):
                _draw_curve(axes, [row for row in own if row[part] == name], along, quantity, colour, name)
                for file in (file for file, group in groups.items() if means and group == name):
                    _draw_curve(
                        axes,
                        [row for row in rows if row["file"] == file and row["name"] == title],
                        along,
                        quantity,
                        colour,
                        None,
                    )
            for place in {row[along] for row in own if row.get("quality", "ok") != "ok"}:
                axes.axvline(place, color="red", alpha=0.2, linewidth=4)
            unit = {"time": " (s)", "frame": ""}.get(
                along, f" ({next((r['length_unit'] for r in own if r['length_unit']), '')})"
            )
            axes.set(xlabel=along + unit, ylabel=_plain(quantity["title"]))
        line[0].set_title(_plain(title), loc="left", fontsize="medium")
        line[0].legend(fontsize="x-small", frameon=False)
    for ending in VECTOR_ENDINGS:
        save_figure(figure, stem.with_name(stem.name + ending))
