"""A turn of the phase that is the same at all frequencies. Half a turn is an inverted polarity."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True)
class Phase(Effect):
    radians: float

    def spectrum(self, frequencies: np.ndarray) -> complex:
        return complex(np.exp(1j * self.radians))

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(1.0)
