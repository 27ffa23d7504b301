"""A symmetric multigrid cycle in single precision, for use as a preconditioner.

Coarse nodes are blocks of two fine nodes a side, so every level keeps the five- or seven-point stencil and any grid
size, mask and coefficient is handled by the same four kernels. Red-black Gauss-Seidel smooths.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from qpat_gpu.backend import Array, array_module, backend_of
from qpat_gpu.backend.base import Shape
from qpat_gpu.backend.cycle import Level
from qpat_gpu.backend.fusion import fused
from qpat_gpu.solvers.lattice import Lattice, Stencil

# An axis is halved only if its spacing is near the finest: a point smoother does not smooth along weak links.
ANISOTROPY_LIMIT = 1.45
# Levels this much smaller than the grid are cheap. Visiting each twice keeps the iteration count from growing with
# the grid or the contrast. Levels too small to repay their calls get more sweeps instead.
REVISIT_RATIO = 6
SWEEPS = {2: 2, 3: 1}  # by the number of axes
SWEEPS_OF_SMALL_LEVELS = 3


def _coarser_lattice(lattice: Lattice) -> Lattice:
    finest = min(h for n, h in zip(lattice.shape, lattice.spacing) if n > 1)
    factors = [1 + (n > 1 and h <= ANISOTROPY_LIMIT * finest) for n, h in zip(lattice.shape, lattice.spacing)]
    return Lattice(
        tuple(-(-n // factor) for n, factor in zip(lattice.shape, factors)),
        tuple(h * factor for h, factor in zip(lattice.spacing, factors)),
    )


@lru_cache(maxsize=64)
def shapes_of_levels(lattice: Lattice) -> tuple[Shape, ...]:
    """From the lattice's own down to one node."""
    return (lattice.shape, *(shapes_of_levels(_coarser_lattice(lattice)) if lattice.size > 1 else ()))


def _coarsen(fine: Stencil) -> Stencil:
    backend, lattice, coarse = backend_of(fine.shunt), fine.lattice, _coarser_lattice(fine.lattice)
    xp = backend.xp

    def block_sums(field: Array) -> Array:
        out = xp.empty((1, coarse.size), field.dtype)
        backend.kernels.restrict(lattice.shape, coarse.shape, field.reshape(1, -1), out)
        return out[0]

    weights = xp.empty((lattice.ndim, coarse.size), fine.weights.dtype)
    for axis, layers in enumerate(lattice.shape):
        crossing = fine.weights[axis]
        if coarse.shape[axis] < layers:
            # Only every second face leaves its block, and it now spans twice the distance.
            crossing = lattice.unflatten(crossing * 0.5)
            crossing[(slice(None),) * axis + (slice(None, None, 2),)] = 0
        weights[axis] = block_sums(crossing)
    if fine.leak is None:
        return Stencil(coarse, weights, block_sums(fine.shunt))
    # A block's centre lies half a link further from the boundary than its outer node does.
    link = fine.diagonal()
    link -= fine.shunt
    link *= 2 / (2 * lattice.ndim - 1)
    link += fine.leak * 0.25 + 1e-30
    leak = block_sums(fine.leak * (link / (link + fine.leak)))
    return Stencil(coarse, weights, block_sums(xp.maximum(fine.shunt - fine.leak, 0)) + leak, leak)


@fused
def _inverse_or_zero(diagonal: Array) -> Array:
    return (diagonal > 0) / np.maximum(diagonal, 1e-30)


def _signed_inverse(stencil: Stencil) -> Array:
    """1 / diagonal, positive on red nodes, negative on black ones and zero outside the problem."""
    xp, lattice = array_module(stencil.shunt), stencil.lattice
    inverse = lattice.unflatten(_inverse_or_zero(stencil.diagonal()))
    for axis in range(lattice.ndim):
        odd = inverse[(slice(None),) * axis + (slice(1, None, 2),)]
        xp.negative(odd, out=odd)
    return inverse.reshape(-1)


def _dense_inverse(stencil: Stencil) -> Array:
    xp = array_module(stencil.shunt)
    exact = Stencil(stencil.lattice, stencil.weights.astype(xp.float64), stencil.shunt.astype(xp.float64))
    diagonal = exact.diagonal()
    matrix = exact(xp.eye(len(diagonal))) + xp.diag(xp.where(diagonal > 0, 1e-12 * diagonal, 1.0))
    return (xp.linalg.inv(matrix) * (diagonal > 0)).astype(xp.float32)


class Multigrid:
    """Set up once, then call on any batch of residuals."""

    def __init__(self, stencil: Stencil) -> None:
        self._backend = backend_of(stencil.shunt)
        single = self._backend.xp.float32
        leak = None if stencil.leak is None else stencil.leak.astype(single, copy=False)
        current = Stencil(stencil.lattice, stencil.weights.astype(single), stencil.shunt.astype(single), leak)
        self._levels: list[Level] = []
        self._twice, self._lattices = [], [current.lattice]
        while not self._levels or current.lattice.size > self._backend.coarsest_nodes:
            lattice, coarse = current.lattice, _coarsen(current)
            cheap, small = (
                lattice.size * REVISIT_RATIO < stencil.lattice.size,
                lattice.size <= self._backend.revisited_nodes,
            )
            sweeps = SWEEPS_OF_SMALL_LEVELS if small else SWEEPS[lattice.ndim]
            self._levels.append(
                Level(
                    lattice.shape,
                    coarse.lattice.shape,
                    current.weights,
                    current.shunt,
                    _signed_inverse(current),
                    sweeps,
                )
            )
            self._twice.append(cheap and not small)
            self._lattices.append(coarse.lattice)
            current = coarse
        self._coarsest_inverse = _dense_inverse(current)
        self._work: list[Array] = []

    def __call__(self, residual: Array) -> Array:
        """An approximation to A⁻¹ residual, in a buffer that the next call overwrites."""
        xp = self._backend.xp
        if not self._work or self._work[0].shape[1] != len(residual):
            self._work = [
                xp.empty((3 if depth else 2, len(residual), lattice.size), xp.float32)
                for depth, lattice in enumerate(self._lattices)
            ]
        return self._cycle(0, residual)

    def _cycle(self, depth: int, b: Array, again: bool = False) -> Array:
        if depth == len(self._levels):
            return b @ self._coarsest_inverse
        kernels, level = self._backend.kernels, self._levels[depth]
        x, spare, coarse_b = self._work[depth][0], self._work[depth][1], self._work[depth + 1][2]
        kernels.descend(level, not again, b, x, spare, coarse_b)
        kernels.ascend(level, self._cycle(depth + 1, coarse_b), b, x, spare)
        return self._cycle(depth, b, again=True) if self._twice[depth] and not again else x
