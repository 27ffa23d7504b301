"""What a study has found, and how its measures are named and shown."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from qpat_gpu.study.durations import unit_for

Rows = list[dict[str, Any]]
MOST_MEASURES = 4  # that lead for one quantity
CROSS_TALK = 0.1  # of an axis' least span: one point of sO₂, or 2% of the largest amount
BLOOD = ("oxygen_saturation", "total_haemoglobin", "absorption_per_cm")


class Findings(NamedTuple):
    rows: Rows  # of the curves: one for each animal, visit, region and wavelength
    means: Sequence[dict[str, Any]] = ()
    responses: Sequence[dict[str, Any]] = ()
    comparisons: Sequence[dict[str, Any]] = ()
    windows: tuple[tuple[str, float, float], ...] = ()  # each one's name, start and end

    @property
    def time_unit(self) -> tuple[str, float]:
        """Its name, and its seconds."""
        return unit_for(max(abs(row["time"] or 0) for row in self.rows))


class Measure(NamedTuple):
    column: str
    title: str
    unit: str
    factor: float  # from the table's unit to that
    cross_talk: float = 0.0  # in that unit: what a change of something else can leak into it


def leading_measures(findings: Findings, quantity: dict[str, Any]) -> list[Measure]:
    """For one of `quantities`. Of a change: its windows, or else its peak, and a dye's half-life. Of a value: the
    baseline."""
    name, unit, factor = quantity["of"], quantity["title"].rpartition(", ")[2], quantity["factor"]
    cross_talk = CROSS_TALK * quantity["span"]
    if name == quantity["column"]:
        measures = [Measure("baseline", "Baseline", unit, factor)]
    else:
        windows = [Measure(window, f"In {window}", unit, factor, cross_talk) for window, _, _ in findings.windows]
        measures = windows[: MOST_MEASURES - 1] or [Measure("peak", "Peak", unit, factor, cross_talk)]
        time_unit, seconds = findings.time_unit
        measures += [Measure("half_life", "Half-life", time_unit, 1 / seconds)] * (name not in BLOOD)
    own = [row for row in findings.responses if row["quantity"] == name]
    return [measure for measure in measures if any(row[measure.column] is not None for row in own)]


def comparisons_in(findings: Findings, quantity: dict[str, Any], measure: Measure) -> Rows:
    return [
        row for row in findings.comparisons if (row["quantity"], row["measure"]) == (quantity["of"], measure.column)
    ]


def difference_in_words(row: dict[str, Any], measure: Measure) -> str:
    """With its 95% interval, to the digits that the interval can bear."""
    difference = measure.factor * row["difference"]
    if row["p"] is None:
        return f"{difference:+.3g}"
    low, high = measure.factor * row["low_95"], measure.factor * row["high_95"]
    width = max(high - low, measure.cross_talk)
    digits = next((digits for digits in range(6) if width >= 10 ** (1 - digits)), 6)
    return f"{difference:+.{digits}f} ({low:.{digits}f} to {high:.{digits}f})".replace("-", "−")


def p_in_words(p: float | None) -> str:
    return "" if p is None else "< 0.0001" if p < 1e-4 else f"{p:.2g}"
