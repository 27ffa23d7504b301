"""Everything about the light that does not depend on the tissue's coefficients, held on the device."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.errors import InputError
from qpat_gpu.light.beam import trace_rays
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.reflection import effective_reflection

BOUNDARIES = ("dirichlet", "robin")
FACE_MEANS = {"arithmetic": 1.0, "harmonic": 0.0}
"""Each mean's `edge_width`."""


@dataclass(frozen=True)
class Optics:
    """The choices that define the diffusion equation and its discretisation."""

    boundary: str = "dirichlet"
    refractive_index: float = 1.37
    collimated: bool = False
    transverse_decay: float = 0.0
    solver: str = "auto"


class LightModel:
    """The lights of one wavelength on one geometry. `illumination` has shape (lights, nodes), on the host."""

    def __init__(self, geometry: Geometry, illumination: np.ndarray, optics: Optics, backend: Backend) -> None:
        upload, lattice = backend.xp.asarray, geometry.lattice
        self.lattice, self.optics, self.backend = lattice, optics, backend
        self.lights = len(illumination)
        self.dirichlet = optics.boundary == "dirichlet"
        self.tissue = upload(geometry.mask.reshape(-1))
        self.volume = upload(geometry.volume)
        self.surface = upload(geometry.surface)
        self._cell_lengths = [upload(geometry.cell_lengths(axis)) for axis in range(lattice.ndim)]
        self.free = self.tissue.copy()
        self.rays = []
        if self.dirichlet:
            if len(geometry.surface) == np.count_nonzero(geometry.mask):
                raise InputError("The tissue has no inner node: it must be at least 3 nodes thick somewhere.")
            self.free[self.surface] = False
            self.surface_light = upload(illumination[:, geometry.surface].astype(float))
            return
        reflection = effective_reflection(optics.refractive_index)
        area = geometry.on_surface([facets.area for facets in geometry.facets])
        depth = geometry.on_surface([facets.area * facets.depth for facets in geometry.facets]) / area
        light = [geometry.light_on(facets, illumination) for facets in geometry.facets]
        entering = geometry.on_surface([facets.area * lit for facets, lit in zip(geometry.facets, light)]) / area
        self.area, self.depth = upload(area), upload(depth)
        self.surface_resistance = 2 * (1 + reflection) / (1 - reflection)
        self.surface_light = upload(entering * (0.0 if optics.collimated else 4 / (1 - reflection)))
        if optics.collimated:
            lit_facets = [(facets, lit) for facets, lit in zip(geometry.facets, light) if lit.any()]
            self.rays = [trace_rays(geometry, facets, lit, backend) for facets, lit in lit_facets]

    def face_factors(self, axis: int) -> Array:
        """Each face's conductance per unit of diffusion: its share of a full face, over the spacing squared."""
        lattice, stride = self.lattice, self.lattice.strides[axis]
        share = (lattice.unflatten(self.volume) / lattice.along(axis, self._cell_lengths[axis])).reshape(-1)
        share[:-stride] *= self.tissue[stride:]
        lattice.unflatten(share)[(slice(None),) * axis + (-1,)] = 0
        return share.astype(self.backend.xp.float64) / lattice.spacing[axis] ** 2

    @cached_property
    def all_face_factors(self) -> Array:
        return self.backend.xp.stack([self.face_factors(axis) for axis in range(self.lattice.ndim)])

    @cached_property
    def links(self) -> Array:
        """Which faces join two tissue nodes."""
        return self.lattice.links(self.tissue)

    @cached_property
    def free_links(self) -> Array:
        return self.lattice.links(self.free)
