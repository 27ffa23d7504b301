"""A study's figures for a paper: one quantity a page. Each region has its curves, and each animal as a dot."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.io.atomic import atomically
from qpat_gpu.report.findings import (
    Findings,
    Measure,
    Rows,
    comparisons_in,
    difference_in_words,
    leading_measures,
    p_in_words,
)
from qpat_gpu.result.colours import line_colour
from qpat_gpu.result.figure import COLUMN_WIDTH, FONT_SIZE, journal_figure, verbatim
from qpat_gpu.result.table import quantities

VECTOR_ENDINGS = (".svg", ".pdf")
MOST_REGIONS = 12
PAGE_WIDTH, CHART_HEIGHT = 7.2, 1.75  # inches; the first is the 183 mm of two columns
FEW_POINTS = 12  # up to which intervals are bars, and not a band
SHADES = ("#e8ecf2", "#f5eddc")


def save_figure(figure: Any, path: Path) -> None:
    with atomically(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def save_pages(figures: Iterable[Any], path: Path) -> None:
    from matplotlib import rc_context
    from matplotlib.backends.backend_pdf import PdfPages

    with rc_context({"pdf.fonttype": 42}), atomically(path) as file, PdfPages(file) as pdf:
        for figure in figures:
            pdf.savefig(figure)


def _along(findings: Findings) -> tuple[str, str, float]:
    """The column that the curves run along, its title, and its values per unit."""
    rows, (unit, seconds) = findings.rows, findings.time_unit
    if len({row.get("position") for row in rows}) > 1:
        return "position", f"Position ({next(row['length_unit'] for row in rows if row['length_unit'])})", 1
    return ("step", "Scan", 1) if any(row["time"] is None for row in rows) else ("time", f"Time ({unit})", seconds)


def _draw_curve(axes: Any, x: np.ndarray, rows: Rows, quantity: dict[str, Any], colour: str, name: str | None) -> None:
    """With no `name`, it is one animal's thin line."""
    value, low, high = (
        quantity["factor"] * np.array([row.get(quantity["column"] + end) for row in rows], float)
        for end in ("", "_low", "_high")
    )
    if name is None:
        axes.plot(x, value, color=colour, linewidth=0.5, alpha=0.5, marker="." if len(x) == 1 else None)
    elif len(x) <= FEW_POINTS:
        reach = np.nan_to_num([value - low, high - value]).clip(0)
        axes.errorbar(x, value, reach, color=colour, lw=1.2, marker="o", ms=3, capsize=2, elinewidth=0.7, label=name)
    else:
        axes.plot(x, value, color=colour, linewidth=1.2, label=name)
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def _colours(findings: Findings) -> dict[str, str]:
    """Of the groups, or else of the animals."""
    names = dict.fromkeys(row["group" if findings.means else "animal"] for row in findings.rows)
    return {name: line_colour(number) for number, name in enumerate(names)}


def _draw_courses(axes: Any, findings: Findings, region: str, quantity: dict[str, Any]) -> None:
    (along, title, per_unit), part = _along(findings), "group" if findings.means else "animal"
    rows, means = ([row for row in some if row["name"] == region] for some in findings[:2])

    def draw(own: Rows, colour: str, name: str | None) -> None:
        good = [row for row in own if row.get("quality", "ok") == "ok"]
        _draw_curve(axes, np.array([row[along] for row in good], float) / per_unit, good, quantity, colour, name)

    for name, colour in _colours(findings).items():
        animals = list(dict.fromkeys(row["animal"] for row in rows if row[part] == name)) if means else []
        for animal in animals:
            draw([row for row in rows if row["animal"] == animal], colour, None)
        label = verbatim(name) + f" (n = {len(animals)})" * bool(means)
        draw([row for row in means or rows if row[part] == name], colour, label)
    for place in {row[along] for row in rows if row["quality"] != "ok" and not means}:
        axes.axvline(place / per_unit, color="red", alpha=0.2, linewidth=4)

    first, last = axes.get_xlim()
    for number, (name, start, end) in enumerate(findings.windows):
        ends = np.clip([start / per_unit, end / per_unit], first, last)
        axes.axvspan(*ends, color=SHADES[number % len(SHADES)], zorder=0)
        place = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "bottom"}
        axes.text(ends.mean(), 1, verbatim(name), size=FONT_SIZE - 1, color="#55606e", **place)
    axes.set_xlim(first, last)
    axes.set_xlabel(title, size=FONT_SIZE)
    axes.locator_params("x", nbins=5, integer=along == "step")
    _widen(axes, quantity["span"])


def _widen(axes: Any, least_span: float) -> None:
    """A flat curve must look flat."""
    low, high = axes.get_ylim()
    margin = max(least_span - (high - low), 0) / 2
    axes.set_ylim(low - margin, high + margin)


def _draw_animals(axes: Any, findings: Findings, region: str, quantity: dict[str, Any], measure: Measure) -> None:
    """A dot for each animal, a bar at each group's mean, and the differences from the first group."""
    colours = _colours(findings)
    own = [row for row in findings.responses if (row["name"], row["quantity"]) == (region, quantity["of"])]
    dots: dict[str, list[tuple[float, float]]] = {}
    for number, (group, colour) in enumerate(colours.items()):
        rows = [row for row in own if row["group"] == group and row[measure.column] is not None]
        x = number + 0.4 * ((np.arange(len(rows)) + 0.5) / max(len(rows), 1) - 0.5)
        y = measure.factor * np.array([row[measure.column] for row in rows])
        axes.plot(x, y, "o", color=colour, ms=3.5, alpha=0.8, mew=0)
        if rows:
            axes.plot([number - 0.3, number + 0.3], [y.mean()] * 2, color="black", linewidth=1)
        for row, *dot in zip(rows, x, y):
            dots.setdefault(row["animal"], []).append((dot[0], dot[1]))
    for same_animal in (pairs for pairs in dots.values() if len(pairs) > 1):
        axes.plot(*zip(*same_animal), color="grey", linewidth=0.4, zorder=0)

    lines = [f"{measure.title} ({measure.unit})"]
    for row in comparisons_in(findings, quantity, measure):
        if (row["name"], row["versus"]) == (region, next(iter(colours))):
            p = p_in_words(row["p_adjusted"])
            lines.append(f"{row['group']}: " * (len(colours) > 2) + difference_in_words(row, measure))
            lines += [f"p {p}" if p.startswith("<") else f"p = {p}"] * bool(p)
    axes.set_title(verbatim("\n".join(lines)), size=FONT_SIZE - 0.5)
    axes.set_xticks(range(len(colours)), map(verbatim, colours), rotation=30 * (len(colours) > 2))
    axes.set_xlim(-0.6, len(colours) - 0.4)
    if not dots:
        axes.set(xticks=[], yticks=[], frame_on=False)
        axes.text(0.5, 0.5, "none", size=FONT_SIZE, color="grey", ha="center", transform=axes.transAxes)
    elif measure.column != "baseline":
        axes.axhline(0, color="grey", linewidth=0.4, zorder=0)
    _widen(axes, quantity["span"] * (measure.column != "half_life"))


def _page(findings: Findings, quantity: dict[str, Any]) -> Any:
    regions = list(dict.fromkeys(row["name"] for row in findings.means or findings.rows))[:MOST_REGIONS]
    measures, title = leading_measures(findings, quantity) if findings.means else [], quantity["title"]
    if quantity["of"] == "absorption_per_cm" and (wavelength := findings.rows[0]["wavelength"]):
        title = title.replace(",", f" at {wavelength:g} nm,")
    columns = 1 + len(measures) if measures else min(len(regions), 2)
    lines = len(regions) if measures else -(-len(regions) // columns)
    figure = journal_figure(lines * CHART_HEIGHT + 0.5, PAGE_WIDTH if columns > 1 else COLUMN_WIDTH)
    widths = [2.5, *[1] * len(measures)] if measures else None
    places = iter(figure.add_gridspec(lines, columns, width_ratios=widths))

    for region in regions:
        axes = figure.add_subplot(next(places))
        _draw_courses(axes, findings, region, quantity)
        axes.set_title(verbatim(region), size=FONT_SIZE + 1, loc="left", weight="bold", pad=12)
        axes.set_ylabel(verbatim(title), size=FONT_SIZE)
        for measure in measures:
            _draw_animals(figure.add_subplot(next(places)), findings, region, quantity, measure)
    for axes in figure.axes:
        axes.tick_params(labelsize=FONT_SIZE, width=0.5)
        axes.spines[["top", "right"]].set_visible(False)
    legend = figure.axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=2 * columns, frameon=False, fontsize=FONT_SIZE)
    return figure


def course_figures(findings: Findings) -> list[tuple[dict[str, Any], Any]]:
    """Each quantity, with its figure. Absorption is the first wavelength's."""
    first = findings.rows[0]["wavelength"]
    rows, means = ([row for row in some if row["wavelength"] == first] for some in findings[:2])
    return [(one, _page(findings._replace(rows=rows, means=means), one)) for one in quantities(rows)]
