"""The two halves of a multigrid level's visit, put together from a backend's simpler kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

from qpat_gpu.backend.base import Array, Shape

RED, BLACK = 1, -1


class Level(NamedTuple):
    shape: Shape
    coarse_shape: Shape
    weights: Array
    shunt: Array
    inverse: Array  # of the diagonal, signed by the node's colour
    sweeps: int


def descend(kernels: Any, level: Level, from_zero: bool, b: Array, x: Array, spare: Array, coarse: Array) -> None:
    """Smooth x, and sum what is left of b into `coarse`."""
    if from_zero:
        kernels.relax_from_zero(level.shape, level.weights, level.inverse, b, x)
    kernels.sweep(level.shape, level.weights, level.inverse, RED, level.sweeps - from_zero, b, x, spare)
    kernels.residual(level.shape, level.weights, level.shunt, b, x, spare)
    kernels.restrict(level.shape, level.coarse_shape, spare, coarse)


def ascend(kernels: Any, level: Level, coarse: Array, b: Array, x: Array, spare: Array) -> None:
    """Add the `coarse` correction to x, and smooth it in the opposite order."""
    kernels.prolong(level.shape, level.coarse_shape, coarse, x)
    kernels.sweep(level.shape, level.weights, level.inverse, BLACK, level.sweeps, b, x, spare)
