"""One vector instruction over a few images at once, where the nodes themselves cannot be vectorised.

Neighbouring nodes reach scattered bins, and a processor's gather and scatter are slow. But all images reach the same
bins, so with the images innermost one plain load and store serves them all.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial, reduce
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.extending import intrinsic

from qpat_gpu.backend.base import Array
from qpat_gpu.backend.cpu.jit import Kernel, Part, share

MOST_LANES = 8
TOGETHER = 4  # detectors that are served by one visit of a node
FUSED = ["contract"]
Lanes = tuple[int, ...]
"""Only its length counts. That is part of its type, so each number of lanes is compiled on its own."""


def lanes_for(rows: int) -> Lanes:
    return (0,) * min(1 << (rows - 1).bit_length(), MOST_LANES)


class _Emitter:
    """Writes the LLVM code of `share_out` or `take_in`, for their arguments. Nothing is checked."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        lanes, *kinds, _, _ = signature.args
        self._builder, self.lanes, (self.node, self._k) = builder, len(lanes), values[-2:]
        self.bins, self.image, self._at, self._shares = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(kinds, values[1:])
        )
        self._real, self._width = context.get_value_type(kinds[0].dtype), kinds[0].dtype.bitwidth // 8
        self._stride = builder.extract_value(context.make_array(kinds[2])(context, builder, values[3]).shape, 1)

    def place(self, array: Any, row: Any, stride: int, length: int) -> Any:
        """Of `length` reals, from row × stride on."""
        first = self._builder.bitcast(array, self._real.as_pointer())
        start = self._builder.gep(first, [self._builder.mul(row, row.type(stride))])
        return self._builder.bitcast(start, ir.VectorType(self._real, length).as_pointer())

    def load(self, place: Any) -> Any:
        return self._builder.load(place, align=self._width)

    def add_to(self, place: Any, vector: Any) -> None:
        self._builder.store(self._builder.fadd(self.load(place), vector, flags=FUSED), place, align=self._width)

    def picked(self, vector: Any, order: Iterable[int]) -> Any:
        numbers = list(order)
        return self._builder.shuffle_vector(
            vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), numbers)
        )

    def arrivals(self) -> Iterator[tuple[Any, Any]]:
        """For each detector: the bin, and its share in all lanes followed by the next bin's."""
        builder = self._builder
        for detector in range(TOGETHER):
            k = builder.add(self._k, builder.mul(self._stride, self._stride.type(detector)))
            pair = self.load(self.place(self._shares, k, 2, 2))
            bin_number = builder.zext(builder.load(builder.gep(self._at, [k])), k.type)
            yield bin_number, self.picked(pair, [0] * self.lanes + [1] * self.lanes)


def _emit_share_out(context: Any, builder: Any, signature: Any, values: Any) -> None:
    code = _Emitter(context, builder, signature, values)
    lanes = code.lanes
    twice = code.picked(code.load(code.place(code.image, code.node, lanes, lanes)), 2 * [*range(lanes)])
    for bin_number, shares in code.arrivals():
        code.add_to(code.place(code.bins, bin_number, 2 * lanes, 2 * lanes), builder.fmul(twice, shares, flags=FUSED))


def _emit_take_in(context: Any, builder: Any, signature: Any, values: Any) -> None:
    code = _Emitter(context, builder, signature, values)
    lanes, add = code.lanes, partial(builder.fadd, flags=FUSED)
    products = [
        builder.fmul(code.load(code.place(code.bins, bin_number, lanes, 2 * lanes)), shares, flags=FUSED)
        for bin_number, shares in code.arrivals()
    ]
    total = reduce(add, products)
    of_both_bins = add(code.picked(total, range(lanes)), code.picked(total, range(lanes, 2 * lanes)))
    code.add_to(code.place(code.image, code.node, lanes, lanes), of_both_bins)


def _as_intrinsic(emit: Any) -> Any:
    def typer(_: Any, lanes: Any, bins: Any, image: Any, at: Any, shares: Any, node: Any, k: Any) -> Any:
        return types.void(lanes, bins, image, at, shares, types.uint64, types.uint64), emit

    return intrinsic(typer)


share_out = _as_intrinsic(_emit_share_out)
"""For each detector d:  bins[at[d, k], :, lane] += image[node, lane] × (shares[d, k].real, shares[d, k].imag)"""
take_in = _as_intrinsic(_emit_take_in)
"""image[node, lane] += shares[d, k].real × bins[at[d, k], lane] + shares[d, k].imag × bins[at[d, k] + 1, lane]"""


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """So that no vector straddles two cache lines."""
    spare = allocate(prod(shape) + 16, dtype)
    start = -spare.ctypes.data % 64 // spare.itemsize
    return spare[start : start + len(spare) - 16].reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


@Kernel
def _interleave(part: Part, lanes: Lanes, rows: Array, out: Array) -> None:
    for place in share(rows.shape[1], part):
        for lane in range(len(lanes)):
            out[uint64(place), lane] = rows[lane, uint64(place)] if lane < len(rows) else 0


def interleaved(rows: Array, lanes: Lanes) -> Array:
    """(rows, ...) as (values, lanes), filled up with zeros."""
    if len(lanes) == 1:
        return np.ascontiguousarray(rows).reshape(-1, 1)
    out = aligned_empty((rows[0].size, len(lanes)), rows.dtype)
    _interleave[out.size // 4](lanes, rows.reshape(len(rows), -1), out)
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
