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
from qpat_gpu.backend.cpu.lanes import Lanes, aligned_zeros, interleaved, lanes_for, share_out, take_in
from qpat_gpu.backend.cpu.threads import THREADS

VECTOR = 8
BLOCK = 16  # lines that stay in the cache while every detector is read


class Scratch(NamedTuple):
    """Each thread's own row of each but the first."""

    z: Array
    at: Array
    shares: Array  # a node's two as one complex number, so that one load fetches both
    sums: Array  # a node's two shares are summed apart, so that one vector holds both


def _scratch(steps: Array, count: int, sums: tuple[int, ...]) -> Scratch:
    # Lines are traced in whole vectors, and the threads' rows lie a cache line apart.
    z = np.arange(count + -count % VECTOR, dtype=steps.dtype) * steps[2]
    rows = (THREADS, len(z) + 32)
    at, shares = aligned_zeros(rows, np.dtype(np.uint32)), aligned_zeros(rows, np.result_type(z, np.complex64))
    return Scratch(z, at, shares, aligned_zeros((THREADS, *sums, 2), z.dtype))


@inlined
def _trace(path: Array, steps: Array, i: int, j: int, long: bool, bins: int, scratch: Scratch, thread: int) -> None:
    """For one line of nodes: the bin before each arrival, and what that bin and the next receive."""
    z, at, shares = scratch.z, scratch.at[thread], scratch.shares[thread]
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
        at[k], shares[k] = uint32(whole), complex(weight - later, later)


@Kernel
def _project(
    part: Part,
    shape: Shape,
    paths: Array,
    steps: Array,
    long: bool,
    lanes: Lanes,
    scratch: Scratch,
    images: Array,
    out: Array,
) -> None:
    at, shares, sums = scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    bins, count = out.shape[2], uint64(shape[2])
    for detector in share(len(paths), part):
        sums.fill(0)
        for line in range(shape[0] * shape[1]):
            _trace(paths[detector], steps, line // shape[1], line % shape[1], long, bins, scratch, part[0])
            first = uint64(line) * count
            for group in range(len(images)):
                values, total = images[group], sums[group]
                for k in range(count):
                    share_out(lanes, total, uint64(at[k]), values, first + k, shares, k)
        for row in range(len(out)):
            total, lane = sums[row // len(lanes)], row % len(lanes)
            out[row, detector, 0] = total[0, lane, 0]
            for k in range(1, bins):
                out[row, detector, k] = total[k, lane, 0] + total[k - 1, lane, 1]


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
    out: Array,
) -> None:
    at, shares, sums = scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    lines, bins, count = share(shape[0] * shape[1], part), traces.shape[2], uint64(shape[2])
    for low in range(lines.start, lines.stop, BLOCK):
        sums.fill(0)
        high = min(low + BLOCK, lines.stop)
        for detector in range(len(paths)):
            for line in range(low, high):
                _trace(paths[detector], steps, line // shape[1], line % shape[1], long, bins, scratch, part[0])
                first = uint64(line - low) * count
                for group in range(len(traces)):
                    trace, total = traces[group, detector], sums[group]
                    for k in range(count):
                        take_in(lanes, total, first + k, trace, uint64(at[k]), shares, k)
        for row in range(len(out)):
            total, lane = sums[row // len(lanes)], row % len(lanes)
            for k in range((high - low) * shape[2]):
                out[row, low * shape[2] + k] = total[k, lane, 0] + total[k, lane, 1]


def project(shape: Shape, paths: Array, steps: Array, long: bool, images: Array, out: Array) -> None:
    """out (rows, detectors, bins) = the projections of images (rows, nodes)."""
    lanes = lanes_for(len(images))
    groups = interleaved(images, len(lanes), 1)
    scratch = _scratch(steps, shape[2], (len(groups), out.shape[2], len(lanes)))
    _project[images.size * len(paths)](shape, paths, steps, long, lanes, scratch, groups, out)


def backproject(shape: Shape, paths: Array, steps: Array, long: bool, traces: Array, out: Array) -> None:
    """The transpose of `project`."""
    lanes = lanes_for(len(traces))
    groups = interleaved(traces, len(lanes), 2)
    scratch = _scratch(steps, shape[2], (len(groups), BLOCK * shape[2], len(lanes)))
    _backproject[out.size * len(paths)](shape, paths, steps, long, lanes, scratch, groups, out)
