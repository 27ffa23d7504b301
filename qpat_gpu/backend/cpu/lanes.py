"""One vector instruction over a few images at once, where the nodes themselves cannot be vectorised.

Neighbouring nodes reach scattered bins, and a processor's gather and scatter are slow. But all images reach the same
bins, so with the images innermost one plain load and store serves them all.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from qpat_gpu.backend.base import Array

LANES = 4
FUSED = ["contract"]


def _shares(builder: Any, early: Any, late: Any) -> Any:
    """LANES times `early`, then LANES times `late`."""
    vector = ir.Constant(ir.VectorType(early.type, 2 * LANES), None)
    for lane in range(2 * LANES):
        vector = builder.insert_element(vector, late if lane >= LANES else early, ir.Constant(ir.IntType(32), lane))
    return vector


def _row(context: Any, builder: Any, kind: Any, array: Any, row: Any, stride: int, length: int) -> Any:
    """A pointer to `length` values, which begin `row` times `stride` values into the array."""
    start = builder.gep(context.make_array(kind)(context, builder, array).data, [builder.mul(row, row.type(stride))])
    return builder.bitcast(start, ir.VectorType(context.get_value_type(kind.dtype), length).as_pointer())


def _adding(source_rows: int) -> Any:
    """(target, into, source, at, early, late) adds to target[into], which has 2 LANES values. Nothing is checked."""

    def typer(_: Any, target: Any, into: Any, source: Any, at: Any, early: Any, late: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
            width, length = target.dtype.bitwidth // 8, source_rows * LANES
            place = _row(context, builder, target, values[0], values[1], 2 * LANES, 2 * LANES)
            read = builder.load(_row(context, builder, source, values[2], values[3], LANES, length), align=width)
            order = ir.Constant(ir.VectorType(ir.IntType(32), 2 * LANES), [k % length for k in range(2 * LANES)])
            product = builder.fmul(
                _shares(builder, *values[4:]), builder.shuffle_vector(read, read, order), flags=FUSED
            )
            builder.store(builder.fadd(builder.load(place, align=width), product, flags=FUSED), place, align=width)

        return types.void(target, types.uint64, source, types.uint64, early, late), emit

    return intrinsic(typer)


share_out = _adding(1)
"""target[into] += (early * source[at], late * source[at])"""
take_in = _adding(2)
"""target[into] += (early * source[at], late * source[at + 1])"""


def _add_pair(_: Any, target: Any, into: Any, source: Any, at: Any) -> Any:
    """target[into] += source[at] for complex arrays, as one vector operation. Nothing is checked."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> None:
        real = target.dtype.underlying_float
        pair, width = ir.VectorType(context.get_value_type(real), 2).as_pointer(), real.bitwidth // 8
        place, read = (
            builder.bitcast(builder.gep(context.make_array(kind)(context, builder, array).data, [index]), pair)
            for kind, array, index in ((target, *values[:2]), (source, *values[2:]))
        )
        builder.store(
            builder.fadd(builder.load(place, align=width), builder.load(read, align=width)), place, align=width
        )

    return types.void(target, types.uint64, source, types.uint64), emit


add_pair: Any = intrinsic(_add_pair)


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """So that no vector straddles two cache lines."""
    spare = np.zeros(int(np.prod(shape)) + 16, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + len(spare) - 16].reshape(shape)


def interleaved(rows: Array) -> Array:
    """(rows, ...) as (groups, ..., LANES), filled up with zeros."""
    out = np.zeros((-(-len(rows) // LANES), *rows.shape[1:], LANES), rows.dtype)
    for index, row in enumerate(rows):
        out[index // LANES, ..., index % LANES] = row
    return out
