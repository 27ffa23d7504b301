"""One file or frame of a study. Running an item twice is harmless, so a lost worker's items are simply run again."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import chdir, suppress
from copy import copy
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.survey import survey
from qpat_gpu.errors import InputError, QpatError
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.labels import LABEL_KEYS, shown_on
from qpat_gpu.result.assembly import INTERRUPTED
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.result.regions import leading_table
from qpat_gpu.run.checkpoint import fingerprint, resumable
from qpat_gpu.run.job import Job, Outputs, run_job
from qpat_gpu.study.quality import DARK, EMPTY, OK, look_at, warning_of
from qpat_gpu.study.series import Series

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
    absorption_per_cm: float | None = None
    reduced_scattering_per_cm: float | None = None
    absorption: float | None = None
    reduced_scattering: float | None = None
    length_unit: str = ""
    oxygen_saturation: float | None = None
    message: str = ""
    quality: str = OK


class Outcome(NamedTuple):
    row: Row
    regions: tuple[dict[str, Any], ...] = ()  # its table
    series: Series | None = None
    time: float | None = None
    position: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Item:
    job: Job
    outputs: Outputs
    folder: Path  # that relative paths start from
    digest: str = ""  # of the program and of the files that it reads
    after: int | None = None  # the item whose series this one goes on with
    surveyed: tuple[int, ...] = ()  # the frames, if this is the survey that they wait for
    stored: tuple[Path, ...] = ()  # their results
    following: tuple[int, ...] = ()  # the frames that go on with this one's series
    order: tuple[int, int] = (0, 0)  # in the tables

    def failure(self, message: str, series: Series | None = None) -> Outcome:
        row = Row(str(self.job.files[0]), self.job.selection.frame, "failed", message=message, quality="failed")
        return Outcome(row, (), series)


def _is_current(result: Result, item: Item, scan: Measurement | Signals) -> bool:
    """Whether the same program, files and settings made it."""
    job, settings = item.job, item.job.settings()
    same = [result.choices.get(name) for name in ("inputs", "motion")] == [item.digest, job.motion]
    same &= result.settings["max_iterations"] == settings.max_iterations and result.stop_reason != INTERRUPTED
    return same and result.choices["fingerprint"] == fingerprint(scan, job.method, settings)


def _finished(item: Item, scan: Measurement | Signals) -> Result | None:
    """The item's result, if it is current. New regions only get new tables."""
    with suppress(QpatError):
        result = load_result(item.outputs.result)
        if not _is_current(result, item, scan):
            return None
        shown = shown_on(result, vars(scan))
        keys = {key: getattr(shown, key) for key in (*LABEL_KEYS, "underlay")}
        labelled = replace(result, **keys)
        unchanged = all(np.array_equal(value, getattr(result, key)) for key, value in keys.items())
        if not (unchanged and all(path.exists() for path in item.outputs.files)):
            item.outputs.write(labelled, item.job.files[0].name)
        return labelled
    return None


def _surveyed(item: Item) -> Series:
    """No survey is needed if all its frames are done."""
    with suppress(QpatError):
        scans = (item.job.of_frame(frame).read()[0] for frame in item.surveyed)
        if all(path.exists() and _is_current(load_result(path), item, next(scans)) for path in item.stored):
            return Series(item.job.motion)
    return survey(item.job, item.surveyed)


def _left_out(item: Item, quality: str, series: Series | None) -> Outcome:
    row = Row(
        str(item.job.files[0]), item.job.selection.frame, "left out", message=warning_of(quality), quality=quality
    )
    return Outcome(row, (), series, warnings=(row.message,))


def _following_frames(item: Item) -> Iterator[Measurement | Signals]:
    with suppress(QpatError):  # which that frame's own item will report
        yield from (item.job.of_frame(frame).read()[0] for frame in item.following)


def _run(item: Item, series: Series | None) -> Outcome:
    job, start = item.job, time.perf_counter()
    if item.surveyed:
        return Outcome(Row("", None, "done"), (), _surveyed(item))
    reading, settings = job.gathered(), job.settings()
    place: dict[str, Any] = {"time": reading.time, "position": reading.position}
    try:
        scan = job.scan_of(reading)
    except InputError:
        values = np.nan_to_num(reading.values.get("pressure", reading.values.get("signals", 1)))
        # A frame of a scan that was filled with zeros is dark, and no fault of the file.
        if series is None or reading.missing or np.ptp(values.reshape(len(values), -1), axis=1).all():
            raise
        return _left_out(item, DARK, series)._replace(**place)
    if series is not None and (quality := look_at(scan).quality(series.usual)) in EMPTY:
        return _left_out(item, quality, series)._replace(**place)
    result = earlier = _finished(item, scan)
    if result is None:
        series = copy(series) or Series(job.motion)
        series.form_ahead(chain([scan], _following_frames(item)), get_backend(job.backend, job.device))
        resume = resumable(item.outputs.checkpoint, scan, job.method, settings)
        result = run_job(job, scan, settings, item.outputs, resume, series=series, inputs=item.digest)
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
        typical(result.absorption / CENTIMETRES[result.length_unit]),
        typical(result.reduced_scattering / CENTIMETRES[result.length_unit]),
        typical(result.absorption),
        typical(result.reduced_scattering),
        result.length_unit,
        None if result.oxygen_saturation is None else typical(result.oxygen_saturation),
        " ".join(dict.fromkeys(reading.notes + result.notes + result.warnings)),
        result.choices.get("quality", OK),
    )
    return Outcome(row, tuple(leading_table(result)), series, warnings=tuple(result.warnings), **place)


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
