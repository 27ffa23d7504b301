"""Why a frame should not be used, as far as that shows without reconstructing it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.imaging.recording import clean
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.result.image_checks import is_clipped, shows_something

OK, DARK, MISSED, WEAK, CLIPPED, MOTION = "ok", "dark frame", "missed pulse", "weak pulse", "clipped", "motion"
POOR_FIT = "poor fit"
EMPTY = (DARK, MISSED)
"""Such a frame has no maps."""
NO_PULSE, WEAK_PULSE = 0.15, 0.65  # of the usual brightness


class Look(NamedTuple):
    brightness: np.ndarray  # of each image, and 0 if it has only noise
    clipped: bool

    def quality(self, usual: np.ndarray | None = None) -> str:
        comparable = usual is not None and usual.shape == self.brightness.shape
        share = self.brightness / (usual + 1e-300) if comparable and usual is not None else 1.0 * (self.brightness > 0)
        if (share < NO_PULSE).any():
            return DARK if (share < NO_PULSE).all() else MISSED
        return WEAK if (share < WEAK_PULSE).any() else CLIPPED if self.clipped else OK


def look_at(scan: Measurement | Signals) -> Look:
    if isinstance(scan, Signals):
        try:
            recording = clean(scan)
        except InputError:
            return Look(np.zeros(np.prod(scan.signals.shape[:2])), False)
        return Look(np.array([recording.loudness(image) for image in range(len(recording.samples))]), recording.clipped)
    images, mask = scan.images.reshape(-1, *scan.grid), scan.geometry.mask
    brightness = [shows_something(image) * np.mean(abs(image[np.isfinite(image)])) for image in images]
    return Look(np.array(brightness), any(is_clipped(image, mask) for image in images))


def usual_brightness(looks: list[Look]) -> np.ndarray | None:
    """Of the frames that had all their pulses. It is on the dim side, since a dye brightens the later ones."""
    lit = np.array([look.brightness for look in looks if look.brightness.all()])
    if not len(lit):
        return None
    return np.quantile(
        lit[(lit > NO_PULSE * np.quantile(lit, 0.75, axis=0)).all(axis=1) | (len(lit) < 2)], 0.35, axis=0
    )


def warning_of(quality: str) -> str:
    return f"This frame should not be used: {quality}. It sets nothing for the others, and stays out of baselines."
