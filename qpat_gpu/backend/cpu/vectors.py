"""The fused vector updates of conjugate gradients on the CPU. Sums do not depend on the number of threads."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend.base import Array
from qpat_gpu.backend.cpu.jit import Kernel, Part, share

BLOCK = 4096


@Kernel
def _dot(part: Part, xs: Array, ys: Array, sums: Array) -> None:
    for block in share(len(sums), part):
        low = block * BLOCK
        for column in range(len(xs)):
            x, y, total = xs[column, low : low + BLOCK], ys[column, low : low + BLOCK], 0.0
            for k in range(len(x)):
                total += np.float64(x[k]) * y[k]
            sums[block, column] = total


@Kernel
def _advance(
    part: Part, steps: Array, scales: Array, ps: Array, qs: Array, xs: Array, rs: Array, copies: Array, sums: Array
) -> None:
    for block in share(len(sums), part):
        low = block * BLOCK
        high = low + BLOCK
        for column in range(len(xs)):
            p, q, x = ps[column, low:high], qs[column, low:high], xs[column, low:high]
            r, copy = rs[column, low:high], copies[column, low:high]
            step, scale, total = steps[column], scales[column], 0.0
            for k in range(len(x)):
                x[k] += step * p[k]
                value = r[k] - step * q[k]
                r[k] = value
                copy[k] = scale * value
                total += value * value
            sums[block, column] = total


@Kernel
def _redirect(part: Part, ratios: Array, zs: Array, ps: Array) -> None:
    for block in share(-(-ps.shape[1] // BLOCK), part):
        low = block * BLOCK
        for column in range(len(ps)):
            z, p, ratio = zs[column, low : low + BLOCK], ps[column, low : low + BLOCK], ps.dtype.type(ratios[column])
            for k in range(len(p)):
                p[k] = z[k] + ratio * p[k]


def dot(x: Array, y: Array, out: Array = None) -> Array:
    """x . y per row, summed in double precision."""
    sums = np.empty((-(-x.shape[1] // BLOCK), len(x)))
    _dot[x.size](x, y, sums)
    return sums.sum(axis=0, out=out)


def advance(step: Array, scale: Array, p: Array, q: Array, x: Array, r: Array, copy: Array, out: Array = None) -> Array:
    """x += step p, r -= step q and copy = scale r. Returns r . r per row."""
    sums = np.empty((-(-x.shape[1] // BLOCK), len(x)))
    _advance[x.size](step, scale, p, q, x, r, copy, sums)
    return sums.sum(axis=0, out=out)


def redirect(ratio: Array, z: Array, p: Array) -> None:
    """p = z + ratio p."""
    _redirect[p.size](ratio, z, p)


def quotient(top: Array, bottom: Array, scale: Array, residual: Array, target: Array, out: Array) -> Array:
    """top / (bottom scale) for each row whose residual is still above its target, and zero for the others."""
    return np.divide((residual > target) * top, bottom * scale + 1e-300, out=out)
