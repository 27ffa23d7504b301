"""Tissue absorbs sound in proportion to its frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid

NEPERS_PER_DECIBEL = np.log(10) / 20


@dataclass(frozen=True, eq=False)
class Attenuation(Effect):
    """Each detector's sound is taken to cross its own typical length of tissue."""

    decibels: float  # per cm and MHz
    lengths: np.ndarray  # metres

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        return np.exp(-NEPERS_PER_DECIBEL * self.decibels * np.outer(100 * self.lengths, frequencies / 1e6))

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(0.5, np.linspace(0, 0.02, len(detectors)))
