"""What is worked out from the time courses: each region's change from its baseline, and the means of groups."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.text import read_text
from qpat_gpu.result.regions import PROBABILITY
from qpat_gpu.result.table import substances_in
from qpat_gpu.study.quality import OK

Rows = list[dict[str, Any]]
# Deviations that even a steady course has: of the saturation, and as a share of an amount or of its own interval.
LEAST_SATURATION, LEAST_SHARE, OF_INTERVAL = 0.004, 0.01, 0.1
SATURATION_GAIN = 0.12  # how far the size of a change in saturation may be off


def grouped(rows: Iterable[dict[str, Any]], key: Callable[[dict[str, Any]], Any]) -> list[Rows]:
    groups: dict[Any, Rows] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return list(groups.values())


def _change(course: Rows, name: str, count: int) -> None:
    """What the frames share cancels. Left are their scatter, and the level's doubt as a share of the change itself."""
    from scipy import stats

    values, high = (np.array([row[name + end] or row[name] for row in course]) for end in ("", "_high"))
    baseline, normal = values[:count], stats.norm.ppf((1 + PROBABILITY) / 2)
    steps = np.diff(values) if len(values) > 2 else np.zeros(1)
    scatter = min(
        1.48 * np.median(abs(steps - np.median(steps))) / np.sqrt(2), baseline.std(ddof=1) if count > 2 else np.inf
    )
    if name == "oxygen_saturation":
        least, gain = LEAST_SATURATION, SATURATION_GAIN
    else:
        least = np.hypot(LEAST_SHARE * baseline.mean(), OF_INTERVAL * (high - values)[:count].mean() / normal)
        gain = (
            np.median([np.log((row["absorption_high"] or 1) / (row["absorption_low"] or 1)) for row in course])
            / 2
            / normal
        )
    noise = np.hypot(scatter * stats.t.ppf((1 + PROBABILITY) / 2, max(len(values) - 2, 1)), normal * least)
    for row, change in zip(course, (values - baseline.mean()).tolist()):
        reach = float(np.hypot(noise * np.sqrt(1 + 1 / len(baseline)), change * np.expm1(normal * gain)))
        row |= {f"{name}_change": change, f"{name}_change_low": change - reach, f"{name}_change_high": change + reach}


def add_changes(rows: Rows, count: int) -> None:
    """From the mean of each course's first `count` good frames. Files of one frame make one course together."""
    frames = {some[0]["file"]: len({row["frame"] for row in some}) for some in grouped(rows, lambda row: row["file"])}
    good = (row for row in rows if row["quality"] == OK and row["absorption"] is not None)
    for course in grouped(
        good, lambda r: (frames[r["file"]] > 1 and r["file"], r["position"], r["label"], r["wavelength"])
    ):
        for name in substances_in(course[0]):
            _change(course, name, min(count, len(course)))


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    return [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]


def read_groups(path: Path, files: Iterable[Path]) -> dict[str, str]:
    """Each file's group. The table may name a file by any ending of its path, with or without its extension."""
    lines = [line for line in read_text(path).splitlines() if line.strip() and not line.lstrip().startswith("#")]
    titled = (
        (k, mark)
        for k, line in enumerate(lines)
        for mark in ";\t,| "
        if {"file", "group"} <= set(_cells([line.lower()], mark)[0])
    )
    first, separator = next(titled, (0, ""))
    if not separator:
        raise InputError(f"{path} must be a table with the columns file and group.")
    header, *table = _cells(lines[first:], separator)
    rows = [dict(zip(map(str.lower, header), cells)) for cells in table]
    # "Control" and "control" are one group.
    spellings: dict[str, str] = {}
    named = [
        (row["file"], spellings.setdefault(row["group"].casefold(), row["group"]))
        for row in rows
        if row.get("group") and row.get("file")
    ]
    groups = {}
    for file in files:
        endings = [file.resolve().parts, file.resolve().with_suffix("").parts]
        parts = [
            (tuple(p for p in re.split(r"[\\/]", name) if p not in ("", ".", "..")), group) for name, group in named
        ]
        found = {group for wanted, group in parts for own in endings if own[-len(wanted) :] == wanted}
        if len(found) != 1:
            raise InputError(
                f"{path} gives {'several groups' if found else 'no group'} for {file}. Give each file one line."
            )
        groups[str(file)] = found.pop()
    return groups


def _reach(name: str, values: np.ndarray, amount: float) -> float | None:
    """Student's interval. One substance's change leaks a little into the others', and alike in all animals."""
    from scipy import stats

    if len(values) < 2:
        return None
    leak = (LEAST_SATURATION if name.startswith("oxygen") else LEAST_SHARE * amount) * name.endswith("_change")
    level = (1 + PROBABILITY) / 2
    return float(np.hypot(stats.t.ppf(level, len(values) - 1) * stats.sem(values), stats.norm.ppf(level) * leak))


def group_means(rows: Rows, groups: dict[str, str]) -> Rows:
    """Per frame and region, with the animal as the unit. The level's error, which all of them share, is left out."""
    means = []
    good = (row for row in rows if row["quality"] == OK and row["absorption"] is not None)
    for animals in grouped(good, lambda row: (groups[row["file"]], row["frame"], row["name"], row["wavelength"])):
        first, times = animals[0], [row["time"] for row in animals]
        mean = {
            "group": groups[first["file"]],
            "frame": first["frame"],
            "time": None if None in times else float(np.mean(times)),
        }
        mean |= {name: first[name] for name in ("label", "name", "wavelength")} | {"animals": len(animals)}
        names = ["absorption", *substances_in(first), *(name for name in first if name.endswith("_change"))]
        for name in names:
            values = np.array([row[name] for row in animals if row.get(name) is not None])
            reach = _reach(name, values, first[name.removesuffix("_change")])
            ends = [None if reach is None else float(values.mean() + sign * reach) for sign in (-1, 1)]
            mean |= {name: float(values.mean()), f"{name}_low": ends[0], f"{name}_high": ends[1]}
        means.append(mean | {"length_unit": first["length_unit"]})
    return sorted(means, key=lambda row: (row["group"], row["frame"]))
