"""Where the tissue is, and the area of its surface. Worked out once, on the host."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from qpat_gpu.solvers.lattice import Lattice

NORMAL_SMOOTHING = 1.8  # nodes
# A digitised curve turns in steps of one or two nodes. Two longer straight runs that meet are a real corner.
STRAIGHT_RUN = 4


@dataclass(frozen=True)
class Facets:
    """The cell faces through which light that travels along `axis` in `direction` (+1 or -1) enters the tissue."""

    axis: int
    direction: int
    nodes: np.ndarray
    cosine: np.ndarray  # between the true normal and the axis: true area over staircase area
    area: np.ndarray  # true area per cell volume
    depth: np.ndarray  # of the node below the surface


def _shifted(mask: np.ndarray, axis: int, step: int, fill: bool) -> np.ndarray:
    out = np.roll(mask, step, axis)
    out[(slice(None),) * axis + (0 if step > 0 else -1,)] = fill
    return out


class Geometry:
    """A node on the array's border lies on the surface and owns half a cell. Elsewhere the surface lies halfway
    between a tissue node and its outside neighbour."""

    def __init__(self, lattice: Lattice, mask: np.ndarray | None = None) -> None:
        self.lattice = lattice
        self.mask = np.ones(lattice.shape, bool) if mask is None else mask

    @cached_property
    def facets(self) -> list[Facets]:
        return list(self._find_facets())

    @cached_property
    def surface(self) -> np.ndarray:
        sides = product(range(self.lattice.ndim), (1, -1))
        return np.unique(np.concatenate([self._facing(axis, direction) for axis, direction in sides]))

    def _facing(self, axis: int, direction: int) -> np.ndarray:
        return np.flatnonzero(self.mask & ~_shifted(self.mask, axis, direction, False))

    def cell_lengths(self, axis: int) -> np.ndarray:
        """Each layer's thickness as a share of the spacing."""
        lengths = np.ones(self.lattice.shape[axis], np.float32)
        lengths[[0, -1]] = 0.5
        return lengths

    @cached_property
    def volume(self) -> np.ndarray:
        """Each node's volume of tissue as a share of a full cell."""
        volume = self.mask.astype(np.float32)
        for axis in range(self.lattice.ndim):
            volume *= self.lattice.along(axis, self.cell_lengths(axis))
        return volume.reshape(-1)

    def on_surface(self, values: list[np.ndarray]) -> np.ndarray:
        """Sum values given per group of facets (last axis) onto the surface nodes."""
        total = np.zeros((*values[0].shape[:-1], len(self.surface)))
        for facets, value in zip(self.facets, values):
            total[..., np.searchsorted(self.surface, facets.nodes)] += value
        return total

    def light_on(self, facets: Facets, illumination: np.ndarray) -> np.ndarray:
        """The illumination of `facets`. Light on one face of the array does not spill round its edges."""
        light = illumination[:, facets.nodes].astype(float)
        position = np.unravel_index(facets.nodes, self.lattice.shape)
        inward = np.zeros(len(facets.nodes), int)
        for axis, (layers, stride) in enumerate(zip(self.lattice.shape, self.lattice.strides)):
            if axis != facets.axis:
                inward += stride * ((position[axis] == 0).astype(int) - (position[axis] == layers - 1))
        neighbour = facets.nodes + inward
        return np.where((illumination[:, neighbour] == 0) & np.isin(neighbour, facets.nodes), 0.0, light)

    def _find_facets(self) -> Iterator[Facets]:
        lattice = self.lattice
        for axis, spacing in enumerate(lattice.spacing):
            for direction in (1, -1):
                nodes = self._facing(axis, direction)
                layer = nodes // lattice.strides[axis] % lattice.shape[axis]
                inner = layer != (0 if direction > 0 else lattice.shape[axis] - 1)
                cosine = np.ones(len(nodes))
                if inner.any():
                    cosine[inner] = self._cosines(axis, direction, nodes[inner])
                area = cosine * self.volume[nodes] / self.cell_lengths(axis)[layer] / spacing
                yield Facets(axis, direction, nodes, cosine, area, inner * cosine * spacing / 2)

    def _cosines(self, axis: int, direction: int, nodes: np.ndarray) -> np.ndarray:
        """The normal is the local mean of the staircase's own face vectors, short of any real corner."""
        from scipy import ndimage

        lattice = self.lattice

        def exposed(along: int, step: int) -> np.ndarray:
            return self.mask & ~_shifted(self.mask, along, step, True)

        def straight(faces: np.ndarray, along: int) -> np.ndarray:
            run = np.ones([STRAIGHT_RUN if other == along else 1 for other in range(lattice.ndim)], bool)
            return ndimage.binary_opening(faces, run)

        def nearby(faces: np.ndarray) -> np.ndarray:
            smooth = ndimage.gaussian_filter(faces.astype(np.float32), NORMAL_SMOOTHING, mode="nearest")
            return smooth.reshape(-1)[nodes].astype(float)

        own = exposed(axis, direction)
        normal = nearby(own) / lattice.spacing[axis]
        length2 = normal**2
        for other in set(range(lattice.ndim)) - {axis}:
            on_flat = straight(own, other).reshape(-1)[nodes]
            tilt = np.zeros(len(nodes))
            for step in (1, -1):
                faces = exposed(other, step)
                tilt += step * (nearby(faces) - on_flat * nearby(straight(faces, axis)))
            length2 += (tilt / lattice.spacing[other]) ** 2
        return normal / np.sqrt(length2)
