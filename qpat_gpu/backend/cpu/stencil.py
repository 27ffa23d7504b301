"""The stencil and its smoother on the CPU.

    (A x)[i] = shunt[i] x[i] + sum over neighbours j of w[i, j] (x[i] - x[j])

Fields are flat. `weights[axis, i]` links node i to the next one along `axis` and is zero on the last layer, so
neighbours may wrap round the array. The loops then need no guard, and they vectorise.
"""

from __future__ import annotations

from functools import lru_cache
from math import prod

import numpy as np
from numba import uint64

from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.cpu.jit import Kernel, Part, inlined, share

RUN_LENGTH = 2048


@lru_cache(maxsize=256)
def _runs(shape: Shape) -> np.ndarray:
    """Rows of (start, length, then the starts behind and ahead along each axis), within which nothing wraps."""
    size = prod(shape)
    strides = [prod(shape[axis + 1 :]) for axis in (0, 1, len(shape) - 1)]
    cuts = np.unique([*range(0, size, RUN_LENGTH), *strides, *(size - stride for stride in strides), size])
    starts = cuts[:-1]
    neighbours = [(starts + sign * stride) % size for stride in strides for sign in (-1, 1)]
    return np.stack([starts, np.diff(cuts), *neighbours], axis=1).astype(np.uint64)


def _layout(shape: Shape, weights: Array) -> tuple[Array, Array, Array, Array]:
    # None for a 2D grid's middle axis compiles that axis out of the loop.
    return _runs(shape), weights[0], weights[1] if len(shape) == 3 else None, weights[-1]


@inlined
def _unpack(run: Array) -> tuple[int, ...]:
    return run[0], run[1], run[2], run[3], run[4], run[5], run[6], run[7]


@inlined
def _outflow(at: Array, k: int, w0: Array, w1: Array, w2: Array, shunt: Array, x: Array) -> float:
    i = at[0] + k
    # Multiplying by the weights' one promotes a single-precision x before the differences are taken.
    centre = w0.dtype.type(1) * x[i]
    total = shunt[i] * centre
    total += w0[at[2] + k] * (centre - x[at[2] + k]) + w0[i] * (centre - x[at[3] + k])
    total += w2[at[6] + k] * (centre - x[at[6] + k]) + w2[i] * (centre - x[at[7] + k])
    if w1 is not None:
        total += w1[at[4] + k] * (centre - x[at[4] + k]) + w1[i] * (centre - x[at[5] + k])
    return total


@inlined
def _value(x: Array, scale: Array, j: int) -> float:
    if scale is None:
        return x[j]
    return x[j] * scale[j]


@inlined
def _inflow(at: Array, k: int, w0: Array, w1: Array, w2: Array, x: Array, scale: Array) -> float:
    i = at[0] + k
    total = w0[at[2] + k] * _value(x, scale, at[2] + k) + w0[i] * _value(x, scale, at[3] + k)
    total += w2[at[6] + k] * _value(x, scale, at[6] + k) + w2[i] * _value(x, scale, at[7] + k)
    if w1 is not None:
        total += w1[at[4] + k] * _value(x, scale, at[4] + k) + w1[i] * _value(x, scale, at[5] + k)
    return total


@Kernel
def _apply(
    part: Part, runs: Array, w0: Array, w1: Array, w2: Array, shunt: Array, xs: Array, outs: Array, energy: Array
) -> None:
    for run in share(len(runs), part):
        at = _unpack(runs[run])
        for column in range(len(xs)):
            x, out, total = xs[column], outs[column], 0.0
            for k in range(uint64(at[1])):
                value = _outflow(at, k, w0, w1, w2, shunt, x)
                out[at[0] + k] = value
                total += value * x[at[0] + k]
            energy[run, column] = total


@Kernel
def _residual(
    part: Part, runs: Array, w0: Array, w1: Array, w2: Array, shunt: Array, bs: Array, xs: Array, outs: Array
) -> None:
    for run in share(len(runs), part):
        at = _unpack(runs[run])
        for column in range(len(xs)):
            b, x, out = bs[column], xs[column], outs[column]
            for k in range(uint64(at[1])):
                out[at[0] + k] = b[at[0] + k] - _outflow(at, k, w0, w1, w2, shunt, x)


@Kernel
def _relax(
    part: Part,
    runs: Array,
    w0: Array,
    w1: Array,
    w2: Array,
    inverse: Array,
    colour: float,
    bs: Array,
    xs: Array,
    outs: Array,
) -> None:
    for run in share(len(runs), part):
        at = _unpack(runs[run])
        for column in range(len(xs)):
            b, x, out = bs[column], xs[column], outs[column]
            for k in range(uint64(at[1])):
                i = at[0] + k
                own, old = colour * inverse[i], x[i]
                new = own * (b[i] + _inflow(at, k, w0, w1, w2, x, None))
                out[i] = old if own < 0 else new


@Kernel
def _relax_from_zero(
    part: Part, runs: Array, w0: Array, w1: Array, w2: Array, inverse: Array, bs: Array, outs: Array
) -> None:
    for run in share(len(runs), part):
        at = _unpack(runs[run])
        for column in range(len(bs)):
            b, out = bs[column], outs[column]
            for k in range(uint64(at[1])):
                i = at[0] + k
                own, alone = inverse[i], b[i]
                coupled = alone + _inflow(at, k, w0, w1, w2, b, inverse)
                out[i] = abs(own) * (coupled if own < 0 else alone)


def apply(shape: Shape, weights: Array, shunt: Array, x: Array, out: Array) -> Array:
    """out = A x for each row of x. Returns x . A x per row."""
    energy = np.empty((len(_runs(shape)), len(x)))
    _apply[x.size](*_layout(shape, weights), shunt, x, out, energy)
    return energy.sum(axis=0)


def residual(shape: Shape, weights: Array, shunt: Array, b: Array, x: Array, out: Array) -> None:
    """out = b - A x."""
    _residual[x.size](*_layout(shape, weights), shunt, b, x, out)


def sweep(
    shape: Shape, weights: Array, inverse: Array, colour: int, count: int, b: Array, x: Array, spare: Array
) -> None:
    """`count` Gauss-Seidel sweeps of x, each over the red (+1) or black (-1) `colour` and then over the other.

    `inverse` is 1 / diagonal, signed by the node's colour. Going through `spare` lets the loops vectorise.
    """
    relax, layout, first = _relax[x.size], _layout(shape, weights), inverse.dtype.type(colour)
    for _ in range(count):
        relax(*layout, inverse, first, b, x, spare)
        relax(*layout, inverse, -first, b, spare, x)


def relax_from_zero(shape: Shape, weights: Array, inverse: Array, b: Array, out: Array) -> None:
    """A red and then a black relaxation from x = 0, in one pass."""
    _relax_from_zero[b.size](*_layout(shape, weights), inverse, b, out)
