"""The flaws of a worn scanner's signals, and of an image that another program has formed."""

from __future__ import annotations

import numpy as np


def worn(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With unequal and dead channels, drift, and the trigger's spike."""
    count, time = signals.shape[-2], np.linspace(-1, 1, signals.shape[-1])
    gains = 1 + 0.08 * rng.standard_normal((count,))
    gains[rng.choice(count, count // 50, replace=False)] = 0
    signals = gains[:, None] * signals / signals.std() + rng.normal(0, 2, (count, 3)) @ np.stack(
        [1 + 0 * time, time, time**2]
    )
    signals[..., 8:16] += 30
    return signals.astype(np.float32)


def hazy(images: np.ndarray, ndim: int, rng: np.random.Generator) -> np.ndarray:
    """As another program might leave them: blurred, short of their slowest part, under haze and correlated noise."""
    from scipy import ndimage

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, width, axes=range(-ndim, 0))

    side, level = max(images.shape[-ndim:]), np.median(images[images > 0.01 * images.max()])
    haze, noise = (
        blurred(rng.standard_normal(images.shape[-ndim:]), side / 6),
        blurred(rng.standard_normal(images.shape), 1),
    )
    added = 0.03 * (1 + haze / haze.std()) + 0.01 * noise / noise.std()
    return blurred(images, rng.uniform(0.8, 1.3)) - 0.1 * blurred(images, side / 6) + level * added
