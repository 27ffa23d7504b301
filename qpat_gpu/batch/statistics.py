"""Each animal's responses, and the tests between groups. The animal is the unit."""

from __future__ import annotations

import warnings
from itertools import combinations
from typing import Any

import numpy as np

from qpat_gpu.batch.courses import Rows, followed_quantities, grouped, is_good
from qpat_gpu.batch.schedule import Schedule
from qpat_gpu.batch.times import MEASURES
from qpat_gpu.study.responses import curve_measures

NAMING = ("group", "animal", "label", "name", "quantity")
WELCH, PAIRED = "Welch", "paired"


def _mean(rows: Rows, column: str) -> float | None:
    return float(np.mean([row[column] for row in rows])) if rows else None


def _measures(course: Rows, quantity: str, schedule: Schedule) -> dict[str, float | None]:
    """Of one animal's pooled rows in one region. With one visit, the baseline is that."""
    change, windows = f"{quantity}_change", [window.name for window in schedule.windows]
    measures: dict[str, float | None] = dict.fromkeys([MEASURES[0], *windows, *MEASURES[1:]])
    changed = [row for row in course if row.get(change) is not None]
    if not changed:
        return measures | {"baseline": course[0].get(quantity) if schedule.visits == 1 else None}

    before = [row for row in changed if row["in_baseline"]]
    measures["baseline"] = _mean(before, quantity)
    for window in schedule.windows:
        visits = set(schedule.visits_in(window))
        measures[window.name] = _mean([row for row in changed if row["step"] in visits], change)
    curve = [row for row in changed if row["step"] >= before[-1]["step"]] if before else []
    if len(curve) < 2:
        return measures
    times, changes, high = (np.array([row[name] for row in curve]) for name in ("time", change, f"{change}_high"))
    return measures | curve_measures(None if schedule.times is None else times, changes, high - changes)


def responses_of(pooled: Rows, schedule: Schedule) -> Rows:
    """A row for each animal, region and quantity. Absorption is the first wavelength's."""
    good, responses = list(filter(is_good, pooled)), []
    subjects = {place.animal: place.subject for place in schedule.places.values()}
    for of_region in grouped(good, lambda row: (row["animal"], row["name"])):
        first = of_region[0]
        course = [row for row in of_region if row["wavelength"] == first["wavelength"]]
        naming = {name: first.get(name) for name in NAMING} | {"animal": subjects[first["animal"]]}
        for quantity in followed_quantities(first):
            responses.append(naming | {"quantity": quantity} | _measures(course, quantity, schedule))
    return responses


def _test(values: dict[str, float], versus: dict[str, float]) -> dict[str, Any]:
    """Of two groups' values by animal. It is paired if most of the smaller group's animals are in the other too."""
    from scipy import stats

    both = [animal for animal in values if animal in versus]
    is_paired = 2 * len(both) > min(len(values), len(versus))
    first, second = ([own[animal] for animal in (both if is_paired else own)] for own in (values, versus))
    found = [np.nan] * 3
    if min(len(first), len(second)) > 1:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of values that are all alike
            test = stats.ttest_rel(first, second) if is_paired else stats.ttest_ind(first, second, equal_var=False)
            low, high = test.confidence_interval(0.95)
        found = [low, high, test.pvalue] if high > low else found
    return {
        "difference": float(np.mean(first) - np.mean(second)),
        **{
            name: float(value) if np.isfinite(value) else None for name, value in zip(("low_95", "high_95", "p"), found)
        },
        "p_adjusted": None,
        "n": len(first),
        "n_versus": len(second),
        "test": PAIRED if is_paired else WELCH,
    }


def holm_adjusted(p_values: np.ndarray) -> np.ndarray:
    """The k-th smallest of m is multiplied by m − k + 1, and none falls below a smaller one's."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)).clip(None, 1)
    return adjusted


def comparisons_of(responses: Rows) -> Rows:
    """Each group less each one before it. One measure of one quantity is a family, over its regions and groups."""
    comparisons, groups = [], list(dict.fromkeys(row["group"] for row in responses))
    for rows in grouped(responses, lambda row: (row["name"], row["quantity"])):
        naming = {name: rows[0][name] for name in ("label", "name", "quantity")}
        for measure in dict.fromkeys(column for row in rows for column in row if column not in NAMING):
            known = [row for row in rows if row.get(measure) is not None]
            values = {group: {r["animal"]: r[measure] for r in known if r["group"] == group} for group in groups}
            for versus, group in combinations([group for group in groups if values[group]], 2):
                compared = {"measure": measure, "group": group, "versus": versus}
                comparisons.append(naming | compared | _test(values[group], values[versus]))

    tested = [row for row in comparisons if row["p"] is not None]
    for family in grouped(tested, lambda row: (row["quantity"], row["measure"])):
        for row, adjusted in zip(family, holm_adjusted(np.array([row["p"] for row in family])).tolist()):
            row["p_adjusted"] = adjusted
    return comparisons
