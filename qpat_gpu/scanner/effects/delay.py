"""The record does not start at the laser's pulse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect, Rays
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True)
class Delay(Effect):
    seconds: float  # from the pulse to the first sample

    def bend(self, rays: Rays) -> Rays:
        return rays._replace(detours=rays.detours - rays.speed * self.seconds * np.eye(1, rays.detours.shape[1]))

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(1e-6)
