"""One file or frame of a study. Running an item twice is harmless, so a lost worker's items are simply run again."""

from __future__ import annotations

import re
import threading
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import chdir, suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.checkpoint import fingerprint, resumable
from qpat_gpu.errors import QpatError
from qpat_gpu.io.measurements import gather
from qpat_gpu.io.writing import ending_of
from qpat_gpu.job import Job, Outputs, run_job
from qpat_gpu.reconstruction import reconstruct_frame
from qpat_gpu.result.assembly import INTERRUPTED
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.result.regions import leading_table
from qpat_gpu.series import Series
from qpat_gpu.settings import Settings

# After this many frames the chain starts from the first again, so that several workers can share a long scan.
CHAIN = 25
SUMMARY, TIME_COURSES = "summary", "time_courses"
# The working folder belongs to the whole process, and two items would fight over one GPU.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Row:
    """An item's line in the summary. Coefficients are medians over the tissue at the first wavelength."""

    file: str
    frame: int | None
    status: str
    result: str = ""
    seconds: float | None = None
    converged: bool | None = None
    absorption: float | None = None
    reduced_scattering: float | None = None
    length_unit: str = ""
    oxygen_saturation: float | None = None
    message: str = ""


@dataclass(frozen=True)
class Outcome:
    row: Row
    regions: tuple[dict[str, Any], ...] = ()  # its rows of the time courses
    series: Series | None = None


@dataclass(frozen=True)
class Item:
    job: Job
    outputs: Outputs
    folder: Path  # that relative paths start from
    after: int | None = None  # the item whose series this one goes on with

    def failure(self, message: str, series: Series | None = None) -> Outcome:
        return Outcome(Row(str(self.job.files[0]), self.job.selection.frame, "failed", message=message), (), series)


def item_names(files: Sequence[PurePath]) -> list[str]:
    """Each absolute path's stem, with as much of the path as tells it from the others. They may lie on any drives."""
    stems = [PurePath(path.name.removesuffix(".gz")).stem for path in files]
    counts = Counter(stem.lower() for stem in stems)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*(path.parent.parts for path in files)))))
    long = ["_".join(part.strip(":\\/") for part in path.parts[shared:]) for path in files]
    return [stem if counts[stem.lower()] == 1 else re.sub(r"[.\\]", "_", name) for stem, name in zip(stems, long)]


def _contents(job: Job) -> tuple[list[int | None], bool]:
    """The frames to run, and whether they have labels. A file that cannot be read fails later, as an item."""
    with suppress(QpatError):
        reading = gather(list(job.files), job.selection, job.keys)
        all_frames = job.selection.frame is None and reading.frames > 1
        return list(range(reading.frames)) if all_frames else [job.selection.frame], reading.values.get(
            "labels"
        ) is not None
    return [job.selection.frame], False


def _of_frame(job: Job, frame: int | None) -> Job:
    return replace(job, selection=replace(job.selection, frame=frame))


def plan_items(job: Job, template: Outputs) -> list[Item]:
    """One item per file and frame, with results beside `template` and in its format."""
    files, taken = list({path.resolve(): path for path in job.files}.values()), {TIME_COURSES}
    items: list[Item] = []
    for path, name in zip(files, item_names([path.absolute() for path in files])):
        own, first = replace(job, files=(path,)), len(items)
        frames, labelled = _contents(own)
        for number, frame in enumerate(frames):
            stem = name if frame is None else f"{name}_frame{frame:04d}"
            while stem.lower() in taken or (labelled and stem.lower() == SUMMARY):
                stem += "_"
            taken.add(stem.lower())
            outputs = replace(
                template, result=template.result.with_name(stem + ending_of(template.result)), with_table=labelled
            )
            after = None if not number else len(items) - 1 if number % CHAIN else first
            items.append(Item(_of_frame(own, frame), outputs, Path.cwd(), after))
    return items


def _finished(item: Item, identity: str, max_iterations: int) -> Result | None:
    """The item's result, if these same inputs and settings have already made it."""
    with suppress(QpatError):
        if all(path.exists() for path in item.outputs.files):
            result = load_result(item.outputs.result)
            same = result.choices["fingerprint"] == identity and result.settings["max_iterations"] == max_iterations
            return result if same and result.stop_reason != INTERRUPTED else None
    return None


def _first_frames_series(job: Job, settings: Settings) -> Series:
    """For a study that is taken up again: its later frames must still share the first one's set-up."""
    series = Series()
    with suppress(QpatError):
        reconstruct_frame(
            _of_frame(job, 0).read()[0], job.method, get_backend(job.backend, job.device), settings, series
        )
    return series


def _run(item: Item, series: Series | None) -> Outcome:
    job, start = item.job, time.perf_counter()
    (scan, reading), settings = job.read(), job.settings()
    result = earlier = _finished(item, fingerprint(scan, job.method, settings), settings.max_iterations)
    if result is None:
        series = copy(series) or (Series() if item.after is None else _first_frames_series(job, settings))
        resume = resumable(item.outputs.checkpoint, scan, job.method, settings)
        result = run_job(job, scan, settings, item.outputs, resume, series=series)
    mask = result.mask

    def typical(values: np.ndarray) -> float:
        return float(f"{np.median(values.reshape(-1, *mask.shape)[0][mask]):.5g}")

    row = Row(
        str(job.files[0]),
        job.selection.frame,
        "skipped" if earlier else "done",
        item.outputs.result.name,
        round(time.perf_counter() - start, 2),
        result.converged,
        typical(result.absorption),
        typical(result.reduced_scattering),
        result.length_unit,
        None if result.oxygen_saturation is None else typical(result.oxygen_saturation),
        " ".join(dict.fromkeys(reading.notes + result.notes + result.warnings)),
    )
    place = {"file": row.file, "frame": row.frame or 0, "time": reading.time}
    return Outcome(row, tuple(place | values for values in leading_table(result)), series)


def run_item(item: Item, series: Series | None = None) -> Outcome:
    """Never raises for a bad item: the study goes on, and the row says what went wrong."""
    try:
        with _one_at_a_time, chdir(item.folder):
            return _run(item, series)
    except Exception as error:
        return item.failure(str(error) if isinstance(error, QpatError) else f"{type(error).__name__}: {error}", series)


class Queue:
    """The items that can start, each with the series that it goes on with."""

    def __init__(self, items: list[Item]) -> None:
        self._followers: dict[int | None, list[int]] = {}
        for index, item in enumerate(items):
            self._followers.setdefault(item.after, []).append(index)
        self.ready: dict[int, Series | None] = dict.fromkeys(self._followers[None])

    def end(self, index: int, outcome: Outcome) -> list[int]:
        """Returns the items that can start because of it."""
        del self.ready[index]
        self.ready |= dict.fromkeys(self._followers.get(index, []), outcome.series)
        return self._followers.get(index, [])
