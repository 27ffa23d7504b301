"""A smooth random field as a few modes, each with a standard normal weight: its Karhunen-Loève expansion.

covariance(x, y) = sum over the lengths L of SD_L² exp(−|x − y|² / (2 L²))
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

CENTRES_PER_MODE = 3
MOST_CANDIDATES = 4000


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Each next point is the farthest from those already chosen."""
    points = points[:: 1 + len(points) // MOST_CANDIDATES]
    coordinates = points.T.copy()
    chosen, squared_distance = [0], np.full(len(points), np.inf)
    for _ in range(min(count, len(points)) - 1):
        to_last = ((coordinates - points[chosen[-1], :, None]) ** 2).sum(axis=0)
        squared_distance = np.minimum(squared_distance, to_last)
        chosen.append(int(squared_distance.argmax()))
    return points[chosen]


def _covariance(first: np.ndarray, second: np.ndarray, sds: dict[float, float]) -> np.ndarray:
    squared_distance = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
    return np.sum([sd**2 * np.exp(-squared_distance / (2 * length**2)) for length, sd in sds.items()], axis=0)


class SmoothField(NamedTuple):
    """Its eigenvectors are found on a few centres, and extended to any point by Nyström's formula."""

    centres: np.ndarray
    sds: dict[float, float]
    of_centres: np.ndarray  # (centres, modes)

    def modes_at(self, points: np.ndarray) -> np.ndarray:
        """(modes, points), largest first."""
        return np.ascontiguousarray((_covariance(points, self.centres, self.sds) @ self.of_centres).T)


def smooth_field(points: np.ndarray, sds: dict[float, float], most: int, least_sd: float = 0.0) -> SmoothField:
    """Over the region of these points. `sds` maps each length over which the field varies to its SD there."""
    centres = spread_out(points, CENTRES_PER_MODE * most)
    values, vectors = np.linalg.eigh(_covariance(centres, centres, sds))
    kept = np.flatnonzero(values > max(least_sd**2 * len(centres), 1e-10 * values[-1]))[::-1][:most]
    # An eigenvector's sign is arbitrary, and a checkpoint must find the same modes again.
    lopsided = np.linspace(1, 2, len(centres)) ** 3
    vectors = vectors[:, kept] * np.where(lopsided @ vectors[:, kept] < 0, -1, 1)
    return SmoothField(centres, sds, vectors / np.sqrt(values[kept]))


def smooth_modes(points: np.ndarray, sds: dict[float, float], most: int, least_sd: float = 0.0) -> np.ndarray:
    return smooth_field(points, sds, most, least_sd).modes_at(points)
