"""Signals to a measurement: an image of the initial pressure, with notes on all that was found on the way."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend, get_backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.calibration import Calibration, reported_speed
from qpat_gpu.imaging.fidelity import fidelity_of
from qpat_gpu.imaging.field import (
    Box,
    chosen_grid,
    heard_fields,
    joined,
    refuse_impossible_grid,
    resampled,
    working_grid,
)
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.outline import find_outline, probe_direction
from qpat_gpu.imaging.recording import Recording, clean
from qpat_gpu.imaging.response import stated_scanner
from qpat_gpu.imaging.two_grids import LastFrame, fit_on, model_based
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import IMAGE_METHODS, KEYS, Measurement, Provenance
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.effects import Gains
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

MOST_UNEXPLAINED = 0.6  # of the weighted signals' energy
CUT_OFF = 0.1  # of a border
_log = logging.getLogger("qpat_gpu")
Progress = Callable[[str, float], None]
"""Called with what is being done, and the share of it that is done."""


@dataclass(frozen=True, eq=False)
class Scan:
    """What the frames of one scan share."""

    scanner: Scanner
    grid: Grid
    sample: Box | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sparsity: Sparsity = Sparsity()
    last: LastFrame | None = None
    mask: np.ndarray | None = None


def _calibrated(recording: Recording, quick: bool, backend: Backend) -> Scan:
    signals, stated = recording.signals, stated_scanner(recording)
    fields = heard_fields(recording, stated.scanner)
    refuse_impossible_grid(recording, grid := chosen_grid(recording, fields[0], stated.scanner))
    if placed := all(value is not None for value in (signals.spacing, signals.grid, signals.origin)):
        recording.window(grid, (stated.scanner.speed,) * 2, (signals.start,) * 2, 0)
        if quick and signals.speed_of_sound and not signals.coupling_speed and signals.delay != "auto":
            return Scan(stated.scanner, grid, None)
        own = grid.origin, grid.end
        fields = (joined(fields[0], own), joined(fields[1], own)) if surrounds(recording.detectors) else (own, own)
    if not quick:
        refuse_noise(recording)
    found = Calibration(recording, stated, fields, backend)
    grid = chosen_grid(recording, found.sample or found.field, found.scanner)
    if not placed:
        sides = " × ".join(map(str, grid.shape))
        found.notes.append(f"The grid was chosen as {sides} pixels, {1e3 * grid.spacing.max():.3g} mm apart.")
    return Scan(found.scanner, grid, found.sample, tuple(found.notes), tuple(found.warnings), found.sparsity)


def refuse_noise(recording: Recording) -> None:
    if not recording.loudness.any():
        raise InputError("The signals hold only noise. Check that the laser fired, and the variable and the frame.")


def _backprojected(recording: Recording, scan: Scan, backend: Backend) -> Array:
    fit = fit_on(recording, scan.grid, scan.scanner, backend, blur=0.0)
    images = fit.backproject(fit.data)
    images /= abs(images).max() + 1e-30
    # Absorbers stand out upward, which shows the polarity even where nothing was calibrated.
    return images * (1.0 if float((images * images * images).sum()) >= 0 else -1.0)


def _outline(images: np.ndarray, scan: Scan, warnings: list[str]) -> np.ndarray | None:
    mask, doubt = find_outline(images, scan.grid, scan.scanner.detectors)
    if mask is None:
        doubt = "No outline stands out in the image, so all of it is taken as tissue"
    elif scan.sample is not None and scan.sparsity.of_surroundings:
        doubt = "An image of edges shows the sample's outline poorly"
    elif scan.sample is not None and max(np.take(mask, [0, -1], axis).mean() for axis in range(mask.ndim)) > CUT_OFF:
        doubt = "The sample's outline runs into the border of the field of view, which may cut it off"
    if doubt:
        warnings.append(f"{doubt}. Look at the mask, and give your own with --mask if it is wrong.")
    return mask


def form_frame(
    signals: Signals, method: str, backend: Backend, scan: Scan | None = None, progress: Progress | None = None
) -> tuple[Measurement, Scan]:
    """`scan` is an earlier frame's, whose set-up, speed and grid then serve again."""
    recording, progress = clean(signals), progress or (lambda *_: None)
    progress("speed of sound", 0.0)
    scan = scan or _calibrated(recording, method == "backprojection", backend)
    used = replace(scan, scanner=scan.scanner.having(Gains(scan.scanner.gains * recording.usable)))
    notes, warnings = (
        [*signals._notes, *recording.notes, *scan.notes],
        [*signals._warnings, *recording.warnings, *scan.warnings],
    )
    probe, traces, fidelity = probe_direction(recording.detectors, scan.grid), {}, None
    if method == "backprojection":
        images = to_host(_backprojected(recording, used, backend))
    else:
        grid = working_grid(recording, scan.grid, scan.sample, scan.scanner)
        fit, solution, last = model_based(
            recording, grid, used.scanner, backend, scan.sparsity, scan.last, partial(progress, "image")
        )
        scan = replace(scan, last=last)
        images = to_host(resampled(solution.images, fit.band.grid, scan.grid)) * fit.band.unit
        parts = {"measured": fit.data[0], "unexplained": fit.data[0] - solution.predicted[0]}
        traces = {name: fit.band.in_time(spectra).astype(np.float32) for name, spectra in parts.items()}
        left = float(fit.unexplained(solution).max())
        fidelity = fidelity_of(scan.scanner, scan.sparsity, left, signals.acoustic_model is not None)
        notes.append(f"The image leaves {left:.1%} of the signals' energy unexplained.")
        if left > MOST_UNEXPLAINED and not scan.sparsity.of_surroundings:
            warnings.append(
                f"The image explains only {1 - left:.0%} of the signals. Check the detectors' positions and order, the "
                "sampling rate and --delay, and that the grid holds the sample."
            )
    images = images.reshape(-1, *scan.grid.shape)
    if not (images.reshape(len(images), -1).max(axis=1) > 0).all():
        raise InputError("An image comes out empty: no signal of it reaches the grid. Check --origin and --spacing.")
    keys: dict[str, Any] = {name: value for name in KEYS if (value := getattr(signals, name, None)) is not None}
    # A backprojection has no inside to outline, and stays quick.
    if outlined := method == "model" and (signals.mask is None or validation.text_of(signals.mask) == "auto"):
        if scan.mask is None:
            doubts: list[str] = []
            scan = replace(scan, mask=_outline(images, scan, doubts))
            scan, warnings = (
                replace(scan, warnings=(*scan.warnings, *doubts) if scan.mask is not None else scan.warnings),
                warnings + doubts,
            )
        keys["mask"] = scan.mask
    elif validation.text_of(signals.mask):
        del keys["mask"]
    pressure = images.reshape(*signals.signals.shape[:2], *scan.grid.shape)
    keys = {"calibrated": False, "top": "y-" if probe == (1, 1) and pressure.ndim == 4 else None} | keys
    keys |= {
        "pressure": pressure[0] if signals.wavelengths is None else pressure,
        "spacing": scan.grid.spacing / signals.metres,
        "origin": scan.grid.origin / signals.metres,
        "speed_of_sound": reported_speed(scan.scanner, signals.coupling_speed),
        "image_method": method,
    }
    provenance = Provenance(tuple(notes), tuple(warnings), traces, outlined, fidelity)
    return Measurement(**keys, _files=signals._files, _provenance=provenance), scan


def form_image(
    signals: Signals, method: str = "model", backend: str = "cpu", *, device: int | None = None
) -> Measurement:
    """The initial pressure that `signals` came from, as a measurement for `reconstruct`.

    "model" fits an image that is nowhere negative, and keeps its slow fading with depth. "backprojection" is a quick
    look that must not be quantified. What was found or left out is in `notes`, and is logged to the logger "qpat_gpu".
    """
    if not isinstance(signals, Signals):
        raise InputError("form_image takes Signals: use qpat_gpu.load_signals(file) or qpat_gpu.Signals(...).")
    method, chosen = validation.choice("method", method, IMAGE_METHODS), get_backend(backend, device)
    with chosen.activated():
        measurement = form_frame(signals, method, chosen)[0]
    for message in (*measurement.notes[len(signals._notes) :], *measurement._provenance.warnings):
        _log.warning(message)
    return measurement
