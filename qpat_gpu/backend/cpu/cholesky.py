"""A multifrontal LDL' factorisation of the five-point stencil, in nested-dissection order.

A reconstruction factorises one pattern dozens of times and solves with it hundreds of times. SciPy has no sparse
Cholesky and cannot keep a symbolic analysis; this keeps both, and is several times as fast as SuperLU at each.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numba import uint64

from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.cpu.jit import Kernel, Part, inlined, serial, share
from qpat_gpu.backend.cpu.lanes import aligned_empty
from qpat_gpu.backend.cpu.pivots import SIDES, backward, forward
from qpat_gpu.backend.cpu.threads import side_by_side

LEAF_NODES = 12
MANY_ROWS = 5  # right-hand sides, from which they are worth taking together


class Fronts(NamedTuple):
    """The elimination tree in post-order. A front lists its pivots, then the ring of later nodes round its box."""

    order: np.ndarray  # the node at each rank
    rank: np.ndarray
    members: np.ndarray  # ranks, ascending within a front
    starts: np.ndarray
    pivots: np.ndarray
    children: np.ndarray
    entries: int


@lru_cache(maxsize=8)
def _dissect(shape: Shape) -> Fronts:
    index = np.pad(np.arange(shape[0] * shape[1]).reshape(shape), 1, constant_values=-1)
    pivots, fronts, children = [], [], []

    def visit(top: int, bottom: int, left: int, right: int) -> None:
        height, width = bottom - top, right - left
        if height * width <= LEAF_NODES:
            own = index[top:bottom, left:right].ravel()
        elif height >= width:
            middle = (top + bottom) // 2
            visit(top, middle, left, right)
            visit(middle + 1, bottom, left, right)
            own = index[middle, left:right]
        else:
            middle = (left + right) // 2
            visit(top, bottom, left, middle)
            visit(top, bottom, middle + 1, right)
            own = index[top:bottom, middle]
        rows, columns = slice(top, bottom), slice(left, right)
        ring = index[top - 1, columns], index[bottom, columns], index[rows, left - 1], index[rows, right]
        pivots.append(own)
        fronts.append(np.concatenate((own, *ring)))
        children.append(0 if height * width <= LEAF_NODES else 2)

    visit(1, shape[0] + 1, 1, shape[1] + 1)
    order = np.concatenate(pivots)
    rank = np.argsort(order)
    nodes, numbers = np.concatenate(fronts), np.repeat(np.arange(len(fronts)), [len(front) for front in fronts])
    nodes, numbers = nodes[nodes >= 0], numbers[nodes >= 0]
    # One sort orders every front. Its pivots come first, since its ring is eliminated later.
    members = np.sort(numbers * len(rank) + rank[nodes]) % len(rank)
    counts, sizes = np.array([len(own) for own in pivots]), np.bincount(numbers, minlength=len(fronts))
    entries = int(np.sum(counts * sizes - counts * (counts - 1) // 2))
    starts = np.r_[0, np.cumsum(sizes)]
    return Fronts(order, rank, members.astype(np.uint32), starts, counts, np.array(children), entries)


@inlined
def _eliminate(front: Array, size: int, pivots: int, inverse: Array) -> None:
    """Partial LDL' of the upper triangle, row by row, four pivots at a time."""
    for row in range(size):
        done, length, own = min(row, pivots), uint64(size - row), uint64(row * size + row)
        for p in range(0, done - 3, 4):
            a = uint64(p * size + row)
            b, c, d = a + uint64(size), a + uint64(2 * size), a + uint64(3 * size)
            fa, fb = front[a] * inverse[p], front[b] * inverse[p + 1]
            fc, fd = front[c] * inverse[p + 2], front[d] * inverse[p + 3]
            for k in range(length):
                front[own + k] -= fa * front[a + k] + fb * front[b + k] + fc * front[c + k] + fd * front[d + k]
        for p in range(done - done % 4, done):
            a = uint64(p * size + row)
            fa = front[a] * inverse[p]
            for k in range(length):
                front[own + k] -= fa * front[a + k]
        if row < pivots:
            # A node outside the problem has an empty row, and its solution is zero.
            inverse[row] = 1 / front[own] if front[own] != 0 else 0.0


@inlined
def _assemble(
    front: Array, size: int, row: int, node: int, tree: Fronts, place: Array, width: int, weights: Array, shunt: Array
) -> None:
    diagonal = shunt[node]
    for axis in range(2):
        stride = width if axis == 0 else 1
        for link, neighbour in ((node, node + stride), (node - stride, node - stride)):
            if link >= 0 and weights[axis, link] != 0:
                diagonal += weights[axis, link]
                if tree.rank[neighbour] > tree.rank[node]:
                    front[row * size + place[tree.rank[neighbour]]] = -weights[axis, link]
    front[row * size + row] = diagonal


@serial
def _factorise(tree: Fronts, width: int, weights: Array, shunt: Array) -> Array:
    largest = np.diff(tree.starts).max()
    factor, place = np.empty(tree.entries), np.empty(len(shunt), np.int64)
    front, inverse, target = np.empty(largest**2), np.empty(largest), np.empty(largest, np.uint64)
    # Updates wait on a stack for their parent. Their sizes fall geometrically with depth.
    stack, waiting = np.empty(8 * largest**2 + 1024), np.empty(128, np.int64)
    depth = top = filled = 0
    for f in range(len(tree.pivots)):
        start, size, pivots = tree.starts[f], tree.starts[f + 1] - tree.starts[f], tree.pivots[f]
        front[: size * size] = 0
        for k in range(size):
            place[tree.members[start + k]] = k
        for row in range(pivots):
            _assemble(front, size, row, tree.order[tree.members[start + row]], tree, place, width, weights, shunt)
        for _ in range(tree.children[f]):
            depth -= 1
            first = tree.starts[waiting[depth]] + tree.pivots[waiting[depth]]
            ring = tree.starts[waiting[depth] + 1] - first
            for k in range(ring):
                target[k] = place[tree.members[first + k]]
            top -= ring * (ring + 1) // 2
            source = top
            for row in range(ring):
                base = target[row] * uint64(size)
                for k in range(ring - row):
                    front[base + target[uint64(row + k)]] += stack[uint64(source + k)]
                source += ring - row
        _eliminate(front, size, pivots, inverse)
        for row in range(size):
            own = row * size + row
            if row < pivots:
                for k in range(size - row):
                    factor[uint64(filled + k)] = front[uint64(own + k)] * inverse[row]
                factor[filled] = inverse[row]
                filled += size - row
            else:
                for k in range(size - row):
                    stack[uint64(top + k)] = front[uint64(own + k)]
                top += size - row
        waiting[depth] = f
        depth += 1
    return factor


@serial
def _substitute_one(tree: Fronts, factor: Array, b: Array, out: Array) -> None:
    x, local = np.empty(len(b)), np.empty(np.diff(tree.starts).max())
    for k in range(len(b)):
        x[k] = b[uint64(tree.order[k])]
    at = 0
    for f in range(len(tree.pivots)):
        start, size = tree.starts[f], tree.starts[f + 1] - tree.starts[f]
        for k in range(size):
            local[k] = x[tree.members[uint64(start + k)]]
        for row in range(tree.pivots[f]):
            value = local[row]
            for k in range(1, size - row):
                local[uint64(row + k)] -= value * factor[uint64(at + k)]
            local[row] = value * factor[at]
            at += size - row
        for k in range(size):
            x[tree.members[uint64(start + k)]] = local[k]
    for f in range(len(tree.pivots) - 1, -1, -1):
        start, size = tree.starts[f], tree.starts[f + 1] - tree.starts[f]
        for k in range(size):
            local[k] = x[tree.members[uint64(start + k)]]
        for row in range(tree.pivots[f] - 1, -1, -1):
            at -= size - row
            total = 0.0
            for k in range(1, size - row):
                total += factor[uint64(at + k)] * local[uint64(row + k)]
            local[row] -= total
            x[tree.members[start + row]] = local[row]
    for k in range(len(b)):
        out[uint64(tree.order[k])] = x[k]


@partial(Kernel, allocates=True)
def _substitute(part: Part, tree: Fronts, factor: Array, b: Array, out: Array) -> None:
    for column in share(len(b), part):
        _substitute_one(tree, factor, b[column], out[column])


@serial
def _substitute_some(tree: Fronts, factor: Array, b: Array, out: Array, x: Array) -> None:
    """Up to SIDES right-hand sides, innermost in x, so that each entry of the factor is read once for all of them."""
    for node in range(b.shape[1]):
        row = x[uint64(tree.rank[node])]
        for side in range(SIDES):
            row[side] = b[side, uint64(node)] if side < len(b) else 0.0
    at = 0
    for f in range(len(tree.pivots)):
        end = tree.starts[f + 1]
        for pivot in range(tree.starts[f], tree.starts[f] + tree.pivots[f]):
            forward(x, tree.members, factor, pivot, at, end - pivot)
            at += end - pivot
    for f in range(len(tree.pivots) - 1, -1, -1):
        end = tree.starts[f + 1]
        for pivot in range(tree.starts[f] + tree.pivots[f] - 1, tree.starts[f] - 1, -1):
            at -= end - pivot
            backward(x, tree.members, factor, pivot, at, end - pivot)
    for node in range(b.shape[1]):
        row = x[uint64(tree.rank[node])]
        for side in range(len(b)):
            out[side, uint64(node)] = row[side]


def factorise(shape: Shape, weights: Array, shunt: Array) -> Callable[[Array], Array]:
    """Factorise the stencil of a 2D grid. Returns a function that solves for each row of its argument."""
    tree = _dissect(shape)
    factor = _factorise(tree, shape[1], weights, shunt)

    def solve(b: Array) -> Array:
        out, b = np.empty(b.shape), np.ascontiguousarray(b)

        def solve_some(first: int) -> None:
            some = slice(first, first + SIDES)
            _substitute_some(tree, factor, b[some], out[some], aligned_empty((b.shape[1], SIDES), out.dtype))

        if len(b) < MANY_ROWS:
            _substitute[factor.size * (len(b) - 1) // 2](tree, factor, b, out)
        else:
            side_by_side([partial(solve_some, first) for first in range(0, len(b), SIDES)])
        return out

    return solve
