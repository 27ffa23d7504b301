"""Run each of a backend's kernels on random input, and measure its distance from the reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.backend.cycle import Level
from qpat_gpu.selfcheck import reference
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue.sqh.costs import PaperCost
from qpat_gpu.tissue.sqh.hamiltonian import hamiltonian

TOLERANCES = {"float32": 2e-5, "float64": 1e-12}
KERNELS = (
    "apply",
    "residual",
    "relax_from_zero",
    "sweep",
    "restrict",
    "prolong",
    "descend",
    "ascend",
    "quotient",
    "dot",
    "advance",
    "redirect",
    "search",
    "project",
    "backproject",
)


def _distance(found: Array, expected: np.ndarray) -> float:
    error = np.abs(to_host(found).reshape(expected.shape) - expected).max() / np.abs(expected).max()
    return float(error) if np.isfinite(error) else np.inf


class KernelTrial:
    """One random stencil with holes in it. Each method named after a kernel returns that kernel's relative error."""

    def __init__(self, backend: Backend, shape: tuple[int, ...], dtype: str, rows: int = 2, seed: int = 0) -> None:
        self._backend, self._kernels, self._shape, self._dtype = backend, backend.kernels, shape, dtype
        self._rng, self._rows, lattice = np.random.default_rng(seed), rows, Lattice(shape, (1.0,) * len(shape))
        inside = self._rng.random(lattice.size) > 0.15
        inside[0] = True
        self._weights = self._random(len(shape), *shape) * lattice.unflatten(lattice.links(inside))
        self._shunt = self._random(*shape) * inside.reshape(shape)
        diagonal, colour = reference.diagonal(self._weights, self._shunt), (-1) ** np.indices(shape).sum(axis=0)
        self._inverse = (colour * (diagonal > 0) / (diagonal + 1e-30)).astype(dtype).astype(float)
        self._x, self._b = self._random(rows, *shape), self._random(rows, *shape)
        self._coarse = tuple(n if axis == seed % 4 else (n + 1) // 2 for axis, n in enumerate(shape))
        self.run: Callable[[], Any] = lambda: None
        """Repeats the last kernel's call, for timing."""

    def _random(self, *shape: int) -> np.ndarray:
        return self._rng.uniform(0.1, 1, shape).astype(self._dtype).astype(float)

    def _upload(self, *fields: np.ndarray) -> list[Array]:
        flat = [field.reshape(*field.shape[: field.ndim - len(self._shape)], -1) for field in fields]
        return [self._backend.xp.asarray(field.astype(self._dtype)) for field in flat]

    def _call(self, name: str, *arguments: Any) -> Any:
        self.run = lambda: getattr(self._kernels, name)(*arguments)
        return self.run()

    def _row_sums(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._rows, -1).sum(axis=1)

    def apply(self) -> float:
        *inputs, out = self._upload(self._weights, self._shunt, self._x, self._b)
        energy, expected = (
            self._call("apply", self._shape, *inputs, out),
            reference.apply(self._weights, self._shunt, self._x),
        )
        return max(_distance(out, expected), _distance(energy, self._row_sums(expected * self._x)))

    def residual(self) -> float:
        *inputs, out = self._upload(self._weights, self._shunt, self._b, self._x, self._x)
        self._call("residual", self._shape, *inputs, out)
        return _distance(out, self._b - reference.apply(self._weights, self._shunt, self._x))

    def relax_from_zero(self) -> float:
        *inputs, out = self._upload(self._weights, self._inverse, self._b, self._x)
        self._call("relax_from_zero", self._shape, *inputs, out)
        return _distance(out, reference.sweep(self._weights, self._inverse, 1, 1, self._b, 0 * self._x))

    def sweep(self) -> float:
        weights, inverse, b, x, spare = self._upload(self._weights, self._inverse, self._b, self._x, self._x)
        self._call("sweep", self._shape, weights, inverse, -1, 2, b, x, spare)
        return _distance(x, reference.sweep(self._weights, self._inverse, -1, 2, self._b, self._x))

    def restrict(self) -> float:
        fine, coarse = self._upload(self._x, self._random(self._rows, *self._coarse))
        self._call("restrict", self._shape, self._coarse, fine, coarse)
        return _distance(coarse, reference.restrict(self._x, self._coarse))

    def prolong(self) -> float:
        values = self._random(self._rows, *self._coarse)
        coarse, fine = self._upload(values, self._x)
        self._call("prolong", self._shape, self._coarse, coarse, fine)
        return _distance(fine, self._x + reference.prolong(values, self._shape))

    def _level(self) -> Level:
        weights, shunt, inverse = self._upload(self._weights, self._shunt, self._inverse)
        return Level(self._shape, self._coarse, weights, shunt, inverse, 2)

    def descend(self) -> float:
        from_zero, arrays = (
            self._rows % 2 == 0,
            self._upload(self._b, self._x, self._x, self._random(self._rows, *self._coarse)),
        )
        self._call("descend", self._level(), from_zero, *arrays)
        x = reference.sweep(self._weights, self._inverse, 1, 2, self._b, self._x * (not from_zero))
        left = reference.restrict(self._b - reference.apply(self._weights, self._shunt, x), self._coarse)
        # The residual is a small difference, so its error is measured against b.
        return max(_distance(arrays[1], x), _distance(arrays[3] + 8, left + 8))

    def ascend(self) -> float:
        values = self._random(self._rows, *self._coarse)
        self._call("ascend", self._level(), *(arrays := self._upload(values, self._b, self._x, self._x)))
        start = self._x + reference.prolong(values, self._shape)
        return _distance(arrays[2], reference.sweep(self._weights, self._inverse, -1, 2, self._b, start))

    def quotient(self) -> float:
        top, bottom, scale, residual, target, _ = values = self._random(6, 40)
        return _distance(
            self._call("quotient", *self._backend.xp.asarray(values)), (residual > target) * top / bottom / scale
        )

    def dot(self) -> float:
        return _distance(self._call("dot", *self._upload(self._x, self._b)), self._row_sums(self._x * self._b))

    def advance(self) -> float:
        factors, p, q = self._random(2, self._rows), self._random(*self._x.shape), self._random(*self._x.shape)
        step, scale = factors.reshape(2, -1, *[1] * len(self._shape))
        arrays, r = self._upload(p, q, self._x, self._b, self._b), self._b - step * q
        sums = self._call("advance", *self._backend.xp.asarray(factors), *arrays)
        return max(map(_distance, [*arrays[2:], sums], [self._x + step * p, r, scale * r, self._row_sums(r * r)]))

    def redirect(self) -> float:
        ratio, (z, p) = self._random(self._rows), self._upload(self._b, self._x)
        self._call("redirect", self._backend.xp.asarray(ratio), z, p)
        return _distance(p, self._b + ratio.reshape(-1, *[1] * len(self._shape)) * self._x)

    def _listening(self) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """Three detectors, one inside the grid, whose bins miss some nodes: the kernels' arguments, and the paths."""
        shape, bins = (1, *self._shape)[-3:], 24
        steps = (self._random(3) * 8 / np.array(shape)).astype(self._dtype)
        scales = np.r_[12, 12, 12, 4, [0.2] * 3, [0.02] * 6, [2] * 4]
        paths = ((self._random(3, 17) - 0.5) * scales).astype(self._dtype)
        paths[0, :3], paths[:, 3] = steps * shape / 2.3, paths[:, 3] + [5.5, 6.5, 9.5]
        long = self._rows % 2 == 1
        places, weights = reference.arrivals(shape, paths.astype(float), steps.astype(float), long, bins)
        return [shape, *map(self._backend.xp.asarray, (paths, steps)), long], places, weights

    def project(self) -> float:
        arguments, bins, weights = self._listening()
        out = self._backend.xp.empty((self._rows, 3, 24), self._dtype)
        self._call("project", *arguments, *self._upload(self._x), out)
        return _distance(out, reference.project(bins, weights, self._x.reshape(self._rows, -1), 24))

    def backproject(self) -> float:
        arguments, bins, weights = self._listening()
        traces, (out,) = self._random(self._rows, 3, 24), self._upload(self._x)
        self._call("backproject", *arguments, self._backend.xp.asarray(traces.astype(self._dtype)), out)
        return _distance(out, reference.backproject(bins, weights, traces))

    def search(self) -> float:
        cost, penalty, bounds = PaperCost(0.3, 0.01, 0.05, 2.0, 0.1), 0.5, (0.2, 0.8)
        constants, candidates = (*astuple(cost), penalty, *bounds), self._random(23)
        signs = np.reshape([1, -1, 0.3, 1, 1], (5, *[1] * len(self._shape)))
        terms, out = self._upload(self._random(5, *self._shape) * signs, self._random(2, *self._shape))
        self._call("search", constants, self._backend.xp.asarray(candidates.astype(self._dtype)), terms, out)
        on_host = to_host(terms).astype(float)
        found = hamiltonian(cost, penalty, on_host, *to_host(out).astype(float))
        return _distance(found, reference.lowest_hamiltonian(cost, penalty, candidates, bounds, on_host))
