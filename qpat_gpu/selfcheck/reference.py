"""What each kernel computes, in plain NumPy and double precision, on unflattened fields of shape (rows, *grid)."""

from __future__ import annotations

import numpy as np

from qpat_gpu.tissue.sqh.costs import PaperCost
from qpat_gpu.tissue.sqh.hamiltonian import hamiltonian


def _inflow(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    axes = range(-len(weights), 0)
    return sum(
        (w * np.roll(x, -1, axis) + np.roll(w * x, 1, axis) for axis, w in zip(axes, weights)), np.zeros(x.shape)
    )


def diagonal(weights: np.ndarray, shunt: np.ndarray) -> np.ndarray:
    return shunt + _inflow(weights, np.ones(shunt.shape))


def apply(weights: np.ndarray, shunt: np.ndarray, x: np.ndarray) -> np.ndarray:
    return diagonal(weights, shunt) * x - _inflow(weights, x)


def sweep(
    weights: np.ndarray, inverse: np.ndarray, colour: int, count: int, b: np.ndarray, x: np.ndarray
) -> np.ndarray:
    for turn in (colour, -colour) * count:
        x = np.where(turn * inverse >= 0, np.abs(inverse) * (b + _inflow(weights, x)), x)
    return x


def restrict(fine: np.ndarray, coarse_shape: tuple[int, ...]) -> np.ndarray:
    for axis, layers in enumerate(coarse_shape, 1):
        fine = np.add.reduceat(fine, np.arange(0, fine.shape[axis], 1 + (layers < fine.shape[axis])), axis)
    return fine


def prolong(coarse: np.ndarray, fine_shape: tuple[int, ...]) -> np.ndarray:
    for axis, layers in enumerate(fine_shape, 1):
        coarse = coarse.take(np.arange(layers) // (1 + (coarse.shape[axis] < layers)), axis)
    return coarse


def lowest_hamiltonian(
    cost: PaperCost, penalty: float, candidates: np.ndarray, diffusion_bounds: tuple[float, float], terms: np.ndarray
) -> np.ndarray:
    """Costs are compared, not places: rounding may settle a near tie either way."""
    absorption = np.vstack([terms[3], np.broadcast_to(candidates[:, None], (len(candidates), terms.shape[1]))])
    pull = cost.prior_weight * cost.prior_product / absorption - terms[2] + 2 * penalty * terms[4]
    vertex = pull / (cost.prior_weight + 2 * penalty)
    return hamiltonian(cost, penalty, terms, absorption, vertex.clip(*diffusion_bounds)).min(axis=0)


def arrivals(
    shape: tuple[int, ...], paths: np.ndarray, steps: np.ndarray, long: bool, bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """The two bins that each node reaches at each detector, and its weight in them: (detectors, 2, nodes)."""
    x, y, z = position = np.indices(shape).reshape(3, -1) * steps[:, None]
    distance = np.linalg.norm(position - paths[:, :3, None], axis=1)
    time = distance + paths[:, 3:13] @ np.stack([x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
    spread = np.maximum(distance, steps[2])
    sensitivity = paths[:, 13:14] + ((position - paths[:, :3, None]) * paths[:, 14:, None]).sum(axis=1) / spread
    weight = ((time >= 0) & (time < bins - 1)) * sensitivity / spread ** (0.5 if long else 1)
    before = np.floor(time).clip(0, bins - 2).astype(int)
    return np.stack([before, before + 1], 1), weight[:, None] * np.stack([before + 1 - time, time - before], 1)


def project(bins: np.ndarray, weights: np.ndarray, images: np.ndarray, count: int) -> np.ndarray:
    return np.array([[np.bincount(b.ravel(), (w * x).ravel(), count) for b, w in zip(bins, weights)] for x in images])


def backproject(bins: np.ndarray, weights: np.ndarray, traces: np.ndarray) -> np.ndarray:
    return np.array([sum((w * t[b]).sum(axis=0) for b, w, t in zip(bins, weights, row)) for row in traces])
