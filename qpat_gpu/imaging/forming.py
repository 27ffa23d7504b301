"""Signals to a measurement: an image of the initial pressure, with notes on all that was found on the way."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Backend, get_backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.calibration import find_scanner
from qpat_gpu.imaging.calibration.notes import reported_speed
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
from qpat_gpu.imaging.losses import losses_of
from qpat_gpu.imaging.outline import find_outline, probe_direction
from qpat_gpu.imaging.recording import Recording, clean
from qpat_gpu.imaging.rivals import GOOD, Attempt, beats, poor_fit_warnings, rivals_of
from qpat_gpu.imaging.stated_scanner import Assumptions, stated_scanner
from qpat_gpu.imaging.two_grids import LastFrame, TwoGrids, fit_on
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.losses import ImageLosses
from qpat_gpu.inputs.measurement import IMAGE_METHODS, KEYS, Measurement, Provenance
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.effects import Gains
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

CALIBRATION_SHARE = 0.4  # of the time that a first frame takes
CUT_OFF_SHARE = 0.1  # of a border, that the sample may fill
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


@dataclass
class _Formed:
    images: np.ndarray  # (images, nodes), on the scan's grid
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    losses: ImageLosses | None = None
    last: LastFrame | None = None
    least_unexplained: float = 0.0  # of any image. A dim one's is mostly noise, and says little of the model


def refuse_noise(recording: Recording) -> None:
    if not recording.loudness.any():
        raise InputError("The signals hold only noise. Check that the laser fired, and the variable and the frame.")


def _calibrated(
    recording: Recording, quick_look: bool, backend: Backend, progress: Progress, assumptions: Assumptions | None = None
) -> Scan:
    signals = recording.signals
    stated = stated_scanner(signals, recording.usable, assumptions)
    usual, widest = heard_fields(recording, stated.scanner)
    grid = chosen_grid(recording, usual, stated.scanner)
    refuse_impossible_grid(recording, grid)

    grid_is_stated = all(value is not None for value in (signals.spacing, signals.grid, signals.origin))
    if grid_is_stated:
        # This refuses a grid that no signal reaches.
        recording.window(grid, (stated.scanner.speed,) * 2, (signals.start,) * 2, 0)
        if quick_look and signals.speed_of_sound and not signals.coupling_speed and signals.delay != "auto":
            return Scan(stated.scanner, grid, None)
        own = grid.origin, grid.end
        usual, widest = (joined(usual, own), joined(widest, own)) if surrounds(recording.detectors) else (own, own)
    if not quick_look:
        refuse_noise(recording)

    def finding(done: float) -> None:
        progress("speed of sound", CALIBRATION_SHARE * done)

    found = find_scanner(recording, stated, usual, widest, backend, finding)
    grid = chosen_grid(recording, found.sample or found.field, found.scanner)
    if not grid_is_stated:
        sides = " × ".join(map(str, grid.shape))
        found = found.noting(f"The grid was chosen as {sides} pixels, {1e3 * grid.spacing.max():.3g} mm apart.")
    return Scan(found.scanner, grid, found.sample, found.notes, found.warnings, found.sparsity)


def _without_lost_channels(scan: Scan, recording: Recording) -> Scanner:
    return scan.scanner.having(Gains(scan.scanner.gains * recording.usable))


def _backprojected(recording: Recording, scan: Scan, backend: Backend) -> _Formed:
    fit = fit_on(recording, scan.grid, _without_lost_channels(scan, recording), backend, blur=0.0)
    images = fit.backproject(fit.data)
    images /= abs(images).max() + validation.TINY
    # Absorbers stand out upward, which shows the polarity even where nothing was calibrated.
    skewness = float((images * images * images).sum())
    return _Formed(to_host(images if skewness >= 0 else -images))


def _model_based(recording: Recording, scan: Scan, backend: Backend, progress: Progress) -> _Formed:
    grid = working_grid(recording, scan.grid, scan.sample, scan.scanner)
    grids = TwoGrids(recording, grid, _without_lost_channels(scan, recording), backend, scan.sparsity)
    solution, last = grids.solve(
        scan.last, lambda done: progress("image", CALIBRATION_SHARE + (1 - CALIBRATION_SHARE) * done)
    )
    fit, band = grids.fine, grids.fine.band
    formed = _Formed(to_host(resampled(solution.images, grid, scan.grid)) * band.unit, last=last)

    spectra = {"measured": fit.data[0], "unexplained": fit.data[0] - solution.predicted[0]}
    formed.traces = {name: band.in_time(values).astype(np.float32) for name, values in spectra.items()}
    of_each = fit.unexplained(solution)
    formed.least_unexplained, unexplained = float(of_each.min()), float(of_each.max())
    formed.losses = losses_of(scan.scanner, scan.sparsity, unexplained, recording.signals.acoustic_model is not None)
    formed.notes.append(f"The image leaves {unexplained:.1%} of the signals' energy unexplained.")
    formed.warnings += poor_fit_warnings(unexplained)
    return formed


def _no_progress(*_: object) -> None:
    pass


def _best_of_rivals(recording: Recording, scan: Scan, formed: _Formed, backend: Backend) -> tuple[Scan, _Formed]:
    first = Attempt(scan.scanner, scan.sparsity, formed.least_unexplained)
    for rival in rivals_of(recording.signals, first):
        with suppress(InputError):  # such as a grid that no signal reaches at that speed
            own_scan = _calibrated(recording, False, backend, _no_progress, rival.assumptions)
            own = _model_based(recording, own_scan, backend, _no_progress)
            attempt = Attempt(own_scan.scanner, own_scan.sparsity, own.least_unexplained)
            if beats(attempt, first) and attempt.unexplained < formed.least_unexplained:
                left = f"A first image left {min(first.unexplained, 1):.0%} of the signals unexplained."
                note = f"{left} They fit better {rival.words}."
                scan, formed = replace(own_scan, notes=(note, *own_scan.notes)), own
        if formed.least_unexplained < GOOD:
            break
    return scan, formed


def _is_cut_off(mask: np.ndarray) -> bool:
    """In a volume, a body may run on along one axis."""
    borders = [np.take(mask, [0, -1], axis).mean() > CUT_OFF_SHARE for axis in range(mask.ndim)]
    return bool(sum(borders) > mask.ndim - 2)


def _outline(images: np.ndarray, scan: Scan) -> tuple[np.ndarray | None, tuple[str, ...]]:
    """The mask, and a warning if it is doubtful."""
    mask, doubt = find_outline(images, scan.grid, scan.scanner.detectors)
    if mask is None:
        doubt = "No outline stands out in the image, so all of it is taken as tissue"
    elif scan.sample is not None and scan.sparsity.of_surroundings:
        doubt = "An image of edges shows the sample's outline poorly"
    elif scan.sample is not None and _is_cut_off(mask):
        doubt = "The sample's outline runs into the border of the field of view, which may cut it off"
    return mask, (f"{doubt}. Look at the mask, and give your own with --mask if it is wrong.",) if doubt else ()


def _keys_of_image(signals: Signals, scan: Scan, images: np.ndarray) -> dict[str, Any]:
    """What the signals hand on to the measurement, and what has been found."""
    looks_down = probe_direction(scan.scanner.detectors, scan.grid) == (1, 1) and len(scan.grid.shape) == 2
    defaults = {"calibrated": False, "top": "y-" if looks_down else None}
    stated = {name: value for name in KEYS if (value := getattr(signals, name, None)) is not None}
    pressure = images.reshape(*signals.signals.shape[:2], *scan.grid.shape)
    found = {
        "pressure": pressure[0] if signals.wavelengths is None else pressure,
        "spacing": scan.grid.spacing / signals.metres,
        "origin": scan.grid.origin / signals.metres,
        "speed_of_sound": reported_speed(scan.scanner, signals.coupling_speed),
    }
    return defaults | stated | found


def form_frame(
    signals: Signals, method: str, backend: Backend, scan: Scan | None = None, progress: Progress | None = None
) -> tuple[Measurement, Scan]:
    """`scan` is an earlier frame's, whose set-up, speed and grid then serve again."""
    recording, progress, is_first = clean(signals), progress or _no_progress, scan is None
    progress("speed of sound", 0.0)
    scan = scan or _calibrated(recording, method == "backprojection", backend, progress)
    if method == "backprojection":
        formed = _backprojected(recording, scan, backend)
    else:
        formed = _model_based(recording, scan, backend, progress)
        scan, formed = _best_of_rivals(recording, scan, formed, backend) if is_first else (scan, formed)
    if not (formed.images.max(axis=1) > 0).all():
        raise InputError("An image comes out empty: no signal of it reaches the grid. Check --origin and --spacing.")

    notes = (*signals._notes, *recording.notes, *scan.notes, *formed.notes)
    warnings = (*signals._warnings, *recording.warnings, *scan.warnings, *formed.warnings)
    scan = replace(scan, last=formed.last)
    keys = _keys_of_image(signals, scan, formed.images)
    keys.update(image_method=method, image_losses=formed.losses)

    # A backprojection has no inside to outline, and stays quick.
    finds_outline = method == "model" and (signals.mask is None or validation.text_of(signals.mask) == "auto")
    if finds_outline and scan.mask is None:
        mask, doubts = _outline(formed.images.reshape(-1, *scan.grid.shape), scan)
        warnings += doubts
        scan = scan if mask is None else replace(scan, mask=mask, warnings=scan.warnings + doubts)
    if finds_outline or validation.text_of(signals.mask):
        keys["mask"] = scan.mask
    provenance = Provenance(notes, warnings, formed.traces, finds_outline)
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
