"""One pivot of a triangular solve, for many right-hand sides at once.

x is (ranks, SIDES). The pivot's own row stays in registers, which a compiler will not do for a loop over an array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from qpat_gpu.backend.cpu.lanes import FUSED

SIDES = 16
_ROW = ir.VectorType(ir.DoubleType(), SIDES)


class _Pivot:
    """Writes LLVM code for a pivot with `count` members and entries, from the given first ones. Nothing is checked."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        x, members, factor = (
            context.make_array(kind)(context, builder, array).data for kind, array in zip(signature.args, values[:3])
        )
        first_member, first_entry, self._count = values[3:]
        self._builder, self._x = builder, builder.bitcast(x, _ROW.as_pointer())
        self._members, self._entries = builder.gep(members, [first_member]), builder.gep(factor, [first_entry])
        self.own, self.inverse = self._row_and_entry(self._count.type(0))

    def _row_and_entry(self, k: Any) -> tuple[Any, Any]:
        builder = self._builder
        rank = builder.zext(builder.load(builder.gep(self._members, [k])), k.type)
        first = builder.insert_element(_ROW(ir.Undefined), builder.load(builder.gep(self._entries, [k])), k.type(0))
        everywhere = ir.VectorType(ir.IntType(32), SIDES)([0] * SIDES)
        return builder.gep(self._x, [rank]), builder.shuffle_vector(first, first, everywhere)

    @contextmanager
    def each_later(self) -> Iterator[tuple[Any, Any]]:
        """A loop over the front's later members: each one's row of x, and its entry of the factor."""
        with cgutils.for_range(self._builder, self._count, start=self._count.type(1)) as loop:
            yield self._row_and_entry(loop.index)

    def load(self, place: Any) -> Any:
        return self._builder.load(place, align=8)

    def store(self, values: Any, place: Any) -> None:
        self._builder.store(values, place, align=8)

    def take_from(self, place: Any, entry: Any, values: Any) -> None:
        product = self._builder.fmul(entry, values, flags=FUSED)
        self.store(self._builder.fsub(self.load(place), product, flags=FUSED), place)


def _emit_forward(context: Any, builder: Any, signature: Any, values: Any) -> None:
    pivot = _Pivot(context, builder, signature, values)
    own = pivot.load(pivot.own)
    with pivot.each_later() as (row, entry):
        pivot.take_from(row, entry, own)
    pivot.store(builder.fmul(own, pivot.inverse), pivot.own)


def _emit_backward(context: Any, builder: Any, signature: Any, values: Any) -> None:
    pivot = _Pivot(context, builder, signature, values)
    total = cgutils.alloca_once(builder, _ROW)
    pivot.store(pivot.load(pivot.own), total)
    with pivot.each_later() as (row, entry):
        pivot.take_from(total, entry, pivot.load(row))
    pivot.store(pivot.load(total), pivot.own)


def _as_intrinsic(emit: Callable[..., None]) -> Any:
    def typer(_: Any, x: Any, members: Any, factor: Any, first_member: Any, first_entry: Any, count: Any) -> Any:
        return types.void(x, members, factor, types.int64, types.int64, types.int64), emit

    return intrinsic(typer)


forward = _as_intrinsic(_emit_forward)
"""x[later] −= its entry × x[pivot] for each later member, and then x[pivot] ×= the first entry"""
backward = _as_intrinsic(_emit_backward)
"""x[pivot] −= the sum of entry × x[later]"""
