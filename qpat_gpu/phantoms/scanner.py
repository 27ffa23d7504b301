"""What a scanner makes of an initial pressure: its signals, and the flaws of both signals and images."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.acoustics.arrays import positions_in_words
from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.acoustics.operator import AcousticOperator, Window
from qpat_gpu.backend import Backend, to_host

DETECTORS, SAMPLING_RATE, NOISE = 256, 40e6, 0.01  # the noise is a share of the signals' root mean square
CENTRE_FREQUENCY = 4e6


def _detectors(words: str | None, grid: Grid) -> np.ndarray:
    """In metres. By default a ring round a slice, or a sphere round a volume."""
    radius = 1.5 * float(np.linalg.norm(grid.end))
    if len(grid.shape) == 2:
        return positions_in_words(words or f"ring,radius={100 * radius}", DETECTORS, 0.01) / 100
    heights = np.linspace(-1, 1, 4 * DETECTORS + 2)[1:-1]
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(len(heights)))
    return radius * np.stack([around.real, around.imag, heights], axis=1)


def record(
    pressure: np.ndarray, grid: Grid, words: str | None, speed: float, backend: Backend, rng: np.random.Generator
) -> dict[str, Any]:
    """The keys of `Signals` in cm, for `pressure` (..., *grid)."""
    detectors = _detectors(words, grid)
    length = 64 * int(grid.distances(detectors)[1].max() / speed * SAMPLING_RATE / 64 + 3)
    window = Window(np.zeros(len(detectors), int), length, SAMPLING_RATE, speed / (2 * grid.spacing.max()))
    table = np.linspace(0, SAMPLING_RATE / 2, 101)
    response = np.exp(-(((table - CENTRE_FREQUENCY) / (1.2 * CENTRE_FREQUENCY)) ** 2))
    # The grid's own limit must not ring.
    share = window.frequencies / window.frequencies[-1]
    heard = np.interp(window.frequencies, table, response) * np.sin(np.pi / 2 * np.minimum(4 * (1 - share), 1))
    with backend.activated():
        images = backend.xp.asarray(pressure.reshape(-1, grid.size).astype(np.float32))
        signals = np.fft.irfft(
            to_host(AcousticOperator(grid, detectors, window, speed, backend, response=heard)(images)), length
        )
    signals = signals / signals.std() + NOISE * rng.standard_normal(signals.shape)
    return {
        "signals": signals.astype(np.float32).reshape(*pressure.shape[: -len(grid.shape)], *signals.shape[1:]),
        "detectors": 100 * detectors,
        "sampling_rate": SAMPLING_RATE,
        "detector_response": np.stack([table, response]),
    }


def worn(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With unequal and dead channels, drift, and the trigger's spike."""
    count, time = signals.shape[-2], np.linspace(-1, 1, signals.shape[-1])
    gains = 1 + 0.08 * rng.standard_normal((count,))
    gains[rng.choice(count, count // 50, replace=False)] = 0
    signals = gains[:, None] * signals + rng.normal(0, 2, (count, 3)) @ np.stack([1 + 0 * time, time, time**2])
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
