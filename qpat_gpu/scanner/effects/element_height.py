"""A tall, focused element hears a slice that is thin at high frequencies and thick at low ones.

The body runs on across the slice, as far as a Gaussian beam lights it. In Fresnel's approximation the sum over that
beam has a closed form, and the mean over the element's face is taken point by point.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect, Rays
from qpat_gpu.scanner.grid import Grid

FACE_POINTS = 48
USUAL_SPEED = 1500.0


@dataclass(frozen=True)
class ElementHeight(Effect):
    """In metres. The filter is 1 at the lowest frequencies, where the whole beam is heard."""

    height: float
    focus: float
    distance: float  # of the sample
    beam: float  # the deviation of the light across the slice

    def bend(self, rays: Rays) -> Rays:
        return rays._replace(long=True)

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        return _mean_over_face(self, tuple(frequencies.tolist()))

    def heard_deviation(self, wavelength: float) -> float:
        """Of the slice that is heard at this wavelength of sound."""
        return 0.4 * min(wavelength * self.distance / self.height, 2 * np.sqrt(wavelength * self.distance))

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(0.015, 0.037, 0.04, 0.004)


@lru_cache(maxsize=8)
def _mean_over_face(element: ElementHeight, frequencies: tuple[float, ...]) -> np.ndarray:
    """It is kept, since a search for the speed asks for it again at each try."""
    number = 2 * np.pi * np.array(frequencies)[:, None] / USUAL_SPEED
    squares = (element.height / 2 * (np.arange(FACE_POINTS) + 0.5) / FACE_POINTS) ** 2
    spreading = 1 + 1j * number * element.beam**2 / element.distance
    phases = 0.5j * number * squares * (1 / element.focus - 1 / (element.distance * spreading))
    return (np.exp(phases) / np.sqrt(spreading)).mean(axis=1)
