"""The noise in an image, estimated from the image: variance = additive² + (relative × signal)²."""

from __future__ import annotations

import numpy as np

MAD_TO_SIGMA = 1.4826
LEVELS = 12
MOST_SAMPLES = 60_000


def _roughness(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixed second difference, scaled to the noise's size, and the local mean. It cancels smooth light."""
    rough, level = image, image
    for axis in (-2, -1):
        rough = np.diff(rough, 2, axis) / np.sqrt(6)
        moved = np.moveaxis(level, axis, 0)
        level = np.moveaxis((moved[:-2] + moved[1:-1] + moved[2:]) / 3, 0, axis)
    usable = np.flatnonzero(np.isfinite(rough))
    usable = usable[:: 1 + len(usable) // MOST_SAMPLES]
    return np.abs(rough.reshape(-1)[usable]), np.abs(level.reshape(-1)[usable])


def negative_level(image: np.ndarray) -> float:
    """The size of Gaussian noise that would give the image's negative values, or zero if it has hardly any."""
    negative = image[image < 0]
    return float(-MAD_TO_SIGMA * np.median(negative)) if negative.size > 0.02 * np.isfinite(image).sum() else 0.0


def estimate_noise(image: np.ndarray) -> tuple[float, float]:
    """(relative, additive) for one image with NaN outside the tissue.

    Medians within bands of brightness ignore edges, and so does the least-absolute fit across the bands.
    """
    rough, level = _roughness(image)
    count = min(LEVELS, len(rough) // 30)
    if count < 1 or not level.any():
        return 0.0, 0.0
    bands = np.argsort(level)[: len(level) // count * count].reshape(count, -1)
    signal = np.median(level[bands], axis=1)
    spread = MAD_TO_SIGMA * np.median(rough[bands], axis=1) + 1e-9 * signal + 1e-30 * level.max()
    # A knee is the brightness at which the two kinds of noise are equal.
    knees = np.r_[1e-30, np.geomspace(1e-6, 10, 141)][:, None] * level.max()
    logs = np.log(spread / np.hypot(signal, knees))
    fitted = np.median(logs, axis=1)
    misfit = np.abs(logs - fitted[:, None]).mean(axis=1)
    # Additive noise is claimed only where it explains the bands clearly better than relative noise alone.
    best = int(np.argmin(misfit)) if misfit.min() < 0.75 * misfit[0] else 0
    relative = float(np.exp(fitted[best]))
    additive = float(relative * knees[best, 0]) if best else 0.0
    # Smooth noise hides from differences, but absorbed energy is never negative.
    negative = negative_level(image)
    return relative, negative if negative > 2 * additive else additive
