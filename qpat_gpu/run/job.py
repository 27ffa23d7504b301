"""One reconstruction from files to files, as the commands `reconstruct` and `batch` run it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import METHODS, Settings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.atomic import check_writable, refuse_overwriting
from qpat_gpu.io.functions import file_of_function, load_function
from qpat_gpu.io.maps import file_reference, read_map
from qpat_gpu.io.measurements import gather, input_files, scan_of
from qpat_gpu.io.selection import Reading, Selection
from qpat_gpu.io.writing import beside
from qpat_gpu.report.page import save_report
from qpat_gpu.report.picture import save_picture
from qpat_gpu.result.record import Result
from qpat_gpu.run.reconstruction import Interrupted, Watcher, reconstruct_frame
from qpat_gpu.study.series import Series

STARTING_MAPS = ("initial_absorption", "initial_diffusion")


@dataclass(frozen=True)
class Job:
    """`keys` are the measurement's and `options` the settings', as the user gave them: arrays are still file names."""

    files: tuple[Path, ...]
    selection: Selection = Selection()
    keys: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    settings_file: Path | None = None
    method: str = "auto"
    backend: str = "cpu"
    device: int | None = None
    motion: str = "auto"

    def of_frame(self, frame: int | None) -> Job:
        return replace(self, selection=replace(self.selection, frame=frame))

    def _starting_maps(self) -> dict[str, tuple[Path, str | None]]:
        return {name: found for name in STARTING_MAPS if (found := file_reference(self.options.get(name)))}

    @property
    def inputs(self) -> tuple[Path, ...]:
        spectra = [
            Path(entry.partition("=")[2]) for entry in np.ravel(self.options.get("chromophores", [])) if "=" in entry
        ]
        others = [*(path for path, _ in self._starting_maps().values()), *spectra, self.settings_file]
        others.append(file_of_function(self.options.get("regulariser")))
        return input_files([*self.files, *filter(None, others)], self.keys)

    def read(self, want: str | None = None) -> tuple[Measurement | Signals, Reading]:
        reading = gather(list(self.files), self.selection, self.keys, want)
        return scan_of(reading, self.inputs), reading

    def gathered(self) -> Reading:
        return gather(list(self.files), self.selection, self.keys)

    def scan_of(self, reading: Reading) -> Measurement | Signals:
        return scan_of(reading, self.inputs)

    def settings(self) -> Settings:
        options = dict(self.options)
        for name, found in self._starting_maps().items():
            options[name] = read_map(name.removeprefix("initial_"), *found).values
        if isinstance(options.get("regulariser"), str):
            options["regulariser"] = load_function("regulariser", options["regulariser"])
        return Settings(**options)


@dataclass(frozen=True)
class Outputs:
    """A result's file, and the files that go beside it."""

    result: Path
    with_report: bool = True
    checkpoint_seconds: float = 30.0
    with_table: bool = False
    compact: bool = False

    @property
    def checkpoint(self) -> Path:
        return self.result.with_name(f"{self.result.name}.checkpoint")

    @property
    def files(self) -> list[Path]:
        endings = [".png", ".html"] * self.with_report + [".csv"] * self.with_table
        return [self.result, *(beside(self.result, ending) for ending in endings)]

    def check(self, inputs: Iterable[Path]) -> None:
        refuse_overwriting([*self.files, self.checkpoint], inputs)
        for path in self.files:
            check_writable(path)

    def write(self, result: Result, title: str, truth: dict[str, np.ndarray] | None = None) -> None:
        result.save(self.result, self.compact)
        if self.with_table and result.labels is not None:
            result.table().save(self.files[-1])
        if self.with_report:
            save_picture(result, self.files[1], truth)
            save_report(result, self.files[2], title)


def run_job(
    job: Job,
    scan: Measurement | Signals,
    settings: Settings,
    outputs: Outputs,
    resume: bool,
    watcher: Watcher | None = None,
    series: Series | None = None,
    inputs: str = "",
) -> Result:
    """Reconstruct and write. After Ctrl-C the best result so far is written, and the checkpoint stays.

    A batch gives the digest of its `inputs`, by which it knows the result again.
    """
    method, backend = validation.choice("method", job.method, METHODS), get_backend(job.backend, job.device)
    try:
        result = reconstruct_frame(
            scan,
            method,
            backend,
            settings,
            series,
            watcher,
            outputs.checkpoint,
            outputs.checkpoint_seconds,
            resume,
        )
    except Interrupted as stop:
        stop.result.save(outputs.result)
        raise
    if series is not None:
        result.choices.update(motion=series.motion, source=str(job.files[0].resolve()), inputs=inputs)
    outputs.write(result, ", ".join(path.name for path in job.files))
    outputs.checkpoint.unlink(missing_ok=True)
    return result
