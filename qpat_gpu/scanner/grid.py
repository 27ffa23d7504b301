"""An image's nodes in the detectors' coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Lengths are in metres."""

    shape: tuple[int, ...]
    spacing: np.ndarray
    origin: np.ndarray

    @classmethod
    def covering(cls, low: np.ndarray, high: np.ndarray, spacing: float | np.ndarray) -> Grid:
        counts = np.maximum(np.ceil((high - low) / spacing - 1e-6).astype(int) + 1, 3)
        return cls(tuple(counts.tolist()), spacing + 0 * low, (low + high - (counts - 1) * spacing) / 2)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def end(self) -> np.ndarray:
        return self.origin + (np.array(self.shape) - 1) * self.spacing

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        return self.origin + np.stack(np.unravel_index(nodes, self.shape), axis=1) * self.spacing

    def padded(self, layers: int | tuple[int, ...]) -> Grid:
        """By so many at both ends of every axis, or of each."""
        shape = np.add(self.shape, np.multiply(2, layers))
        return Grid(tuple(shape.tolist()), self.spacing, self.origin - np.multiply(layers, self.spacing))

    def part(self, layers: tuple[slice, ...]) -> Grid:
        firsts, ends = np.array([own.indices(count)[:2] for own, count in zip(layers, self.shape)]).T
        return Grid(tuple((ends - firsts).tolist()), self.spacing, self.origin + firsts * self.spacing)

    def divided(self, factor: int) -> Grid:
        """With each node's cell cut into `factor` along every axis."""
        spacing = self.spacing / factor
        return Grid(tuple(n * factor for n in self.shape), spacing, self.origin - (factor - 1) / 2 * spacing)

    def distances(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From each point to the nearest and to the farthest place in the grid."""
        nearest = np.linalg.norm(points - points.clip(self.origin, self.end), axis=1)
        return nearest, np.linalg.norm(np.maximum(points - self.origin, self.end - points), axis=1)


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """1, x, y, z, xx, yy, zz, xy, xz, yz at each point, in the kernels' order. A slice has no x."""
    columns = list(np.pad(points, ((0, 0), (3 - points.shape[1], 0))).T)
    mixed = [first * second for first, second in combinations(columns, 2)]
    return np.stack([np.ones(len(points)), *columns, *(column**2 for column in columns), *mixed], axis=1)
