"""Figures for a paper, drawn by Matplotlib. In SVG and PDF their text stays text."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.io.atomic import atomically
from qpat_gpu.result.figure import tiled, verbatim
from qpat_gpu.result.table import quantities

VECTOR_ENDINGS = (".svg", ".pdf")
MOST_ROWS = 12
Rows = list[dict[str, Any]]


def save_figure(figure: Any, path: Path) -> None:
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}), atomically(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=300)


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
        label=name and verbatim(name),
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
    figure, tiles = tiled(len(titles), len(columns))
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
            axes.set(xlabel=along + unit, ylabel=verbatim(quantity["title"]))
        line[0].set_title(verbatim(title), loc="left", fontsize="medium")
        line[0].legend(fontsize="x-small", frameon=False)
    for ending in VECTOR_ENDINGS:
        save_figure(figure, stem.with_name(stem.name + ending))
