"""Run a method from start to result, with progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

from qpat_gpu.backend import Backend, get_backend
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.hot_pixels import without_hot_pixels
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import METHODS, SETTING_NAMES, Settings, refuse_unknown
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.io.spectra import read_spectra
from qpat_gpu.result.assembly import build_result
from qpat_gpu.result.image_checks import shows_something
from qpat_gpu.result.record import Result
from qpat_gpu.run.checkpoint import as_checkpoint, fingerprint, read_checkpoint, save_checkpoint
from qpat_gpu.study.quality import EMPTY, OK, POOR_FIT, look_at
from qpat_gpu.study.series import MOTIONS, Series
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.method import run_method
from qpat_gpu.tissue.solver import Solver
from qpat_gpu.tissue.unknown_light.later_frames import DOES_NOT_FIT

Progress = Callable[[int, str, float], None]


Watcher = Callable[[int, str, float, float], None]
"""As `Progress`, and last the share of the present job that is done: forming the image, or fitting the tissue."""


def _share_done(solver: Solver, settings: Settings) -> float:
    done = solver.state.iterations
    allowed = settings.max_iterations - done
    left = 0 if solver.stop else min(allowed, solver.usual_steps_left() or allowed)
    return (done + 1) / (done + 1 + left)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a reconstruction. `result` is the best estimate so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def reconstruction_bytes_per_node(measurement: Measurement) -> int:
    """Peak memory, as measured on volumes."""
    wavelengths, lights = measurement.images.shape[:2]
    return 500 + 150 * lights + wavelengths * (450 + 130 * lights)


def _unmixing(scan: Measurement | Signals, settings: Settings) -> Unmixing:
    return Unmixing(scan.wavelengths, scan.length_unit, read_spectra(settings.chromophores))


def reconstruct_frame(
    scan: Measurement | Signals,
    method: str,
    backend: Backend,
    settings: Settings,
    series: Series | None = None,
    watcher: Watcher | None = None,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
) -> Result:
    """As `reconstruct`, but starts from `series` and brings that up to date."""
    refuse_overwriting([checkpoint] if checkpoint else [], scan._files)
    unmixing, identity = _unmixing(scan, settings), fingerprint(scan, method, settings)
    if settings.shape == "labels" and scan.labels is None:
        raise InputError("--shape labels needs the regions: give --labels FILE.")
    if settings.reference_saturation and scan.labels is None:
        raise InputError("--reference-saturation needs its region: give --labels FILE.")
    report, quality = watcher or (lambda *_: None), OK
    with backend.activated():

        def forming(stage: str, done: float) -> None:
            report(0, stage, done, done)

        if series is not None:
            measurement, quality = series.measurement_of(scan, backend, forming)
        elif isinstance(scan, Signals):
            measurement = form_frame(scan, "model", backend, None, forming)[0]
        elif any(map(shows_something, scan.images.reshape(-1, *scan.grid))):
            measurement = without_hot_pixels(scan)
        else:
            raise InputError("The image holds only noise, and shows no sample. Check the variable and the frame.")
        backend.require_memory(prod(measurement.grid), reconstruction_bytes_per_node(measurement), "A reconstruction")
        stored = None
        if resume and checkpoint and checkpoint.exists():
            stored, measurement = read_checkpoint(checkpoint, identity, measurement, method, settings)
        problem = prepare(measurement, settings, backend, unmixing.dyes)
        start = None if stored is None else as_checkpoint(stored, problem)
        earlier = None if series is None else series.start_for(measurement)

        solver, saved = None, time.monotonic()
        try:
            for solver in run_method(method, problem, start, earlier):
                if checkpoint and solver.stop is None and time.monotonic() - saved >= checkpoint_seconds:
                    save_checkpoint(checkpoint, solver.checkpoint(), identity)
                    saved = time.monotonic()
                state = solver.state
                report(state.iterations, state.stage, state.history["objective"][-1], _share_done(solver, settings))
        except KeyboardInterrupt:
            if solver is None:
                raise
            if checkpoint and solver.stop is None:
                save_checkpoint(checkpoint, solver.checkpoint(), identity)
            raise Interrupted(build_result(problem, method, solver, unmixing, identity)) from None

        assert solver is not None
        if quality == OK and solver.stop == DOES_NOT_FIT:
            quality = POOR_FIT
        if series is not None and quality == OK:
            series.remember(solver)
        return build_result(problem, method, solver, unmixing, identity, quality)


def fit_measurement(measurement: Measurement, backend: Backend, settings: Settings) -> Solver:
    """The default method's finished solver, with no result made of it."""
    problem = prepare(measurement, settings, backend, _unmixing(measurement, settings).dyes)
    return deque(run_method("auto", problem), 1)[0]


def _checked(method: str, settings: Settings | None, options: dict[str, Any]) -> tuple[str, Settings]:
    refuse_unknown(options, SETTING_NAMES, "setting")
    return validation.choice("method", method, METHODS), replace(settings or Settings(), **options)


def _require_scan(scan: Any) -> None:
    if not isinstance(scan, Measurement | Signals):
        raise InputError("reconstruct takes a Measurement or Signals: use qpat_gpu.load(file) or load_signals(file).")


def _with_warnings(result: Result) -> Result:
    for message in result.warnings:
        warnings.warn(message, QpatWarning, stacklevel=3)
    return result


def reconstruct(
    measurement: Measurement | Signals,
    method: str = "auto",
    backend: str = "cpu",
    *,
    device: int | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Recover absorption and diffusion from images or signals, by "auto", "sqh" or "fixed-point".

    `options` are fields of `Settings`, and override `settings`. `progress(step, stage, objective)` is called after
    each step; while an image is formed, with step 0 and the share that is done. The state is written to `checkpoint`
    every `checkpoint_seconds` and on Ctrl-C, which raises `Interrupted`; `resume` goes on from that file if it exists.
    Each of the result's warnings is also a QpatWarning.
    """
    _require_scan(measurement)
    method, settings = _checked(method, settings, options)
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint's path.")
    watcher = None if progress is None else lambda step, stage, value, _: progress(step, stage, value)
    path, chosen = None if checkpoint is None else Path(checkpoint), get_backend(backend, device)
    return _with_warnings(
        reconstruct_frame(measurement, method, chosen, settings, None, watcher, path, checkpoint_seconds, resume)
    )


def reconstruct_series(
    frames: Iterable[Measurement | Signals],
    method: str = "auto",
    backend: str = "cpu",
    *,
    device: int | None = None,
    settings: Settings | None = None,
    motion: str = "auto",
    **options: Any,
) -> Iterator[Result]:
    """Yield the result of each frame of one scan. They share the first good frame's set-up, outline and light, and are
    aligned to it unless `motion` is "off". `choices["quality"]` is "ok", or why the frame should not be used.

    Only one frame is held at a time, if `frames` reads them as they are asked for; but dark ones wait for a good one.
    A list of signals is quicker, since several of its frames go through the acoustic operator together.
    """
    (method, settings), chosen = _checked(method, settings, options), get_backend(backend, device)
    series, waiting = Series(validation.choice("motion", motion, MOTIONS)), list[Measurement | Signals]()
    for number, frame in enumerate(frames):
        _require_scan(frame)
        if isinstance(frames, Sequence):
            series.form_ahead((frames[k] for k in range(number, len(frames))), chosen)
        if series.edges is None and look_at(frame).quality() in EMPTY:
            waiting.append(frame)
            continue
        result = reconstruct_frame(frame, method, chosen, settings, series)
        while waiting:
            yield _with_warnings(reconstruct_frame(waiting.pop(0), method, chosen, settings, series))
        yield _with_warnings(result)
    if waiting:
        raise InputError("Every frame is dark or lacks a pulse. Check that the laser fired, and the variable.")
