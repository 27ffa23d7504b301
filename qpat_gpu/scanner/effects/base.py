"""What every effect is: a change of the rays from the image to the detectors, a filter on their signals, or both.

Either is linear in the image. The adjoint of the first is the backprojection along the same rays, and that of the
second is the filter's conjugate.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import numpy as np

from qpat_gpu.scanner.grid import Grid


class Rays(NamedTuple):
    """From `grid` to the detectors, in metres. Each detector is the mean of some points on its face."""

    grid: Grid
    speed: float
    highest_frequency: float
    points: np.ndarray  # (detectors, points, axes)
    detours: np.ndarray  # (detectors, 10): each path seems longer by these coefficients of `quadratic_terms`
    facing: np.ndarray | None = None  # (detectors, axes), if sound counts by the cosine of its angle
    long: bool = False  # sound spreads as from a line across the slice, not as from a point
    along_x: np.ndarray | None = None  # the weights of a moving average over the image's nodes, which is taken first


class Effect:
    def bend(self, rays: Rays) -> Rays:
        return rays

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray | complex:
        """The factor on each frequency, or on each detector and frequency."""
        return 1.0

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        """A typical one, on which the adjoint is checked."""
        raise NotImplementedError
