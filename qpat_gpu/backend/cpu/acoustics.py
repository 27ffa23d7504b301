"""The projection of an image onto each detector's bins of travel time, and its exact transpose, on the CPU.

Lengths are in bins. A row of `paths` holds a detector's position and the ten coefficients of a quadratic q, in the
order 1, x, y, z, xx, yy, zz, xy, xz, yz; then a and the vector n of its sensitivity a + n . (direction to the node).
A node at distance r arrives at r + q(node), is shared between the two bins there, and counts that sensitivity over r,
or over sqrt(r) if `long`. Grids have three axes; a 2D grid's first has length 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint32, uint64

from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.cpu.jit import Kernel, Part, inlined, share
from qpat_gpu.backend.cpu.lanes import (
    MOST_LANES,
    TOGETHER,
    Lanes,
    aligned_zeros,
    interleaved,
    lanes_for,
    share_out,
    take_in,
)
from qpat_gpu.backend.cpu.threads import THREADS

VECTOR = 8
# The nodes are taken in tiles, whose values and bins stay in the cache.
TILE_LINES, LONGEST_STRETCH = 16, 128


class Scratch(NamedTuple):
    """Each thread's own row of each but the first."""

    z: Array  # (stretches, nodes): a line, cut into stretches of whole vectors
    at: Array  # (threads, TOGETHER, nodes)
    shares: Array  # likewise; a node's two as one complex number, so that one load fetches both
    sums: Array


def _scratch(steps: Array, count: int, sums: tuple[int, ...]) -> Scratch:
    stretches = -(-count // LONGEST_STRETCH)
    length = VECTOR * -(-count // (VECTOR * stretches))
    z = np.arange(stretches * length, dtype=steps.dtype).reshape(stretches, length) * steps[2]
    rows = (THREADS, TOGETHER, length + 2 * VECTOR)  # a cache line apart
    at, shares = aligned_zeros(rows, np.dtype(np.uint32)), aligned_zeros(rows, np.result_type(z, np.complex64))
    return Scratch(z, at, shares, aligned_zeros((THREADS, *sums), z.dtype))


@inlined
def _trace(
    path: Array, steps: Array, i: int, j: int, z: Array, long: bool, bins: int, offset: int, at: Array, shares: Array
) -> None:
    """For one stretch of nodes: `offset` plus the bin before each arrival, and what that bin and the next receive."""
    real = z.dtype.type
    x, y, depth = real(i) * steps[0], real(j) * steps[1], path[2]
    across = (x - path[0]) * (x - path[0]) + (y - path[1]) * (y - path[1])
    constant = path[3] + x * (path[4] + x * path[7] + y * path[10]) + y * (path[5] + y * path[8])
    linear, square = path[6] + x * path[11] + y * path[12], path[9]
    even, ahead, along = path[13], (x - path[0]) * path[14] + (y - path[1]) * path[15], path[16]
    nearest, last, zero = steps[2], real(bins - 1), real(0)
    # Arrivals are clamped, not chosen: a choice compiles to masked stores, which are slow on AMD's processors.
    latest = last - real(0.5)
    for k in range(uint64(len(z))):
        distance = np.sqrt(across + (z[k] - depth) * (z[k] - depth))
        arrival = distance + constant + z[k] * (linear + z[k] * square)
        clamped = arrival if arrival > zero else zero
        whole = np.int32(clamped if clamped < latest else latest)
        inverse = real(1) / (distance if distance > nearest else nearest)
        weight = (even + (ahead + (z[k] - depth) * along) * inverse) * (np.sqrt(inverse) if long else inverse)
        weight *= real((arrival >= zero) & (arrival < last))
        later = weight * (arrival - real(whole))
        at[k], shares[k] = uint32(whole + offset), complex(weight - later, later)


@Kernel
def _project(
    part: Part,
    shape: Shape,
    paths: Array,
    steps: Array,
    long: bool,
    lanes: Lanes,
    scratch: Scratch,
    image: Array,
    out: Array,
) -> None:
    """`sums` is (TOGETHER × bins, 2, lanes). A node's two shares are summed apart, so that one vector holds both."""
    at, shares, sums = scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    bins, length = out.shape[2], scratch.z.shape[1]
    for group in share(len(paths) // TOGETHER, part):
        sums.fill(0)
        for stretch in range(len(scratch.z)):
            z = scratch.z[stretch]
            for line in range(shape[0] * shape[1]):
                i, j = divmod(line, shape[1])
                for d in range(TOGETHER):
                    _trace(paths[TOGETHER * group + d], steps, i, j, z, long, bins, d * bins, at[d], shares[d])
                first = uint64(line * shape[2] + stretch * length)
                for k in range(uint64(min(length, shape[2] - stretch * length))):
                    share_out(lanes, sums, image, at, shares, first + k, k)
        for d in range(min(TOGETHER, out.shape[1] - TOGETHER * group)):
            own = sums[d * bins :]
            for row in range(len(out)):
                trace = out[row, TOGETHER * group + d]
                trace[0] = own[0, 0, row]
                for k in range(1, bins):
                    trace[uint64(k)] = own[uint64(k), 0, uint64(row)] + own[uint64(k - 1), 1, uint64(row)]


@Kernel
def _backproject(
    part: Part,
    shape: Shape,
    paths: Array,
    steps: Array,
    long: bool,
    lanes: Lanes,
    scratch: Scratch,
    traces: Array,
    bins: int,
    out: Array,
) -> None:
    """`sums` is (a tile's nodes, lanes)."""
    at, shares, sums = scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    lines, length, last_offset = share(shape[0] * shape[1], part), scratch.z.shape[1], len(traces) - bins
    for low in range(lines.start, lines.stop, TILE_LINES):
        tile = range(low, min(low + TILE_LINES, lines.stop))
        for stretch in range(len(scratch.z)):
            z = scratch.z[stretch]
            count = min(length, shape[2] - stretch * length)
            sums.fill(0)
            for group in range(len(paths) // TOGETHER):
                for line in tile:
                    i, j = divmod(line, shape[1])
                    for d in range(TOGETHER):
                        detector = TOGETHER * group + d
                        offset = min(detector * bins, last_offset)
                        _trace(paths[detector], steps, i, j, z, long, bins, offset, at[d], shares[d])
                    first = uint64((line - low) * length)
                    for k in range(uint64(count)):
                        take_in(lanes, traces, sums, at, shares, first + k, k)
            for row in range(len(out)):
                for line in tile:
                    own, target = sums[(line - low) * length :], out[row, line * shape[2] + stretch * length :]
                    for k in range(uint64(count)):
                        target[k] = own[k, uint64(row)]


def _in_whole_groups(paths: Array) -> Array:
    """Filled up with detectors that hear nothing."""
    missing = -len(paths) % TOGETHER
    return np.pad(paths, [(0, missing), (0, 0)]) if missing else paths


def project(shape: Shape, paths: Array, steps: Array, long: bool, images: Array, out: Array) -> None:
    """out (rows, detectors, bins) = the projections of images (rows, nodes)."""
    for first in range(0, len(images), MOST_LANES):
        rows = slice(first, first + MOST_LANES)
        lanes = lanes_for(len(images[rows]))
        scratch = _scratch(steps, shape[2], (TOGETHER * out.shape[2], 2, len(lanes)))
        image = interleaved(images[rows], lanes)
        _project[image.size * len(paths)](shape, _in_whole_groups(paths), steps, long, lanes, scratch, image, out[rows])


def backproject(shape: Shape, paths: Array, steps: Array, long: bool, traces: Array, out: Array) -> None:
    """The transpose of `project`."""
    for first in range(0, len(traces), MOST_LANES):
        rows = slice(first, first + MOST_LANES)
        lanes = lanes_for(len(traces[rows]))
        scratch = _scratch(steps, shape[2], (TILE_LINES * LONGEST_STRETCH, len(lanes)))
        heard = interleaved(traces[rows], lanes), traces.shape[2]
        _backproject[out.size * len(paths)](
            shape, _in_whole_groups(paths), steps, long, lanes, scratch, *heard, out[rows]
        )
