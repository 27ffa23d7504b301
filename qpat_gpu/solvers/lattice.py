"""A rectangular grid whose fields are flat arrays, and the stencils on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from math import prod

from qpat_gpu.backend import Array, array_module, backend_of
from qpat_gpu.backend.base import Shape


@dataclass(frozen=True)
class Lattice:
    """Node fields have shape (..., size). Face fields have shape (ndim, size): entry [axis, i] is the face between
    node i and the next one along that axis, and means nothing on the last layer."""

    shape: Shape
    spacing: tuple[float, ...]

    @cached_property
    def ndim(self) -> int:
        return len(self.shape)

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        return tuple(prod(self.shape[axis + 1 :]) for axis in range(self.ndim))

    def unflatten(self, field: Array) -> Array:
        return field.reshape(*field.shape[:-1], *self.shape)

    def along(self, axis: int, values: Array) -> Array:
        """One value per layer of `axis`, shaped to broadcast against an unflattened field."""
        return values.reshape(-1, *[1] * (self.ndim - 1 - axis))

    def ahead(self, field: Array) -> Array:
        """The face field that holds the value of each face's second node."""
        out = array_module(field).empty((self.ndim, *field.shape), field.dtype)
        for axis, stride in enumerate(self.strides):
            out[axis, ..., :-stride] = field[..., stride:]
            out[axis, ..., -stride:] = field[..., -stride:]
        return out

    def differences(self, field: Array) -> Array:
        """Each face's second node minus its first."""
        xp = array_module(field)
        out = xp.empty((self.ndim, *field.shape), field.dtype)
        for axis, stride in enumerate(self.strides):
            xp.subtract(field[..., stride:], field[..., :-stride], out=out[axis, ..., :-stride])
            out[axis, ..., -stride:] = 0
        return out

    def collect(self, to_first: Array, to_second: Array) -> Array:
        """Sum, at each node, what its faces give to their first and to their second node."""
        out = to_first.sum(axis=0)
        for axis, stride in enumerate(self.strides):
            out[..., stride:] += to_second[axis, ..., :-stride]
        return out

    def links(self, inside: Array) -> Array:
        """Which faces join two nodes of the set `inside`."""
        joined = self.ahead(inside) & inside
        for axis in range(self.ndim):
            self.unflatten(joined[axis])[(slice(None),) * axis + (-1,)] = False
        return joined

    def nodes_averaged(self, width: float) -> float:
        """How many times `blur` lowers the variance of white noise: 2 sqrt(pi) width per axis."""
        return max(3.545 * width, 1.0) ** self.ndim

    def blur(self, field: Array, width: float, mode: str = "constant") -> Array:
        """A Gaussian blur of `width` nodes, by default with zeros beyond the grid."""
        backend, fields = backend_of(field), self.unflatten(field)
        widths, out = [0.0] * (field.ndim - 1) + [width] * self.ndim, backend.xp.empty_like(fields)

        def blur_some(rows: slice) -> None:
            backend.ndimage.gaussian_filter(fields[rows], widths, output=out[rows], mode=mode, truncate=3.0)

        backend.each(blur_some, backend.batches(len(field)) if field.ndim > 1 else [slice(None)])
        return out.reshape(field.shape)


@dataclass(frozen=True)
class Stencil:
    """(A x)[i] = shunt[i] x[i] + sum over neighbours j of weight[i, j] (x[i] - x[j]).

    Weights are zero on each axis's last layer. A node with no weight and no shunt is outside the problem.
    `leak` is the part of `shunt` that crosses the boundary, which multigrid coarsens as a face, not as a volume.
    """

    lattice: Lattice
    weights: Array
    shunt: Array
    leak: Array | None = None

    def __call__(self, x: Array) -> Array:
        backend = backend_of(x)
        rows = backend.xp.ascontiguousarray(x).reshape(-1, self.lattice.size)
        out = backend.xp.empty(rows.shape, self.weights.dtype)
        self.apply_into(rows, out)
        return out.reshape(x.shape)

    def apply_into(self, x: Array, out: Array) -> Array:
        """out = A x. Returns x . A x per row."""
        return backend_of(x).kernels.apply(self.lattice.shape, self.weights, self.shunt, x, out)

    def diagonal(self) -> Array:
        out = self.lattice.collect(self.weights, self.weights)
        out += self.shunt
        return out
