"""The CUDA kernels under the names that both backends share. The CPU's modules say what each computes."""

from __future__ import annotations

from functools import cache, lru_cache
from math import prod
from typing import Any

import numpy as np

from qpat_gpu.backend import cycle
from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.cycle import Level
from qpat_gpu.backend.gpu.launcher import THREADS, Launcher
from qpat_gpu.backend.transport import EXITS, Emitters, Voxels

MOST_BLOCKS = 1024  # enough to fill any card; threads stride over the rest
ONE_BLOCK_NODES = 16384  # up to which a launch costs more than one block's work
LEVEL_FIELDS = 9  # as in small_solve.cu
PHOTONS_PER_LAUNCH = 2**21  # a card that drives a screen ends any launch that takes seconds


def _blocks(field: Array) -> tuple[int, int]:
    return min(-(-field.shape[1] // THREADS), MOST_BLOCKS), len(field)


def _layout(shape: Shape) -> tuple[int, int, int]:
    return prod(shape), prod(shape[1:]), shape[2] if len(shape) == 3 else 0


def _as_volume(shape: Shape) -> Shape:
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


def _sizes(level: Level) -> tuple[int, ...]:
    return *_layout(level.shape), *_as_volume(level.shape), *_as_volume(level.coarse_shape)


class GpuKernels:
    def __init__(self, cupy: Any) -> None:
        self._cupy, self._launch = cupy, Launcher(cupy)
        self._table_of_levels = lru_cache(maxsize=8)(self._uploaded_levels)
        self.elementwise = cache(lambda formula: cupy.ElementwiseKernel(*formula))
        """The kernel of a `fused` function."""

    def _summed(self, name: str, field: Array, arrays: tuple[Array, ...], *sizes: int, out: Array = None) -> Array:
        if field.shape[1] <= ONE_BLOCK_NODES:
            out = self._cupy.empty(len(field)) if out is None else out
            self._launch(name, (1, len(field)), *arrays, out, *sizes)
            return out
        sums = self._cupy.empty(_blocks(field)[::-1])
        self._launch(name, _blocks(field), *arrays, sums, *sizes)
        return sums.sum(axis=1, out=out)

    def apply(self, shape: Shape, weights: Array, shunt: Array, x: Array, out: Array) -> Array:
        return self._summed("apply", x, (weights, shunt, x, out), *_layout(shape))

    def residual(self, shape: Shape, weights: Array, shunt: Array, b: Array, x: Array, out: Array) -> None:
        self._launch("residual", _blocks(x), weights, shunt, b, x, out, *_layout(shape))

    def sweep(
        self, shape: Shape, weights: Array, inverse: Array, colour: int, count: int, b: Array, x: Array, spare: Array
    ) -> None:
        for turn in (colour, -colour) * count:
            self._launch("relax", _blocks(x), weights, inverse, turn, b, x, *_layout(shape))

    def relax_from_zero(self, shape: Shape, weights: Array, inverse: Array, b: Array, out: Array) -> None:
        self._launch("relax_from_zero", _blocks(b), weights, inverse, b, out, *_layout(shape))

    def restrict(self, fine_shape: Shape, coarse_shape: Shape, fine: Array, coarse: Array) -> None:
        self._launch("restrict_sum", _blocks(coarse), fine, coarse, *_as_volume(fine_shape), *_as_volume(coarse_shape))

    def prolong(self, fine_shape: Shape, coarse_shape: Shape, coarse: Array, fine: Array) -> None:
        self._launch("prolong_add", _blocks(fine), coarse, fine, *_as_volume(fine_shape), *_as_volume(coarse_shape))

    def descend(self, level: Level, from_zero: bool, b: Array, x: Array, spare: Array, coarse: Array) -> None:
        if x.shape[1] > ONE_BLOCK_NODES:
            return cycle.descend(self, level, from_zero, b, x, spare, coarse)
        stencil = level.weights, level.shunt, level.inverse, level.sweeps
        return self._launch("descend", (1, len(x)), *stencil, from_zero, b, x, spare, coarse, *_sizes(level))

    def ascend(self, level: Level, coarse: Array, b: Array, x: Array, spare: Array) -> None:
        if x.shape[1] > ONE_BLOCK_NODES:
            return cycle.ascend(self, level, coarse, b, x, spare)
        return self._launch(
            "ascend", (1, len(x)), level.weights, level.inverse, level.sweeps, coarse, b, x, *_sizes(level)
        )

    def _uploaded_levels(self, shapes: tuple[Shape, ...]) -> Array:
        nodes_before = np.cumsum([0, *map(prod, shapes[:-1])])
        return self._cupy.asarray(np.column_stack([list(map(_as_volume, shapes)), nodes_before]).astype(np.int32))

    def solve_small(
        self, shapes: tuple[Shape, ...], weights: Array, shunts: Array, leaks: Array, b: Array, rtol: float, limit: int
    ) -> tuple[Array, Array]:
        """x, and each row's relative residual. Only the GPU has this kernel; see `StackSolver`."""
        rows, empty = prod(b.shape[:-1]), self._cupy.empty
        levels = self._table_of_levels(shapes), len(shapes), len(shapes[0])
        memory = empty((rows, LEVEL_FIELDS, sum(map(prod, shapes))), "float32"), empty((2, *b.shape))
        x, reached = empty(b.shape), empty(rows)
        stencils = weights, shunts, leaks, len(shunts)
        self._launch("solve_small", (1, rows), *levels, *stencils, b, x, *memory, reached, rtol, limit)
        return x, reached

    def quotient(self, top: Array, bottom: Array, scale: Array, residual: Array, target: Array, out: Array) -> Array:
        self._launch("quotient", (1, 1), top, bottom, scale, residual, target, out, len(top))
        return out

    def dot(self, x: Array, y: Array, out: Array = None) -> Array:
        return self._summed("dot", x, (x, y), x.shape[1], out=out)

    def advance(
        self, step: Array, scale: Array, p: Array, q: Array, x: Array, r: Array, copy: Array, out: Array = None
    ) -> Array:
        return self._summed("advance", x, (step, scale, p, q, x, r, copy), x.shape[1], out=out)

    def redirect(self, ratio: Array, z: Array, p: Array) -> None:
        self._launch("redirect", _blocks(p), ratio, z, p, p.shape[1])

    def search(self, constants: tuple[float, ...], candidates: Array, terms: Array, out: Array) -> None:
        blocks = _blocks(terms)[0], 1
        self._launch("search", blocks, candidates, len(candidates), terms, out, terms.shape[1], *constants)

    def project(self, shape: Shape, paths: Array, steps: Array, long: bool, images: Array, out: Array) -> None:
        blocks = _blocks(out.reshape(len(out), -1))
        self._launch("project", blocks, paths, steps, long, images, out, *out.shape[1:], *shape)

    def backproject(self, shape: Shape, paths: Array, steps: Array, long: bool, traces: Array, out: Array) -> None:
        self._launch("backproject", _blocks(out), paths, steps, long, traces, out, *traces.shape[1:], *shape)

    def follow_photons(self, voxels: Voxels, emitters: Emitters, photons: int, seed: int) -> tuple[Array, Array]:
        nodes, wavelengths = voxels.optics.shape[:2]
        tally, escapes = (self._cupy.zeros((rows, wavelengths), "int64") for rows in (nodes, EXITS))
        arrays = voxels.optics, voxels.normals, emitters.table, emitters.ends, tally, escapes
        medium = *voxels.shape, *voxels.flight, voxels.anisotropy, voxels.refractive_index, wavelengths
        for first in range(0, photons, PHOTONS_PER_LAUNCH):
            count = min(PHOTONS_PER_LAUNCH, photons - first)
            blocks = min(-(-count // THREADS), MOST_BLOCKS), 1
            self._launch("follow_photons", blocks, *arrays, *medium, len(emitters.ends), first, count, seed)
        return tally, escapes
