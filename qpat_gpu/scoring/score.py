"""Run a method on a suite."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import METHODS, SETTING_NAMES, refuse_unknown
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.run.calibrating import calibrate
from qpat_gpu.run.reconstruction import reconstruct, reconstruct_series
from qpat_gpu.scoring.cache import KnownScan, cache_folder, cached_draw
from qpat_gpu.scoring.comparisons import (
    DYE,
    dye_in_targets,
    pixel_comparisons,
    plain_target_comparisons,
    target_comparisons,
)
from qpat_gpu.scoring.figures import DyeCourse, Trial, case_figures, dye_figures
from qpat_gpu.scoring.suites import FIRST_REPORTING_SEED, SUITES
from qpat_gpu.scoring.table import ScoreTable

Method = Callable[[Measurement], Any]


def _as_function(method: str | Method, on: dict[str, Any], settings: dict[str, Any]) -> Method:
    refuse_unknown(settings, SETTING_NAMES, "setting")
    if not callable(method):
        return partial(reconstruct, method=validation.choice("method", method, METHODS), **on, **settings)
    if settings:
        raise InputError(f"{', '.join(settings)}: settings are for our methods. Your own function must hold its own.")
    return method


def run_trial(method: Method, states: Sequence[KnownScan], on: dict[str, Any]) -> Trial:
    """The method and the plain one get the same image. The plain one is read first, in case the method changes it.

    If the last scan is of a phantom, the method's image carries its calibration. The plain one goes by the log.
    """
    trial, backend = Trial([], [], isinstance(states[0].scan, Signals)), get_backend(on["backend"], on["device"])
    with warnings.catch_warnings(action="ignore", category=QpatWarning):
        if "colour" in states[-1].truth:
            calibration = calibrate(states[-1].scan, **on)
            states = [state._replace(scan=replace(state.scan, calibration=calibration)) for state in states[:-1]]
        for scan, truth in states:
            if isinstance(scan, Signals):
                with backend.activated():
                    image = form_frame(scan, "model", backend)[0]
                trial.plain.append(plain_target_comparisons(replace(image, calibration=None), truth))
                trial.method.append(target_comparisons(method(image), image, truth))
            else:
                trial.plain.append(pixel_comparisons(reconstruct(scan, "fixed-point", **on), scan, truth))
                trial.method.append(pixel_comparisons(method(scan), scan, truth))
    return trial


def run_series_trial(
    method: str | Method, states: Sequence[KnownScan], on: dict[str, Any], settings: dict[str, Any]
) -> Trial:
    """Our methods get the signals as one series, with any dye named. A function gets each frame's image in turn."""
    backend, truths, scan = get_backend(on["backend"], on["device"]), [truth for _, truth in states], None
    has_dye, images = "half_life" in truths[0], []
    with warnings.catch_warnings(action="ignore", category=QpatWarning):
        with backend.activated():
            for signals, _ in states:
                assert isinstance(signals, Signals)
                image, scan = form_frame(signals, "model", backend, scan)
                images.append(image)
        plain = [plain_target_comparisons(images[0], truths[0])]
        unscaled = [plain_target_comparisons(*frame, scale=1.0) for frame in zip(images, truths)]
        if callable(method):
            answers = list(map(method, images))
        else:
            named: dict[str, Any] = {"chromophores": [DYE] * has_dye} | settings
            answers = list(reconstruct_series((state.scan for state in states), method, **on, **named))
    found = list(map(target_comparisons, answers, images, truths))
    if not has_dye:
        return Trial(found, plain + unscaled[1:], of_targets=True)
    amounts = (
        np.array(list(map(dye_in_targets, *pair, images, truths))) for pair in ((answers, found), (images, unscaled))
    )
    times = np.array([truth["time"] for truth in truths])
    return Trial(found[:1], plain, True, DyeCourse(times, float(truths[0]["half_life"]), *amounts))


def score(
    method: str | Method = "auto",
    suite: str = "scanners",
    *,
    draws: int | None = None,
    first_seed: int = FIRST_REPORTING_SEED,
    cases: str | Sequence[str] | None = None,
    cache: str | PathLike[str] | None = None,
    backend: str = "cpu",
    device: int | None = None,
    progress: Callable[[str, float], None] | None = None,
    **settings: Any,
) -> ScoreTable:
    """How far a method is from the truth, as one dictionary for each case of "paper", "media" or "scanners".

    `method` is one of ours, with its `settings`; or a function from a `Measurement` to a `Result`, or to a dictionary
    with any of the maps "absorption", "diffusion" and "oxygen_saturation", and perhaps each one's "_low" and "_high".
    Seeds below 1000 are for fitting constants, and those from 1000 on for reporting. Draws are kept in the folder
    `cache`: by default QPAT_CACHE, or ~/.cache/qpat_gpu. `progress(case, share done)` is called before each draw.
    """
    on: dict[str, Any] = {"backend": backend, "device": device}
    function, chosen = _as_function(method, on, settings), SUITES[validation.choice("suite", suite, SUITES)]
    named = chosen.cases if cases is None else [cases] if isinstance(cases, str) else cases
    names = [validation.choice("case", name, chosen.cases) for name in named]
    count = validation.whole_number("draws", chosen.draws if draws is None else draws)
    first, folder = validation.whole_number("first_seed", first_seed, zero_allowed=True), cache_folder(cache)
    table = ScoreTable()
    for name in names:
        trials: list[Trial] = []
        for seed in range(first, first + count):
            if progress:
                progress(name, (len(table) + len(trials) / count) / len(names))
            states = cached_draw(folder / f"{name}-{seed}.npz", partial(chosen.cases[name], seed, **on))
            is_series = "time" in states[0].truth
            trials.append(
                run_series_trial(method, states, on, settings) if is_series else run_trial(function, states, on)
            )
        table.append({"case": name, **case_figures(trials), "draws": count, "first_seed": first, **dye_figures(trials)})
    return table
