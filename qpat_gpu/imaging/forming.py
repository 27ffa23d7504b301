"""Signals to a measurement: an image of the initial pressure, with notes on all that was found on the way."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Backend, get_backend
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.calibration.notes import reported_speed
from qpat_gpu.imaging.images import Formed, backprojected, best_of_rivals, model_based, model_based_together
from qpat_gpu.imaging.outline import find_outline, probe_direction
from qpat_gpu.imaging.recording import Recording, clean
from qpat_gpu.imaging.scan import Progress, Scan, find_scan, no_progress
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import IMAGE_METHODS, KEYS, Measurement, Provenance
from qpat_gpu.inputs.signals import Signals

CUT_OFF_SHARE = 0.1  # of a border, that the sample may fill
_log = logging.getLogger("qpat_gpu")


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


def _as_measurement(recording: Recording, method: str, scan: Scan, formed: Formed) -> tuple[Measurement, Scan]:
    signals = recording.signals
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


def form_frame(
    signals: Signals, method: str, backend: Backend, scan: Scan | None = None, progress: Progress | None = None
) -> tuple[Measurement, Scan]:
    """`scan` is an earlier frame's, whose set-up, speed and grid then serve again."""
    recording, progress, is_first = clean(signals), progress or no_progress, scan is None
    progress("speed of sound", 0.0)
    scan = scan or find_scan(recording, method == "backprojection", backend, progress)
    if method == "backprojection":
        formed = backprojected(recording, scan, backend)
    else:
        formed = model_based(recording, scan, backend, progress)
        scan, formed = best_of_rivals(recording, scan, formed, backend) if is_first else (scan, formed)
    return _as_measurement(recording, method, scan, formed)


def form_later_frames(recordings: list[Recording], backend: Backend, scan: Scan) -> list[tuple[Measurement, Scan]]:
    """As `form_frame` for each, but together. Empty if they must be formed one by one."""
    formed = model_based_together(recordings, scan, backend)
    return [_as_measurement(recording, "model", scan, own) for recording, own in zip(recordings, formed)]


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
