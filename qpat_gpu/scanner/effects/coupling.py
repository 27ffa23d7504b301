"""One speed in the coupling medium and another in the tissue. Rays stay straight, which is right to first order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect, Rays
from qpat_gpu.scanner.grid import Grid, quadratic_terms

RAY_SAMPLES, FITTED_NODES = 96, 200


@dataclass(frozen=True, eq=False)
class Coupling(Effect):
    speed: float
    points: np.ndarray  # in the tissue
    outside: np.ndarray  # (detectors, points): each ray's length in the medium
    inside: np.ndarray  # and in the tissue

    @classmethod
    def around(
        cls, mask: np.ndarray, grid: Grid, detectors: np.ndarray, speed: float, lit: np.ndarray | None = None
    ) -> Self:
        """`lit` is the part of the tissue in which the paths matter."""
        nodes = np.flatnonzero(mask if lit is None else lit)
        points = grid.positions(nodes[np.linspace(0, len(nodes) - 1, FITTED_NODES).astype(int)])
        rays = detectors[:, None] - points
        distance = np.linalg.norm(rays, axis=2) + 1e-30
        step = np.minimum(distance, np.linalg.norm(grid.end - grid.origin)) / RAY_SAMPLES
        starts = ((points - grid.origin) / grid.spacing + 0.5).T[:, None].astype(np.float32)
        strides = np.moveaxis(rays * (step / distance)[..., None] / grid.spacing, -1, 0).astype(np.float32, "C")
        crossed, is_tissue = np.zeros(distance.shape, np.int16), mask.reshape(-1).astype(bool)
        for k in range(RAY_SAMPLES):
            nodes = np.zeros(distance.shape, np.int32)
            for start, stride, layers in zip(starts, strides, grid.shape):
                # Beyond the grid, tissue that touches its border goes on.
                nodes = nodes * layers + (start + (k + 0.5) * stride).clip(0, layers - 1).astype(np.int32)
            crossed += is_tissue.take(nodes)
        return cls(speed, points, distance - step * crossed, step * crossed)

    def bend(self, rays: Rays) -> Rays:
        """The length by which each path seems longer is fitted as a quadratic across the tissue."""
        terms = quadratic_terms(self.points - rays.grid.origin)
        sizes = np.where(terms.any(axis=0), np.linalg.norm(terms, axis=0), np.inf)
        detours = (rays.speed / self.speed - 1) * self.outside @ np.linalg.pinv(terms / sizes).T / sizes
        return rays._replace(detours=rays.detours + detours)

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls.around(np.indices(grid.shape)[-1] > grid.shape[-1] // 3, grid, detectors, 1400.0)
