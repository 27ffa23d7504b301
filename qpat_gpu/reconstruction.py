"""Run a method from start to result, with progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

from qpat_gpu import validation
from qpat_gpu.backend import Backend, get_backend
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.checkpoint import fingerprint, load_checkpoint, save_checkpoint
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.imaging.forming import Scan, form_frame
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.measurement import Measurement
from qpat_gpu.result.assembly import build_result
from qpat_gpu.result.record import Result
from qpat_gpu.settings import METHODS, SETTING_NAMES, Settings, refuse_unknown
from qpat_gpu.signals import Signals
from qpat_gpu.tissue.auto import method as auto
from qpat_gpu.tissue.fixed_point import method as fixed_point
from qpat_gpu.tissue.model.problem import Problem, prepare
from qpat_gpu.tissue.sqh import method as sqh
from qpat_gpu.tissue.state import State

Progress = Callable[[int, str, float], None]


@dataclass
class Series:
    """What one frame leaves for the next: the scan's set-up, its outline and the method's last state."""

    scan: Scan | None = None
    state: State | None = None
    shape: tuple[int, ...] = ()


def _states(method: str, problem: Problem, state: State | None, earlier: State | None) -> Iterator[State]:
    if method == "auto":
        return auto.run(problem, state, earlier)
    return (sqh.run if method == "sqh" else fixed_point.run)(problem, state)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a reconstruction. `result` is the best estimate so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def reconstruction_bytes_per_node(measurement: Measurement) -> int:
    """Peak memory, as measured on volumes."""
    wavelengths, lights = measurement.images.shape[:2]
    return 500 + 150 * lights + wavelengths * (450 + 130 * lights)


def reconstruct_frame(
    scan: Measurement | Signals,
    method: str,
    backend: Backend,
    settings: Settings,
    series: Series,
    progress: Progress | None = None,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
) -> Result:
    """As `reconstruct`, but starts from `series` and brings that up to date."""
    refuse_overwriting([checkpoint] if checkpoint else [], scan._files)
    unmixing, identity = (
        Unmixing(scan.wavelengths, scan.length_unit, settings.chromophores),
        fingerprint(scan, method, settings),
    )
    if settings.shape == "labels" and scan.labels is None:
        raise InputError("--shape labels needs the regions: give --labels FILE.")
    report = progress or (lambda *_: None)
    with backend.activated():
        if isinstance(scan, Signals):
            measurement, series.scan = form_frame(
                scan, "model", backend, series.scan, lambda stage, done: report(0, stage, done)
            )
        else:
            measurement = scan
        backend.require_memory(prod(measurement.grid), reconstruction_bytes_per_node(measurement), "A reconstruction")
        state = None
        if resume and checkpoint and checkpoint.exists():
            state, measurement = load_checkpoint(checkpoint, identity, measurement, method, settings, backend)
        problem, saved = prepare(measurement, settings, backend), time.monotonic()
        earlier = series.state if series.shape == measurement.images.shape else None
        try:
            for state in _states(method, problem, state, earlier):  # noqa: B020
                if checkpoint and state.stop_reason is None and time.monotonic() - saved >= checkpoint_seconds:
                    save_checkpoint(checkpoint, state, identity)
                    saved = time.monotonic()
                report(state.iterations, state.stage, state.history["objective"][-1])
        except KeyboardInterrupt:
            if state is None:
                raise
            if checkpoint and state.stop_reason is None:
                save_checkpoint(checkpoint, state, identity)
            raise Interrupted(build_result(measurement, problem, method, state, unmixing, identity)) from None
        assert state is not None
        series.state, series.shape = state if state.converged else None, measurement.images.shape
        return build_result(measurement, problem, method, state, unmixing, identity)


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
    each step; while an image is formed, with step 0 and the share that is done. The state is written to `checkpoint` every `checkpoint_seconds` and on Ctrl-C, which raises
    `Interrupted`; `resume` goes on from that file if it exists. Each of the result's warnings is also a QpatWarning.
    """
    _require_scan(measurement)
    method, settings = _checked(method, settings, options)
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint's path.")
    path, chosen = None if checkpoint is None else Path(checkpoint), get_backend(backend, device)
    return _with_warnings(
        reconstruct_frame(measurement, method, chosen, settings, Series(), progress, path, checkpoint_seconds, resume)
    )


def reconstruct_series(
    frames: Iterable[Measurement | Signals],
    method: str = "auto",
    backend: str = "cpu",
    *,
    device: int | None = None,
    settings: Settings | None = None,
    **options: Any,
) -> Iterator[Result]:
    """Yield the result of each frame of one scan. They share the first's set-up, speed of sound and outline, and each
    starts from the last. Only one frame is held at a time, if `frames` reads them as they are asked for."""
    (method, settings), chosen, series = _checked(method, settings, options), get_backend(backend, device), Series()
    mask = None
    for frame in frames:
        _require_scan(frame)
        if isinstance(frame, Measurement) and mask is not None and mask.shape == frame.grid:
            frame = replace(frame, mask=mask)
        result = reconstruct_frame(frame, method, chosen, settings, series)
        mask = result.mask
        yield _with_warnings(result)
