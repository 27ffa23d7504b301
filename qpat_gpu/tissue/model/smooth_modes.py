"""A smooth random field as a few modes, each with a standard normal weight."""

from __future__ import annotations

import numpy as np

CENTRES_PER_MODE = 3


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Each next point is the farthest from those already chosen."""
    points = points[:: 1 + len(points) // 4000]
    chosen, distance, columns = [0], np.full(len(points), np.inf), points.T.copy()
    for _ in range(min(count, len(points)) - 1):
        distance = np.minimum(distance, ((columns - points[chosen[-1], :, None]) ** 2).sum(axis=0))
        chosen.append(int(distance.argmax()))
    return points[chosen]


def smooth_modes(points: np.ndarray, sizes: dict[float, float], most: int, least: float = 0.0) -> np.ndarray:
    """(modes, points), largest first. `sizes` maps each distance over which the field varies to its deviation there.

    They are the leading eigenfunctions of a sum of Gaussian covariances. Modes smaller than `least` are left out.
    """

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        distance2 = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T
        return sum((size**2 * np.exp(-distance2 / (2 * length**2)) for length, size in sizes.items()), 0 * distance2)

    centres = _spread_out(points, CENTRES_PER_MODE * most)
    values, vectors = np.linalg.eigh(covariance(centres, centres))
    kept = np.flatnonzero(values > max(least**2 * len(centres), 1e-10 * values[-1]))[::-1][:most]
    # An eigenvector's sign is arbitrary, and a checkpoint must find the same modes again.
    vectors = vectors[:, kept] * np.where(np.linspace(1, 2, len(centres)) ** 3 @ vectors[:, kept] < 0, -1, 1)
    return np.ascontiguousarray((covariance(points, centres) @ (vectors / np.sqrt(values[kept]))).T)
