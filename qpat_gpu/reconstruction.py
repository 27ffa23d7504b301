"""Run a method from start to result, with progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any

from qpat_gpu import validation
from qpat_gpu.backend import get_backend
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.checkpoint import fingerprint, load_checkpoint, save_checkpoint
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.measurement import Measurement
from qpat_gpu.result.assembly import build_result
from qpat_gpu.result.record import Result
from qpat_gpu.settings import METHODS, SETTING_NAMES, Settings, refuse_unknown
from qpat_gpu.tissue.auto import method as auto
from qpat_gpu.tissue.fixed_point import method as fixed_point
from qpat_gpu.tissue.model.problem import prepare
from qpat_gpu.tissue.sqh import method as sqh

_RUNNERS = dict(zip(METHODS, (auto.run, sqh.run, fixed_point.run)))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a reconstruction. `result` is the best estimate so far."""

    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result


def reconstruction_bytes_per_node(measurement: Measurement) -> int:
    """Peak memory, as measured on volumes."""
    wavelengths, lights = measurement.images.shape[:2]
    return 500 + 150 * lights + wavelengths * (450 + 130 * lights)


def reconstruct(
    measurement: Measurement,
    method: str = "auto",
    backend: str = "cpu",
    *,
    device: int | None = None,
    settings: Settings | None = None,
    progress: Callable[[int, str, float], None] | None = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_seconds: float = 30.0,
    resume: bool = False,
    **options: Any,
) -> Result:
    """Recover absorption and diffusion from `measurement`, by "auto", "sqh" or "fixed-point".

    `options` are fields of `Settings`, and override `settings`. `progress(step, stage, objective)` is called after
    each step. The state is written to `checkpoint` every `checkpoint_seconds` and on Ctrl-C, which raises
    `Interrupted`; `resume` goes on from that file if it exists. Each of the result's warnings is also a QpatWarning.
    """
    if not isinstance(measurement, Measurement):
        raise InputError("reconstruct takes a Measurement: use qpat_gpu.load(file) or qpat_gpu.Measurement(...).")
    refuse_unknown(options, SETTING_NAMES, "setting")
    method, settings = validation.choice("method", method, METHODS), replace(settings or Settings(), **options)
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint's path.")
    path = None if checkpoint is None else Path(checkpoint)
    refuse_overwriting([path] if path else [], measurement._files)
    unmixing, identity = Unmixing(measurement, settings.chromophores), fingerprint(measurement, method, settings)
    chosen = get_backend(backend, device)
    with chosen.activated():
        chosen.require_memory(prod(measurement.grid), reconstruction_bytes_per_node(measurement), "A reconstruction")
        problem = prepare(measurement, settings, chosen)
        state = load_checkpoint(path, identity, chosen) if resume and path and path.exists() else None
        saved = time.monotonic()
        try:
            for state in _RUNNERS[method](problem, state):  # noqa: B020
                if path and state.stop_reason is None and time.monotonic() - saved >= checkpoint_seconds:
                    save_checkpoint(path, state, identity)
                    saved = time.monotonic()
                if progress:
                    progress(state.iterations, state.stage, state.history["objective"][-1])
        except KeyboardInterrupt:
            if state is None:
                raise
            if path and state.stop_reason is None:
                save_checkpoint(path, state, identity)
            raise Interrupted(build_result(measurement, problem, method, state, unmixing, identity)) from None
        assert state is not None
        result = build_result(measurement, problem, method, state, unmixing, identity)
    for message in result.warnings:
        warnings.warn(message, QpatWarning, stacklevel=2)
    return result
