"""One vector instruction over a few images at once, where the nodes themselves cannot be vectorised.

Neighbouring nodes reach scattered bins, and a processor's gather and scatter are slow. But all images reach the same
bins, so with the images innermost one plain load and store serves them all.
"""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qpat_gpu.backend.base import Array

MOST_LANES = 4
FUSED = ["contract"]
Lanes = tuple[int, ...]
"""Only its length counts. That is part of its type, so each number of lanes is compiled on its own."""


def lanes_for(rows: int) -> Lanes:
    return (0,) * (rows if rows <= 2 else MOST_LANES)


def _vector(context: Any, builder: Any, kind: Any, array: Any, row: Any, length: int) -> Any:
    """A pointer to that row of `length` reals. A complex number counts as two."""
    real = context.get_value_type(getattr(kind.dtype, "underlying_float", kind.dtype))
    first = builder.bitcast(context.make_array(kind)(context, builder, array).data, real.as_pointer())
    start = builder.gep(first, [builder.mul(row, row.type(length))])
    return builder.bitcast(start, ir.VectorType(real, length).as_pointer())


def _adding(per_lane: int) -> Any:
    """(lanes, target, into, source, at, shares, k). A row of the target has two values for each lane, and one of the
    source has `per_lane`. Nothing is checked."""

    def typer(_: Any, lanes: Any, target: Any, into: Any, source: Any, at: Any, shares: Any, k: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            width, places = target.dtype.bitwidth // 8, range(2 * len(lanes))

            def spread(pointer: Any, order: list[int]) -> Any:
                read = builder.load(pointer, align=width)
                return builder.shuffle_vector(read, read, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))

            place = _vector(context, builder, target, values[1], values[2], len(places))
            given = _vector(context, builder, source, values[3], values[4], per_lane * len(lanes))
            pair = _vector(context, builder, shares, values[5], values[6], 2)
            factors = spread(given, [n * per_lane // 2 for n in places]), spread(pair, [n % 2 for n in places])
            product = builder.fmul(*factors, flags=FUSED)
            builder.store(builder.fadd(builder.load(place, align=width), product, flags=FUSED), place, align=width)

        return types.void(lanes, target, types.uint64, source, types.uint64, shares, types.uint64), emit

    return intrinsic(typer)


share_out = _adding(1)
"""target[into, lane, :] += source[at, lane] * (shares[k].real, shares[k].imag)"""
take_in = _adding(2)
"""target[into, lane, :] += source[at, lane, :] * (shares[k].real, shares[k].imag)"""


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """So that no vector straddles two cache lines."""
    spare = np.zeros(prod(shape) + 16, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + len(spare) - 16].reshape(shape)


def interleaved(rows: Array, lanes: int, ahead: int) -> Array:
    """(rows, ..., n) as (groups, ..., n, lanes, ahead), filled up with zeros. A value's successors follow it."""
    out = aligned_zeros((-(-len(rows) // lanes), *rows.shape[1:], lanes, ahead), rows.dtype)
    for index, row in enumerate(rows):
        for k in range(ahead):
            out[index // lanes, ..., : rows.shape[-1] - k, index % lanes, k] = row[..., k:]
    return out


def _prefetching(_: Any, array: Any, row: Any, length: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        data, whole = context.make_array(array)(context, builder, values[0]).data, ir.IntType(32)
        address = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [address, whole, whole, whole])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address], kind)
        first = builder.mul(values[1], values[2])
        for offset in (first, builder.add(first, builder.sub(values[2], values[2].type(1)))):
            # To be read, kept in every level of the cache, and data, not code.
            builder.call(function, [builder.bitcast(builder.gep(data, [offset]), address), *map(whole, (0, 3, 1))])

    return types.void(array, types.int64, types.int64), emit


prefetch: Any = intrinsic(_prefetching)
"""(array, row, length): ask memory for the first and the last value in that row, and do not wait for them."""
