"""Transfers between a grid and the next coarser one on the CPU. Each axis is either halved or kept."""

from __future__ import annotations

from numba import uint64

from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.cpu.jit import Kernel, Part, share


def _as_volumes(fields: Array, shape: Shape) -> Array:
    return fields.reshape(len(fields), shape[0], -1, shape[-1])


@Kernel
def _restrict(part: Part, fine: Array, coarse: Array) -> None:
    columns, n0, n1, n2 = fine.shape
    _, m0, m1, m2 = coarse.shape
    f0, f1 = 1 + (m0 < n0), 1 + (m1 < n1)
    for i in share(m0, part):
        first = f0 * i
        for column in range(columns):
            for j in range(m1):
                target = coarse[column, i, j]
                for k in range(m2):
                    target[k] = 0
                for fine_i in range(first, min(first + f0, n0)):
                    for fine_j in range(f1 * j, min(f1 * j + f1, n1)):
                        source = fine[column, fine_i, fine_j]
                        if m2 == n2:
                            for k in range(m2):
                                target[k] += source[k]
                        else:
                            for k in range(n2 // 2):
                                target[k] += source[uint64(2 * k)] + source[uint64(2 * k + 1)]
                            if n2 % 2:
                                target[m2 - 1] += source[n2 - 1]


@Kernel
def _prolong(part: Part, coarse: Array, fine: Array) -> None:
    columns, n0, n1, n2 = fine.shape
    _, m0, m1, m2 = coarse.shape
    f0, f1 = 1 + (m0 < n0), 1 + (m1 < n1)
    for i in share(n0, part):
        for column in range(columns):
            for j in range(n1):
                source, target = coarse[column, i // f0, j // f1], fine[column, i, j]
                if m2 == n2:
                    for k in range(n2):
                        target[k] += source[k]
                else:
                    for k in range(n2 // 2):
                        value = source[k]
                        target[uint64(2 * k)] += value
                        target[uint64(2 * k + 1)] += value
                    if n2 % 2:
                        target[n2 - 1] += source[m2 - 1]


def restrict(fine_shape: Shape, coarse_shape: Shape, fine: Array, coarse: Array) -> None:
    """Each coarse node becomes the sum of its fine nodes."""
    _restrict[fine.size](_as_volumes(fine, fine_shape), _as_volumes(coarse, coarse_shape))


def prolong(fine_shape: Shape, coarse_shape: Shape, coarse: Array, fine: Array) -> None:
    """Each fine node gains its coarse node's value."""
    _prolong[fine.size](_as_volumes(coarse, coarse_shape), _as_volumes(fine, fine_shape))
