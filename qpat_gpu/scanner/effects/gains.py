"""Channels differ in their gain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True, eq=False)
class Gains(Effect):
    values: np.ndarray  # negative if a channel is inverted, and zero if it is left out

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        return self.values[:, None]

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(np.linspace(-1, 2, len(detectors)))
