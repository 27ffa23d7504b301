"""The CUDA kernels under the names that both backends share. The CPU's modules say what each computes."""

from __future__ import annotations

from math import prod
from typing import Any

from qpat_gpu.backend.base import Array, Shape
from qpat_gpu.backend.gpu.launcher import THREADS, Launcher

MOST_BLOCKS = 1024  # enough to fill any card; threads stride over the rest
ONE_BLOCK_NODES = 8192


def _blocks(field: Array) -> tuple[int, int]:
    return min(-(-field.shape[1] // THREADS), MOST_BLOCKS), len(field)


def _layout(shape: Shape) -> tuple[int, int, int]:
    return prod(shape), prod(shape[1:]), shape[2] if len(shape) == 3 else 0


def _as_volume(shape: Shape) -> Shape:
    return shape if len(shape) == 3 else (shape[0], 1, shape[1])


class GpuKernels:
    def __init__(self, cupy: Any) -> None:
        self._cupy, self._launch = cupy, Launcher(cupy)

    def _summed(self, name: str, field: Array, arrays: tuple[Array, ...], *sizes: int) -> Array:
        blocks = _blocks(field)
        sums = self._cupy.empty(blocks[::-1])
        self._launch(name, blocks, *arrays, sums, *sizes)
        return sums.sum(axis=1)

    def apply(self, shape: Shape, weights: Array, shunt: Array, x: Array, out: Array) -> Array:
        return self._summed("apply", x, (weights, shunt, x, out), *_layout(shape))

    def residual(self, shape: Shape, weights: Array, shunt: Array, b: Array, x: Array, out: Array) -> None:
        self._launch("residual", _blocks(x), weights, shunt, b, x, out, *_layout(shape))

    def sweep(
        self, shape: Shape, weights: Array, inverse: Array, colour: int, count: int, b: Array, x: Array, spare: Array
    ) -> None:
        if count and prod(shape) <= ONE_BLOCK_NODES:
            self._launch("sweep_in_block", (1, len(x)), weights, inverse, colour, count, b, x, *_layout(shape))
            return
        for turn in (colour, -colour) * count:
            self._launch("relax", _blocks(x), weights, inverse, turn, b, x, *_layout(shape))

    def relax_from_zero(self, shape: Shape, weights: Array, inverse: Array, b: Array, out: Array) -> None:
        self._launch("relax_from_zero", _blocks(b), weights, inverse, b, out, *_layout(shape))

    def restrict(self, fine_shape: Shape, coarse_shape: Shape, fine: Array, coarse: Array) -> None:
        self._launch("restrict_sum", _blocks(coarse), fine, coarse, *_as_volume(fine_shape), *_as_volume(coarse_shape))

    def prolong(self, fine_shape: Shape, coarse_shape: Shape, coarse: Array, fine: Array) -> None:
        self._launch("prolong_add", _blocks(fine), coarse, fine, *_as_volume(fine_shape), *_as_volume(coarse_shape))

    def dot(self, x: Array, y: Array) -> Array:
        return self._summed("dot", x, (x, y), x.shape[1])

    def advance(self, step: Array, scale: Array, p: Array, q: Array, x: Array, r: Array, copy: Array) -> Array:
        return self._summed("advance", x, (step, scale, p, q, x, r, copy), x.shape[1])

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
