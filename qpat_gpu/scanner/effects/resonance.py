"""The band that a data sheet states, as two resonators in series: the element and its matching layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True)
class Resonance(Effect):
    centre: float  # Hz
    bandwidth: float  # at -6 dB, as a share of the centre
    causal: bool = True  # or else the electronics have taken its lag out

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        ratio = frequencies / self.centre
        response = (self.bandwidth * ratio / (self.bandwidth * ratio + 1j * (ratio**2 - 1))) ** 2
        return response if self.causal else abs(response)

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(2e6, 0.7)
