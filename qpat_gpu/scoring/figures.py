"""From a case's comparisons to its figures. The saturation's are in points, and all others in percent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.phantoms.errors import percent_error
from qpat_gpu.scoring.comparisons import QUANTITIES, SATURATION, Comparison
from qpat_gpu.study.responses import half_life

Comparisons = dict[str, Comparison]


class DyeCourse(NamedTuple):
    times: np.ndarray
    half_life: float  # the true one
    method: np.ndarray  # (times, targets): the amounts
    plain: np.ndarray


class Trial(NamedTuple):
    """One draw: the comparisons of each of its states."""

    method: list[Comparisons]
    plain: list[Comparisons]
    of_targets: bool
    dye: DyeCourse | None = None


def _error(name: str, comparison: Comparison, of_targets: bool) -> float:
    if name == SATURATION:
        return float(100 * np.mean(abs(comparison.found - comparison.true)))
    if of_targets:
        return float(100 * np.mean(abs(comparison.found / comparison.true - 1)))
    return percent_error(comparison.found, comparison.true)


def _intervals(name: str, comparisons: Sequence[Comparison]) -> tuple[float | None, float | None]:
    """The share that hold the truth, and their median half-width; both as means over the draws."""
    held, widths = [], []
    for true, found, low, high in comparisons:
        if low is None or high is None:
            return None, None
        held.append(np.mean((low <= true) & (true <= high)))
        widths.append(np.median((high - low) / 2 / (1 if name == SATURATION else np.maximum(found, 1e-12))))
    return (float(100 * np.mean(held)), float(100 * np.mean(widths))) if held else (None, None)


def _change_shown(draws: Sequence[list[Comparisons]]) -> float | None:
    """The slope of the change that is found against the true one: in the saturation, or else in log absorption."""
    changes = []
    for before, after in ((states[0], later) for states in draws for later in states[1:]):
        name = SATURATION if SATURATION in before else "absorption"
        if name not in before or (name != SATURATION and before[name].true.shape[1] > 1):
            return None
        pairs = np.array([before[name][:2], after[name][:2]]).reshape(2, 2, -1)
        changes.append(np.diff(pairs if name == SATURATION else np.log(np.maximum(pairs, 1e-12)), axis=0)[0])
    if not changes:
        return None
    true, found = np.concatenate(changes, axis=1)
    return float(100 * (found @ true) / (true @ true)) if true.any() else None


def _half_life_error(courses: Sequence[DyeCourse], whose: str) -> float | None:
    """The mean over the targets. One that shows no half-life is wholly wrong."""
    errors = [
        min(abs((half_life(course.times[1:], amounts[1:] - amounts[0]) or 0) / course.half_life - 1), 1)
        for course in courses
        for amounts in getattr(course, whose).T
    ]
    return float(100 * np.mean(errors)) if errors else None


def case_figures(trials: Sequence[Trial]) -> dict[str, Any]:
    """Errors and intervals are those of each draw's first state. A figure that does not apply is None."""
    methods, plains, of_targets = [t.method for t in trials], [t.plain for t in trials], trials[0].of_targets

    def first_states(draws: Sequence[list[Comparisons]], name: str) -> list[Comparison]:
        return [states[0][name] for states in draws if name in states[0]]

    row: dict[str, Any] = {}
    for prefix, draws, summary in (("", methods, np.mean), ("plain_", plains, np.mean), ("worst_", methods, np.max)):
        for name in QUANTITIES:
            errors = [_error(name, comparison, of_targets) for comparison in first_states(draws, name)]
            row[f"{prefix}{name}_error"] = float(summary(errors)) if errors else None
    for name in QUANTITIES:
        row[f"{name}_coverage"], row[f"{name}_width"] = _intervals(name, first_states(methods, name))
    return row | {"change_shown": _change_shown(methods), "plain_change_shown": _change_shown(plains)}


def dye_figures(trials: Sequence[Trial]) -> dict[str, float | None]:
    courses = [trial.dye for trial in trials if trial.dye]
    return {
        "half_life_error": _half_life_error(courses, "method"),
        "plain_half_life_error": _half_life_error(courses, "plain"),
    }
