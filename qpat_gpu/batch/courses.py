"""What is worked out from the time courses: each region's change, each animal's pooled value, and each group's mean."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from qpat_gpu.batch.schedule import FILE_BY_FILE, Schedule
from qpat_gpu.result.regions import PROBABILITY
from qpat_gpu.result.table import substances_in
from qpat_gpu.study.quality import OK

Rows = list[dict[str, Any]]
Part = TypeVar("Part")
# Deviations that even a steady course has: of the saturation, and as a share of an amount or of its own interval.
LEAST_SATURATION, LEAST_SHARE, OF_INTERVAL = 0.004, 0.01, 0.1
OWN_LIGHT_SHARE = 0.3  # of a value's doubt, that does not cancel between files, since each has a light of its own
SATURATION_GAIN = 0.12  # how far the size of a change in saturation may be off


def grouped(rows: Iterable[Part], key: Callable[[Part], Any]) -> list[list[Part]]:
    groups: dict[Any, list[Part]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return list(groups.values())


def is_good(row: dict[str, Any]) -> bool:
    return row["quality"] == OK and row["absorption"] is not None


def followed_quantities(row: dict[str, Any]) -> list[str]:
    """The columns whose change is given. With one wavelength there is only the absorption."""
    return substances_in(row) or ["absorption_per_cm"]


def _change(course: Rows, before: Rows, name: str) -> None:
    """What the frames share cancels. Left are their scatter, and the level's doubt as a share of the change itself."""
    from scipy import stats

    values, high = (np.array([row[name + end] or row[name] for row in course]) for end in ("", "_high"))
    baseline, baseline_high = (np.array([row[name + end] or row[name] for row in before]) for end in ("", "_high"))
    normal = stats.norm.ppf((1 + PROBABILITY) / 2)
    steps = np.diff(values) if len(values) > 2 else np.zeros(1)
    scatter = min(
        1.48 * np.median(abs(steps - np.median(steps))) / np.sqrt(2),
        baseline.std(ddof=1) if len(before) > 2 else np.inf,
    )
    if name == "oxygen_saturation":
        least, gain = LEAST_SATURATION, SATURATION_GAIN
    else:
        least = np.hypot(LEAST_SHARE * baseline.mean(), OF_INTERVAL * (baseline_high - baseline).mean() / normal)
        gain = (
            np.median([np.log((row["absorption_high"] or 1) / (row["absorption_low"] or 1)) for row in course])
            / 2
            / normal
        )
    spans_files = len({row["file"] for row in course + before}) > 1
    if spans_files and course[0][f"{name}_high"] is not None:
        low = np.array([row[f"{name}_low"] or 0 for row in course])
        usual_sd = (high - low).mean() / 2 / normal
        least = np.hypot(least, OWN_LIGHT_SHARE * usual_sd)
    noise = np.hypot(scatter * stats.t.ppf((1 + PROBABILITY) / 2, max(len(values) - 2, 1)), normal * least)
    for row, change in zip(course, (values - baseline.mean()).tolist()):
        reach = float(np.hypot(noise * np.sqrt(1 + 1 / len(baseline)), change * np.expm1(normal * gain)))
        row |= {f"{name}_change": change, f"{name}_change_low": change - reach, f"{name}_change_high": change + reach}


def place_in_courses(rows: Rows, schedule: Schedule) -> None:
    """Gives each row its `group`, its `animal`, its visit as `step`, and its time in the study."""
    for row in rows:
        place = schedule.places[row["file"], row["frame"]]
        row |= {"group": place.group, "animal": place.animal, "step": place.visit, "time": place.time}


def _slice_of(row: dict[str, Any], schedule: Schedule) -> str:
    return schedule.places[row["file"], row["frame"]].slice


def _mark_baseline(rows: Rows, schedule: Schedule) -> None:
    """In one slice of one animal. If a series begins with bad frames, its baseline begins after them; but it reaches
    into no window, and into no later file."""
    visits, good = schedule.baselines[rows[0]["animal"]], list(filter(is_good, rows))
    files = {row["file"] for row in rows if row["step"] in visits}
    first_good = min((row["step"] for row in good if row["file"] in files), default=0)
    skipped = len({row["step"] for row in rows if row["step"] < first_good})
    if skipped:
        own = sorted({row["step"] for row in rows if row["file"] in files})
        in_windows = {visit for window in schedule.windows for visit in schedule.visits_in(window)}
        visits = visits + [visit for visit in own[skipped : skipped + len(visits)] if visit not in in_windows]
    for row in good:
        row["in_baseline"] = row["step"] in visits


def add_changes(rows: Rows, schedule: Schedule) -> None:
    """From the baseline of the same slice, or else of the animal's others. With none, there is no change."""
    for own in grouped(rows, lambda row: (row["animal"], _slice_of(row, schedule))):
        _mark_baseline(own, schedule)
    in_order = sorted(filter(is_good, rows), key=lambda row: row["step"])
    for of_region in grouped(in_order, lambda row: (row["animal"], row["name"], row["wavelength"])):
        of_all_slices = [row for row in of_region if row["in_baseline"]]
        for course in grouped(of_region, lambda row: _slice_of(row, schedule)):
            before = [row for row in course if row["in_baseline"]] or of_all_slices
            for name in followed_quantities(course[0]):
                if before and all(row.get(name) is not None for row in course + before):
                    _change(course, before, name)
    for row in rows:
        row["in_baseline"] = row.pop("in_baseline", False)  # as the last column


def baseline_warnings(rows: Rows, schedule: Schedule) -> list[str]:
    courses = {own[0]["animal"]: own for own in grouped(rows, lambda row: row["animal"])}
    lacking = [animal for animal, own in courses.items() if not any(row["in_baseline"] for row in own)]
    short = [animal for animal, own in courses.items() if all(row["in_baseline"] for row in own)]
    warnings = [f"There is no good scan in the baseline of {', '.join(lacking)}, so no change is given."] * bool(
        lacking
    )
    if FILE_BY_FILE in courses:
        warnings.append(
            "The files of one frame were taken as one animal's course, with the first as its baseline. If they show "
            "several animals, give --groups a table with the columns file and animal."
        )
    elif short:
        warnings.append(
            f"Nothing follows the baseline of {', '.join(short)}, so the change is 0. To join an animal's files, give "
            "--groups a table with the column animal."
        )
    return warnings


def _pooled(rows: Rows, schedule: Schedule) -> dict[str, Any]:
    """Repeats are averaged, and slices count by the region's size in each. Its intervals' ends are averaged too, since
    most of their doubt is shared."""
    good = list(filter(is_good, rows)) or rows[:1]
    repeats = Counter(_slice_of(row, schedule) for row in good)
    weights = np.array([(row["nodes"] or 1) / repeats[_slice_of(row, schedule)] for row in good])
    pooled = good[0] | {"position": None, "in_baseline": any(row.get("in_baseline") for row in good)}
    for name in {name for row in good for name, value in row.items() if isinstance(value, float)} - {"position"}:
        values = np.array([row.get(name) for row in good], float)
        known = np.isfinite(values)
        pooled[name] = float(np.average(values[known], weights=weights[known])) if known.any() else None
    times = [row["time"] for row in rows]
    return pooled | {"wavelength": good[0]["wavelength"], "time": None if None in times else min(times)}


def pooled_rows(rows: Rows, schedule: Schedule) -> Rows:
    """One for each animal, visit, region and wavelength. A visit with no good frame keeps a bad one's row."""
    visits = grouped(rows, lambda row: (row["animal"], row["step"], row["name"], row["wavelength"]))
    order = {animal: number for number, animal in enumerate(dict.fromkeys(row["animal"] for row in rows))}
    return sorted((_pooled(own, schedule) for own in visits), key=lambda row: (order[row["animal"]], row["step"]))


def _reach(name: str, values: np.ndarray, amount: float) -> float | None:
    """Student's interval. One substance's change leaks a little into the others', and alike in all animals."""
    from scipy import stats

    if len(values) < 2:
        return None
    leak = (LEAST_SATURATION if name.startswith("oxygen") else LEAST_SHARE * amount) * name.endswith("_change")
    level = (1 + PROBABILITY) / 2
    return float(np.hypot(stats.t.ppf(level, len(values) - 1) * stats.sem(values), stats.norm.ppf(level) * leak))


def group_means(pooled: Rows, schedule: Schedule) -> Rows:
    """Per visit and region, with the animal as the unit. The level's error, which all of them share, is left out."""
    means = []
    for animals in grouped(filter(is_good, pooled), lambda r: (r["group"], r["step"], r["name"], r["wavelength"])):
        first, step = animals[0], animals[0]["step"]
        mean = {
            "group": first["group"],
            "frame": step,
            "time": None if schedule.times is None else schedule.times[step],
        }
        mean |= {name: first[name] for name in ("label", "name", "wavelength")} | {"animals": len(animals)}
        changes = list(dict.fromkeys(name for row in animals for name in row if name.endswith("_change")))
        names = ["absorption_per_cm", "reduced_scattering_per_cm", "absorption", *substances_in(first), *changes]
        for name in names:
            values = np.array([row[name] for row in animals if row.get(name) is not None])
            if not len(values):
                continue
            reach = _reach(name, values, first[name.removesuffix("_change")])
            ends = [None if reach is None else float(values.mean() + sign * reach) for sign in (-1, 1)]
            mean |= {name: float(values.mean()), f"{name}_low": ends[0], f"{name}_high": ends[1]}
        means.append(mean | {"length_unit": first["length_unit"], "step": step})
    return sorted(means, key=lambda row: (row["group"], row["frame"]))
