"""What each kernel computes, in plain NumPy and double precision, on unflattened fields of shape (rows, *grid)."""

from __future__ import annotations

import numpy as np

from qpat_gpu.tissue.sqh.hamiltonian import Constants, hamiltonian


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


def lowest_hamiltonian(c: Constants, candidates: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Costs are compared, not places: rounding may settle a near tie either way."""
    absorption = np.vstack([terms[3], np.broadcast_to(candidates[:, None], (len(candidates), terms.shape[1]))])
    vertex = (c.prior_weight * c.prior_product / absorption - terms[2] + 2 * c.penalty * terms[4]) / (
        c.prior_weight + 2 * c.penalty
    )
    return hamiltonian(c, terms, absorption, vertex.clip(c.lowest_diffusion, c.highest_diffusion)).min(axis=0)
