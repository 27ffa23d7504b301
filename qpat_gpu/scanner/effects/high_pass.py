"""An amplifier or an element that is deaf to the lowest frequencies: a first-order high-pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True)
class HighPass(Effect):
    corner: float  # Hz

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray | float:
        return 1j * frequencies / (self.corner + 1j * frequencies) if self.corner else 1.0

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(5e4)
