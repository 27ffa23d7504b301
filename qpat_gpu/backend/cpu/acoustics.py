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
from qpat_gpu.backend.cpu.lanes import LANES, add_pair, aligned_zeros, interleaved, share_out, take_in
from qpat_gpu.backend.cpu.threads import THREADS

BLOCK = 16  # lines that stay in the cache while every detector is read


@inlined
def _trace(
    path: Array, steps: Array, i: int, j: int, long: bool, bins: int, z: Array, at: Array, shares: Array
) -> None:
    """For one line of nodes: the bin before each arrival, and what that bin and the next receive."""
    real = z.dtype.type
    x, y, depth = real(i) * steps[0], real(j) * steps[1], path[2]
    across = (x - path[0]) * (x - path[0]) + (y - path[1]) * (y - path[1])
    constant = path[3] + x * (path[4] + x * path[7] + y * path[10]) + y * (path[5] + y * path[8])
    linear, square = path[6] + x * path[11] + y * path[12], path[9]
    nearest, last, zero, count = steps[2], real(bins - 1), real(0), uint64(len(z))
    for k in range(count):
        distance = np.sqrt(across + (z[k] - depth) * (z[k] - depth))
        arrival = distance + constant + z[k] * (linear + z[k] * square)
        heard = (arrival >= zero) & (arrival < last)
        arrival = arrival if heard else zero
        whole = np.int32(arrival)
        at[k] = uint32(whole)
        shares[k] = (distance if distance > nearest else nearest) if heard else real(np.inf)
        shares[count + k] = arrival - real(whole)
    even, ahead, along = path[13], (x - path[0]) * path[14] + (y - path[1]) * path[15], path[16]
    for k in range(count):
        inverse = real(1) / shares[k]
        weight = (even + (ahead + (z[k] - depth) * along) * inverse) * (np.sqrt(inverse) if long else inverse)
        later = weight * shares[count + k]
        shares[k], shares[count + k] = weight - later, later


class Scratch(NamedTuple):
    """Each thread's own row of each."""

    z: Array
    at: Array
    shares: Array
    sums: Array  # a node's two shares are summed apart, so that one vector holds both


def _scratch(steps: Array, count: int, groups: int, sums: int) -> Scratch:
    width, z = count + 32, np.arange(count, dtype=steps.dtype) * steps[2]
    at, shares = np.empty((THREADS, width), np.uint32), np.empty((THREADS, 2 * width), steps.dtype)
    return Scratch(z, at, shares, aligned_zeros((THREADS, groups, sums, 2 * LANES), steps.dtype))


@Kernel
def _project(
    part: Part, shape: Shape, paths: Array, steps: Array, long: bool, scratch: Scratch, images: Array, out: Array
) -> None:
    z, at, shares, sums = scratch.z, scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    bins, count = out.shape[2], uint64(shape[2])
    for detector in share(len(paths), part):
        sums.fill(0)
        for line in range(shape[0] * shape[1]):
            _trace(paths[detector], steps, line // shape[1], line % shape[1], long, bins, z, at, shares)
            first = uint64(line) * count
            for group in range(len(images)):
                values, total = images[group], sums[group]
                for k in range(count):
                    share_out(total, uint64(at[k]), values, first + k, shares[k], shares[count + k])
        for row in range(len(out)):
            total, lane = sums[row // LANES], row % LANES
            out[row, detector, 0] = total[0, lane]
            for k in range(1, bins):
                out[row, detector, k] = total[k, lane] + total[k - 1, LANES + lane]


@Kernel
def _backproject(
    part: Part, shape: Shape, paths: Array, steps: Array, long: bool, scratch: Scratch, traces: Array, out: Array
) -> None:
    z, at, shares, sums = scratch.z, scratch.at[part[0]], scratch.shares[part[0]], scratch.sums[part[0]]
    lines, count = shape[0] * shape[1], uint64(shape[2])
    for block in share(-(-lines // BLOCK), part):
        sums.fill(0)
        low, high = block * BLOCK, min(block * BLOCK + BLOCK, lines)
        for detector in range(len(paths)):
            for line in range(low, high):
                _trace(paths[detector], steps, line // shape[1], line % shape[1], long, traces.shape[2], z, at, shares)
                first = uint64(line - low) * count
                for group in range(len(traces)):
                    trace, total = traces[group, detector], sums[group]
                    for k in range(count):
                        take_in(total, first + k, trace, uint64(at[k]), shares[k], shares[count + k])
        for row in range(len(out)):
            total, lane = sums[row // LANES], row % LANES
            for k in range((high - low) * shape[2]):
                out[row, low * shape[2] + k] = total[k, lane] + total[k, LANES + lane]


@Kernel
def _project_one(
    part: Part,
    shape: Shape,
    paths: Array,
    steps: Array,
    long: bool,
    scratch: Scratch,
    pairs: Array,
    image: Array,
    out: Array,
) -> None:
    """For a single image, whose lanes would be empty. A node's two shares travel as one complex number."""
    z, at, shares, count = scratch.z, scratch.at[part[0]], scratch.shares[part[0]], uint64(shape[2])
    bins = out.shape[1]
    sums, sent = pairs[part[0], :bins], pairs[part[0], bins:]
    for detector in share(len(paths), part):
        sums.fill(0)
        for line in range(shape[0] * shape[1]):
            _trace(paths[detector], steps, line // shape[1], line % shape[1], long, bins, z, at, shares)
            first = uint64(line) * count
            for k in range(count):
                sent[k] = complex(shares[k] * image[first + k], shares[count + k] * image[first + k])
            for k in range(count):
                add_pair(sums, uint64(at[k]), sent, k)
        out[detector, 0] = sums[0].real
        for k in range(1, bins):
            out[detector, k] = sums[k].real + sums[k - 1].imag


@Kernel
def _backproject_one(
    part: Part,
    shape: Shape,
    paths: Array,
    steps: Array,
    long: bool,
    scratch: Scratch,
    pairs: Array,
    traces: Array,
    out: Array,
) -> None:
    """`traces` holds each bin with the next as one complex number, so that one load fetches both."""
    z, at, shares, count = scratch.z, scratch.at[part[0]], scratch.shares[part[0]], uint64(shape[2])
    fetched, lines = pairs[part[0]], share(shape[0] * shape[1], part)
    for low in range(lines.start, lines.stop, BLOCK):
        for detector in range(len(paths)):
            trace = traces[detector]
            for line in range(low, min(low + BLOCK, lines.stop)):
                _trace(paths[detector], steps, line // shape[1], line % shape[1], long, len(trace), z, at, shares)
                first = uint64(line) * count
                for k in range(count):
                    fetched[k] = trace[at[k]]
                for k in range(count):
                    out[first + k] += fetched[k].real * shares[k] + fetched[k].imag * shares[count + k]


def _pairs(like: Array, count: int) -> Array:
    return np.empty((THREADS, count + 32), np.result_type(like, np.complex64))


def project(shape: Shape, paths: Array, steps: Array, long: bool, images: Array, out: Array) -> None:
    """out (rows, detectors, bins) = the projections of images (rows, nodes)."""
    if len(images) == 1:
        work = _scratch(steps, shape[2], 0, 0), _pairs(steps, out.shape[2] + shape[2])
        _project_one[images.size * len(paths)](shape, paths, steps, long, *work, images[0], out[0])
    else:
        groups = interleaved(images)
        scratch = _scratch(steps, shape[2], len(groups), out.shape[2])
        _project[images.size * len(paths)](shape, paths, steps, long, scratch, groups, out)


def backproject(shape: Shape, paths: Array, steps: Array, long: bool, traces: Array, out: Array) -> None:
    """The transpose of `project`."""
    if len(traces) == 1:
        out.fill(0)
        work = _scratch(steps, shape[2], 0, 0), _pairs(steps, shape[2]), traces[0] + 1j * np.roll(traces[0], -1, axis=1)
        _backproject_one[out.size * len(paths)](shape, paths, steps, long, *work, out[0])
    else:
        groups = interleaved(traces)
        scratch = _scratch(steps, shape[2], len(groups), BLOCK * shape[2])
        _backproject[out.size * len(paths)](shape, paths, steps, long, scratch, groups, out)
