"""What a recording does not state about itself, once it has been found. The frames of a scan share it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.acoustics.operator import quadratic_terms

RAY_SAMPLES, FITTED_NODES = 96, 200


@dataclass(frozen=True, eq=False)
class Coupling:
    """A medium of another speed outside the tissue. Rays stay straight."""

    speed: float
    points: np.ndarray  # in the tissue
    lengths: np.ndarray  # (detectors, points): of each ray within the medium

    @classmethod
    def around(cls, mask: np.ndarray, grid: Grid, detectors: np.ndarray, speed: float) -> Coupling:
        nodes = np.flatnonzero(mask)
        points = grid.positions(nodes[np.linspace(0, len(nodes) - 1, FITTED_NODES).astype(int)])
        rays = detectors[:, None] - points
        distance = np.linalg.norm(rays, axis=2)
        step = np.minimum(distance, np.linalg.norm(grid.end - grid.origin)) / RAY_SAMPLES
        inside = np.zeros(distance.shape)
        for k in range(RAY_SAMPLES):
            # Beyond the grid, tissue that touches its border goes on.
            place = np.rint((points + rays * ((k + 0.5) * step / distance)[..., None] - grid.origin) / grid.spacing)
            inside += step * mask[tuple(np.moveaxis(place.astype(int).clip(0, np.array(grid.shape) - 1), -1, 0))]
        return cls(speed, points, distance - inside)

    def detours(self, grid: Grid, tissue_speed: float) -> np.ndarray:
        """For `AcousticOperator`: the length by which each path seems longer, as a quadratic across the tissue."""
        terms = quadratic_terms(self.points - grid.origin)
        sizes = np.where(terms.any(axis=0), np.linalg.norm(terms, axis=0), np.inf)
        return (tissue_speed / self.speed - 1) * self.lengths @ np.linalg.pinv(terms / sizes).T / sizes


@dataclass(frozen=True, eq=False)
class Setup:
    speed: float
    gains: np.ndarray  # per detector: negative if inverted, and zero if left out
    long: bool = False
    coupling: Coupling | None = None
