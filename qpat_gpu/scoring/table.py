"""The scores, laid out for people."""

from __future__ import annotations

from typing import Any

from qpat_gpu.result.table import Table
from qpat_gpu.scoring.comparisons import SATURATION

TITLES = {"absorption": "Absorption, %", "diffusion": "Diffusion, %", SATURATION: "sO₂, points"}


def _figure(row: dict[str, Any], column: str, digits: int) -> str:
    return "" if row[column] is None else f"{row[column]:.{digits}f}"


class ScoreTable(Table):
    """One row per case."""

    def layouts(self) -> list[list[list[str]]]:
        errors, intervals = list[tuple[str, str, int]](), list[tuple[str, str, int]]()
        for name, title in TITLES.items():
            if any(row[f"{name}_error"] is not None for row in self):
                errors += [(title, f"{name}_error", 1), ("Worst", f"worst_{name}_error", 1)]
                errors += [("Plain", f"plain_{name}_error", 1)]
                intervals += [(title.replace(",", ": half-width,"), f"{name}_width", 1)]
                intervals += [("Held, %", f"{name}_coverage", 0)]
        errors += [("Change shown, %", "change_shown", 0), ("Plain", "plain_change_shown", 0)]
        errors += [("Half-life, %", "half_life_error", 0), ("Plain", "plain_half_life_error", 0)]
        layouts = []
        for columns in (errors, intervals):
            if filled := [column for column in columns if any(row[column[1]] is not None for row in self)]:
                lines = [[row["case"], *(_figure(row, key, digits) for _, key, digits in filled)] for row in self]
                layouts.append([["Case", *(title for title, _, _ in filled)], *lines])
        return layouts

    def caption(self) -> str:
        return "Mean errors over the draws, and then the 90% intervals."
