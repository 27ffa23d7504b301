"""A study's design: where each frame belongs.

    group → animal → visit → slice → repeat

A *visit* is one time at which the animals are compared. Its frames are pooled, and the animal is the statistics' unit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qpat_gpu.batch.design import Entry
from qpat_gpu.batch.planning import Contents
from qpat_gpu.batch.times import TimeWindow
from qpat_gpu.batch.visits import Sweep, visits_by_time
from qpat_gpu.errors import InputError
from qpat_gpu.study.durations import in_words

FILE_BY_FILE = "all files"
MOST_TIMES_LISTED = 10


class Place(NamedTuple):
    group: str | None
    animal: str  # one course. An animal that is in two groups has one in each
    subject: str  # the animal itself
    visit: int
    slice: str
    time: float | None  # of the frame


@dataclass
class Schedule:
    places: dict[tuple[str, int], Place]  # by file and frame
    times: list[float] | None  # of the visits
    baselines: dict[str, list[int]]  # each animal's visits, whether or not it was there; empty if there is no baseline
    windows: list[TimeWindow] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def visits(self) -> int:
        return max((place.visit for place in self.places.values()), default=0) + 1

    def visits_in(self, window: TimeWindow) -> list[int]:
        return [visit for visit, time in enumerate(self.times or []) if window.holds(time)]

    def by_animal(self) -> dict[str, list[Place]]:
        animals: dict[str, list[Place]] = {}
        for place in self.places.values():
            animals.setdefault(place.animal, []).append(place)
        return animals

    def in_words(self, visits: Sequence[int]) -> str:
        words = [f"{visit + 1}" if self.times is None else in_words(self.times[visit]) for visit in visits]
        return ", ".join(words if len(words) <= MOST_TIMES_LISTED else [*words[:3], "…", words[-1]])

    def sentences(self) -> list[str]:
        order = (
            "in the order of the files and frames" if self.times is None else "at " + self.in_words(range(self.visits))
        )
        windows = [f"The window {w.name} holds {self.in_words(self.visits_in(w))}." for w in self.windows]
        return [f"There are {self.visits} visit(s), {order}.", *windows, *self.notes]

    def table(self) -> list[list[str]]:
        """A header, and a line for each animal."""
        lines, animals = [["Group", "Animal", "Visits", "Slices", "Repeats", "Baseline", "Missing"]], self.by_animal()
        of_group: dict[str | None, set[int]] = {}
        for place in self.places.values():
            of_group.setdefault(place.group, set()).add(place.visit)
        for animal, own in animals.items():
            visits, frames = {place.visit for place in own}, Counter((place.visit, place.slice) for place in own)
            counts = len(visits), max(Counter(visit for visit, _ in frames).values()), max(frames.values())
            baseline = self.in_words([visit for visit in self.baselines.get(animal, []) if visit in visits])
            missing = self.in_words(sorted(of_group[own[0].group] - visits))
            lines.append([own[0].group or "", own[0].subject, *map(str, counts), baseline or "none", missing])
        return lines


class _File(NamedTuple):
    entry: Entry
    contents: Contents
    animal: str

    @property
    def name(self) -> str:
        return str(self.entry.file)

    @property
    def sweeps(self) -> int:
        return max(map(len, self.contents.slices))


def _files(entries: Sequence[Entry], contents: Sequence[Contents]) -> list[_File]:
    """With no table, files of one frame make one course together."""
    singles = [entry.group is None and len(own.frames) == 1 for entry, own in zip(entries, contents)]
    return [
        _File(entry, own, entry.course or (FILE_BY_FILE if is_single and sum(singles) > 1 else str(entry.file)))
        for entry, own, is_single in zip(entries, contents, singles)
    ]


def _frame_times(file: _File, has_siblings: bool) -> dict[int, float] | None:
    """The table gives a file's start, and the file its frames. A format's own clock starts anew in each file."""
    own, start = file.contents.times, file.entry.time
    if start is None:
        return own if file.contents.times_are_stated or not has_siblings else None
    if own is None:
        return {file.contents.frames[0]: start} if file.sweeps == 1 and len(file.contents.frames) == 1 else None
    first = min(own.values())
    return {frame: start + time - first for frame, time in own.items()}


def _sweep_time(file: _File, number: int, times: dict[int, float] | None) -> float | None:
    if times is None:
        return file.entry.time if file.sweeps == 1 else None
    return min(times[frames[number]] for frames in file.contents.slices if number < len(frames))


def _visits_in_order(files: list[_File], sweeps: list[Sweep]) -> dict[Sweep, int]:
    """An animal's files follow each other, as far as they show the same slice."""
    starts, ends = dict[str, int](), Counter[tuple[str, str | None]]()
    with_times = {file.animal for file in files} - {file.animal for file in files if file.entry.time is None}
    for file in sorted(files, key=lambda file: (file.entry.time or 0) * (file.animal in with_times)):
        starts[file.name] = ends[file.animal, file.entry.slice]
        ends[file.animal, file.entry.slice] += file.sweeps
    return {sweep: starts[sweep.file] + sweep.number for sweep in sweeps}


def _as_slices(files: list[_File]) -> list[_File]:
    """With no table, files that each lie at a position of their own are slices, and no course."""
    positions = [file.contents.position for file in files if file.animal == FILE_BY_FILE]
    if None in positions or len(set(positions)) < len(positions):
        return files
    return [
        file._replace(entry=file.entry._replace(slice=file.name)) if file.animal == FILE_BY_FILE else file
        for file in files
    ]


def _baselines(schedule: Schedule, files: list[_File], count: int | None) -> dict[str, list[int]]:
    """A group's first `count` visits, or else those before the first window. So an animal that missed them has none.
    A file that no table gives to an animal is its own whole course."""
    named = {file.animal for file in files if file.entry.course}
    visits: dict[tuple[bool, str | None], set[int]] = {}
    keys = {}
    for place in schedule.places.values():
        keys[place.animal] = key = (True, place.group) if place.animal in named else (False, place.animal)
        visits.setdefault(key, set()).add(place.visit)
    if count is None and schedule.windows:
        first = min(schedule.visits_in(window)[0] for window in schedule.windows)
        return {animal: sorted(v for v in visits[key] if v < first) for animal, key in keys.items()}
    return {animal: sorted(visits[key])[:count] for animal, key in keys.items()} if count else {}


def _check_windows(schedule: Schedule) -> None:
    if schedule.windows and schedule.times is None:
        raise InputError("--window needs each scan's time. Give the table a column time, or the frames' --time.")
    for window in schedule.windows:
        if not schedule.visits_in(window):
            visits = schedule.in_words(range(schedule.visits))
            raise InputError(f"The window {window.name!r} holds no visit; they are at {visits}. Check its units.")


def schedule_of(
    entries: Sequence[Entry],
    contents: Sequence[Contents],
    baseline: int | None = None,
    windows: Sequence[TimeWindow] = (),
    tolerance: float | None = None,
) -> Schedule:
    """Stated times decide the order. If any scan has none, the order is that of the files and their frames."""
    files = _as_slices(_files(entries, contents))
    files_of = Counter((file.animal, file.entry.slice) for file in files)
    frame_times = {file.name: _frame_times(file, files_of[file.animal, file.entry.slice] > 1) for file in files}
    sweeps = [
        Sweep(file.animal, file.name, number, _sweep_time(file, number, frame_times[file.name]), file.sweeps > 1)
        for file in files
        for number in range(file.sweeps)
    ]
    unread = {file.name for file in files if not file.contents.was_read}
    timed = [sweep for sweep in sweeps if sweep.time is not None]
    has_times = bool(timed) and all(sweep.file in unread for sweep in sweeps if sweep.time is None)
    visits = visits_by_time(timed, tolerance) if has_times else _visits_in_order(files, sweeps)

    places, visit_of = {}, {(sweep.file, sweep.number): visit for sweep, visit in visits.items()}
    for file in (file for file in files if (file.name, 0) in visit_of):
        entry, slices, times = file.entry, file.contents.slices, frame_times[file.name] or {}
        for rank, frames in enumerate(slices):
            # The stage's positions differ from day to day, so slices are matched by their order.
            name = " ".join(filter(None, [entry.slice, f"{rank + 1} of {len(slices)}" * (len(slices) > 1)]))
            for number, frame in enumerate(frames):
                visit, subject = visit_of[file.name, number], entry.animal or file.animal
                places[file.name, frame] = Place(entry.group, file.animal, subject, visit, name, times.get(frame))

    schedule = Schedule(places, _visit_times(visits) if has_times else None, {}, list(windows))
    if timed and not has_times:
        without = next(sweep.file for sweep in sweeps if sweep.time is None and sweep.file not in unread)
        schedule.notes.append(f"The times of {without} are not known, so no time is used to match the animals.")
    _check_windows(schedule)
    schedule.baselines = _baselines(schedule, files, baseline)
    return schedule


def _visit_times(visits: dict[Sweep, int]) -> list[float]:
    """The median of its scans' times."""
    times: dict[int, list[float]] = {}
    for sweep, visit in visits.items():
        times.setdefault(visit, []).append(sweep.time or 0.0)
    return [float(np.median(times[visit])) for visit in sorted(times)]
