"""One file or frame of a study. Running an item twice is harmless, so a lost worker's items are simply run again."""

from __future__ import annotations

import os
import threading
import time
import warnings
from collections import Counter
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qpat_gpu.checkpoint import fingerprint, resumable
from qpat_gpu.errors import QpatError, QpatWarning
from qpat_gpu.io.measurements import gather
from qpat_gpu.io.writing import ending_of
from qpat_gpu.job import Job, Outputs, run_job
from qpat_gpu.result.assembly import INTERRUPTED
from qpat_gpu.result.record import Result, load_result

# Numba's default threads cannot serve two callers, and two items would fight over one GPU.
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
class Item:
    job: Job
    outputs: Outputs
    folder: Path  # that relative paths start from

    def failure(self, message: str) -> Row:
        return Row(str(self.job.files[0]), self.job.selection.frame, "failed", message=message)


def _names(files: list[Path]) -> list[str]:
    """Each file's stem, with as much of its path as tells it from the others."""
    stems = [Path(path.name.removesuffix(".gz")).stem for path in files]
    counts, root = (
        Counter(stem.lower() for stem in stems),
        os.path.commonpath([path.absolute().parent for path in files]),
    )
    long = ["_".join(path.absolute().relative_to(root).parts).replace(".", "_") for path in files]
    return [stem if counts[stem.lower()] == 1 else name for stem, name in zip(stems, long)]


def _frames(job: Job) -> list[int | None]:
    # A file that cannot be read fails later, as an item of its own.
    with suppress(QpatError):
        if job.selection.frame is None and (count := gather(list(job.files), job.selection, job.keys).frames) > 1:
            return list(range(count))
    return [job.selection.frame]


def plan_items(job: Job, template: Outputs) -> list[Item]:
    """One item per file and frame, with results beside `template` and in its format."""
    files, items, taken = list({path.resolve(): path for path in job.files}.values()), [], set()
    for path, name in zip(files, _names(files)):
        for frame in _frames(replace(job, files=(path,))):
            stem = name if frame is None else f"{name}_frame{frame:04d}"
            while stem.lower() in taken:
                stem += "_"
            taken.add(stem.lower())
            outputs = replace(template, result=template.result.with_name(stem + ending_of(template.result)))
            items.append(
                Item(replace(job, files=(path,), selection=replace(job.selection, frame=frame)), outputs, Path.cwd())
            )
    return items


def _finished(item: Item, identity: str, max_iterations: int) -> Result | None:
    """The item's result, if these same inputs and settings have already made it."""
    with suppress(QpatError):
        if all(path.exists() for path in item.outputs.files):
            result = load_result(item.outputs.result)
            same = result.choices["fingerprint"] == identity and result.settings["max_iterations"] == max_iterations
            return result if same and result.stop_reason != INTERRUPTED else None
    return None


def _run(item: Item) -> Row:
    job, start = item.job, time.perf_counter()
    (measurement, notes), settings = job.read(), job.settings()
    identity = fingerprint(measurement, job.method, settings)
    earlier = _finished(item, identity, settings.max_iterations)
    result = earlier or run_job(job, measurement, settings, item.outputs, resumable(item.outputs.checkpoint, identity))

    def typical(values: np.ndarray) -> float:
        return float(f"{np.median(values.reshape(-1, *result.mask.shape)[0][result.mask]):.5g}")

    return Row(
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
        " ".join(notes + result.warnings),
    )


def run_item(item: Item) -> Row:
    """Never raises for a bad item: the study goes on, and the row says what went wrong."""
    try:
        with _one_at_a_time, chdir(item.folder), warnings.catch_warnings(action="ignore", category=QpatWarning):
            return _run(item)
    except Exception as error:
        return item.failure(str(error) if isinstance(error, QpatError) else f"{type(error).__name__}: {error}")
