"""Match the animals' scans by their times. Those that were meant to be at one time are one visit."""

from __future__ import annotations

from bisect import bisect, insort
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# How far a scan may lie from a visit, as a share of the gap from that visit to the next.
FRAME_SHARE, SCAN_SHARE, REPEAT_SHARE = 0.5, 0.25, 0.1


class Sweep(NamedTuple):
    """One frame at each position of a file."""

    animal: str
    file: str
    number: int  # within its file
    time: float | None
    is_of_series: bool  # its file has other sweeps


def _most_typical_first(sweeps: Sequence[Sweep]) -> list[list[Sweep]]:
    """By animal. The first one's times are the plan: it has the longest series, or the commonest number of times."""
    animals: dict[str, list[Sweep]] = {}
    for sweep in sweeps:
        animals.setdefault(sweep.animal, []).append(sweep)
    counts = {animal: len({sweep.time for sweep in own}) for animal, own in animals.items()}
    how_common = Counter(counts.values())

    def rank(animal: str) -> tuple[int, ...]:
        return -max(sweep.number for sweep in animals[animal]), -how_common[counts[animal]], counts[animal]

    return [animals[animal] for animal in sorted(animals, key=rank)]


def _nearest(planned: list[float], time: float) -> tuple[float, float]:
    """The nearest planned time, and its gap to the one beside it. A single one has none."""
    after = bisect(planned, time)
    at = min((k for k in (after - 1, after) if 0 <= k < len(planned)), key=lambda k: abs(planned[k] - time))
    gaps = [abs(planned[k] - planned[at]) for k in (at - 1, at + 1) if 0 <= k < len(planned)]
    return planned[at], min(gaps, default=0.0)


def _planned_times(sweeps: Sequence[Sweep], tolerance: float | None) -> dict[Sweep, float]:
    planned: list[float] = []
    matched: dict[Sweep, float] = {}
    for own in _most_typical_first(sweeps):
        of_others, files_at = list(planned), dict[float, set[str]]()
        nearest = {sweep: _nearest(of_others, sweep.time or 0.0) if of_others else (np.inf, 0.0) for sweep in own}
        for sweep in sorted(own, key=lambda sweep: (abs(nearest[sweep][0] - (sweep.time or 0.0)), sweep.time)):
            time, (visit, gap) = sweep.time or 0.0, nearest[sweep]
            if tolerance is not None and planned:
                visit = _nearest(planned, time)[0]
            share = FRAME_SHARE if sweep.is_of_series else REPEAT_SHARE if visit in files_at else SCAN_SHARE
            reach = share * gap if tolerance is None else tolerance
            if abs(time - visit) > reach or sweep.file in files_at.get(visit, ()):
                visit = time
                if not planned or _nearest(planned, time)[0] != time:
                    insort(planned, time)
            files_at.setdefault(visit, set()).add(sweep.file)
            matched[sweep] = visit
    return matched


def visits_by_time(sweeps: Sequence[Sweep], tolerance: float | None = None) -> dict[Sweep, int]:
    """Each sweep's visit, counted from 0. One animal's sweeps at one visit are its repeats, or its slices."""
    matched = _planned_times(sweeps, tolerance)
    numbers = {time: number for number, time in enumerate(sorted(set(matched.values())))}
    return {sweep: numbers[time] for sweep, time in matched.items()}
