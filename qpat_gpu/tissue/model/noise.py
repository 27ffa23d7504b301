"""The noise in an image, estimated from the image: variance = additive² + (relative × signal)²."""

from __future__ import annotations

import numpy as np

MAD_TO_SIGMA = 1.4826
LEVELS = 12
MOST_SAMPLES = 60_000
LAGS = (1, 2, 3, 4, 5)
# Noise is correlated if differences grow this much from the first lag to the last, and are not the light's own.
LEAST_GROWTH, FAINTEST = 1.6, 0.008


def _second_differences(image: np.ndarray, lag: int) -> np.ndarray:
    """Mixed along the last two axes, and scaled to the size of white noise. They cancel smooth light."""
    for axis in (-2, -1):
        moved = np.moveaxis(image, axis, 0)
        image = np.moveaxis(moved[: -2 * lag] - 2 * moved[lag:-lag] + moved[2 * lag :], 0, axis) / np.sqrt(6)
    return image


def roughness(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The second differences, and the local mean."""
    level = image
    for axis in (-2, -1):
        moved = np.moveaxis(level, axis, 0)
        level = np.moveaxis((moved[:-2] + moved[1:-1] + moved[2:]) / 3, 0, axis)
    return _sampled(_second_differences(image, 1), level)


def _sampled(rough: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    usable = np.flatnonzero(np.isfinite(rough))
    usable = usable[:: 1 + len(usable) // MOST_SAMPLES]
    return np.abs(rough.reshape(-1)[usable]), np.abs(level.reshape(-1)[usable])


def negative_level(image: np.ndarray) -> float:
    """The size of Gaussian noise that would give the image's negative values, or zero if it has hardly any."""
    negative = image[image < 0]
    return float(-MAD_TO_SIGMA * np.median(negative)) if negative.size > 0.02 * np.isfinite(image).sum() else 0.0


def _across_bands(rough: np.ndarray, level: np.ndarray) -> tuple[float, float]:
    """Medians within bands of brightness ignore edges, and so does the least-absolute fit across the bands."""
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
    return relative, float(relative * knees[best, 0]) if best else 0.0


def estimate_noise(image: np.ndarray) -> tuple[float, float]:
    """(relative, additive) for one image with NaN outside the tissue."""
    # Smooth noise hides from differences, but absorbed energy is never negative.
    (relative, additive), negative = _across_bands(*roughness(image)), negative_level(image)
    return relative, negative if negative > 2 * additive else additive


def correlated_noise(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float] | None:
    """(relative, additive, width in nodes) if two images' noise is as white noise after a Gaussian blur.

    In one image that would pass for texture. The tissue cancels in the ratio of two, and the noise does not.
    """
    if min(first.shape[-2:]) <= 4 * LAGS[-1]:
        return None
    middle = slice(None) if first.ndim == 2 else slice(None, None, 1 + first.size // (4 * MOST_SAMPLES))
    first, second = (np.where(image[middle] > 0, image[middle], np.nan) for image in (first, second))
    ratio, level = np.log(first / second) / np.sqrt(2), np.sqrt(2) * first * (second / np.hypot(first, second))
    samples = [
        _sampled(_second_differences(ratio, lag) * (inner := level[..., lag:-lag, lag:-lag]), inner) for lag in LAGS
    ]
    if len(samples[-1][0]) < 30 * LEVELS:
        return None
    sizes = np.array([MAD_TO_SIGMA * np.median(rough / level) for rough, level in samples])
    if sizes[-1] < max(LEAST_GROWTH * sizes[0], FAINTEST):
        return None
    widths = np.linspace(0.5, 3, 26)[:, None]
    alike = np.exp(-np.square(LAGS) / (4 * widths**2))
    shown = 1 - 4 / 3 * alike + alike**4 / 3
    smooth = np.maximum(sizes**2 - sizes[0] ** 2, 0) / (sizes[-1] ** 2 - sizes[0] ** 2)
    best = int(
        np.argmin(
            (((shown**2 - shown[:, :1] ** 2) / (shown[:, -1:] ** 2 - shown[:, :1] ** 2) - smooth) ** 2).sum(axis=1)
        )
    )
    relative, additive = np.divide(_across_bands(*samples[-1]), shown[best, -1]).tolist()
    return relative, additive, float(widths[best, 0])
