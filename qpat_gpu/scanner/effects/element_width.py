"""An element hears the mean over its width, and hears sound by the cosine of its angle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.arrays import facing_axis, facings
from qpat_gpu.scanner.effects.base import Effect, Rays
from qpat_gpu.scanner.grid import Grid

MOST_POINTS = 16


@dataclass(frozen=True)
class ElementWidth(Effect):
    width: float  # metres

    def _shares_of_nodes(self, spacing: float) -> np.ndarray:
        """Along a straight array, moving a point of the face is the same as moving the image. So the mean over the face
        is one over the image, in which each node counts by the part of the width that it covers."""
        half_width = self.width / spacing / 2
        reach = int(half_width + 0.5)
        return np.diff((np.arange(-reach, reach + 2) - 0.5).clip(-half_width, half_width)) / (2 * half_width)

    def bend(self, rays: Rays) -> Rays:
        centres, grid = rays.points.mean(axis=1), rays.grid
        facing = facings(centres)
        if centres.shape[1] == 3:
            return rays._replace(facing=facing)
        across = facing[:, ::-1] * [-1, 1]
        toward = (grid.origin + grid.end) / 2 - centres
        aside = abs((toward * across).sum(axis=1)).mean() + (grid.end - grid.origin).max() / 3
        sine = aside / np.hypot(aside, (toward * facing).sum(axis=1).mean())
        # As many points as the paths across the face differ in periods: each costs a projection of its own.
        count = int(np.clip(np.ceil(self.width * sine * rays.highest_frequency / rays.speed), 1, MOST_POINTS))
        if count > 1 and facing_axis(centres) == 1 and self.width > 2 * grid.spacing[0]:
            return rays._replace(facing=facing, along_x=self._shares_of_nodes(grid.spacing[0]))
        places = self.width * ((np.arange(count) + 0.5) / count - 0.5)
        return rays._replace(points=centres[:, None] + places[:, None] * across[:, None], facing=facing)

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls(2e-3)
