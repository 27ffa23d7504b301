"""All that stays fixed during the fit, on the device."""

from __future__ import annotations

from copy import copy

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.light.model import Optics
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.observed import Observed
from qpat_gpu.tissue.fit.stated import Stated
from qpat_gpu.tissue.fit.unknowns import Quantity, Unknowns, build_unknowns


def first_layer(depth: Array, scattering: Array) -> Array:
    """(images, places): 1 at the surface, and gone after a free path or two."""
    return np.e ** (-beliefs.FIRST_LAYER_RATE * scattering[:, None] * depth.clip(0, None))


class Scene:
    def __init__(self, cells: Cells, observed: Observed, stated: Stated, optics: Optics, backend: Backend) -> None:
        self.cells, self.stated, self.backend, self.solver = cells, stated, backend, optics.solver
        self.xp, upload, lattice, geometry = backend.xp, backend.xp.asarray, cells.lattice, cells.geometry
        # The cells' own border lies beyond a cut, and no light crosses it.
        area = geometry.on_surface([facets.area * (facets.depth > 0) for facets in geometry.facets])
        self.host_surface = geometry.surface[area > 0]
        self.surface, self.area = upload(self.host_surface), upload(area[area > 0])
        self.surface_depth = upload(cells.depth[self.host_surface].clip(0, max(lattice.spacing)))
        reflection = effective_reflection(
            optics.refractive_index if optics.boundary == "robin" else beliefs.WATER_COUPLED
        )
        self.resistance = 2 * (1 + reflection) / (1 - reflection)
        self.faces = upload(lattice.links(cells.tissue) / np.square(lattice.spacing)[:, None])
        self.tissue, self.inner, self.deep = (upload(1.0 * part) for part in (cells.tissue, cells.inner, cells.deep))
        self.skin = upload(1.0 * (cells.tissue & (cells.depth < beliefs.SKIN_DEPTH)))
        self.layer = upload(first_layer(cells.depth, np.exp(stated.scattering[0])))
        self.host_unknowns = build_unknowns(cells, self.host_surface, stated, observed)
        self.unknowns = Unknowns(*(Quantity(upload(q.mean), upload(q.loadings), q.span) for q in self.host_unknowns))
        self.show(observed)
        self.felt = [upload(np.flatnonzero(row)) for row in self._felt().T]
        """For each image, the weights that change its light."""

    def show(self, observed: Observed) -> None:
        upload, self.observed, self.images = self.xp.asarray, observed, len(observed.values)
        self.values, self.noise, self.clutter = map(upload, (observed.values, observed.noise, observed.clutter))
        self.present, self.clipped, self.seen = map(upload, (observed.present, observed.clipped, observed.seen))
        self.variances = upload(observed.variances)

    def _felt(self) -> np.ndarray:
        unknowns = self.host_unknowns
        felt = np.concatenate(
            [q.loadings.reshape(len(q.loadings), self.images, q.mean[0].size).any(2) for q in unknowns]
        )
        felt[unknowns.water_and_fat.span.start :] = False
        return felt

    def for_one_image(
        self, observed: Observed, stated: Stated, weights: np.ndarray, like: int, scattering: float
    ) -> Scene:
        """With no unknowns left: this image has the light that these weights give the image `like`."""
        one, upload, known = copy(self), self.xp.asarray, self.host_unknowns
        means = {name: quantity.at(weights)[like : like + 1] for name, quantity in known._asdict().items()}
        if stated.pulse_energies:
            means["light"] = known.light.at(weights)[self.stated.lights == stated.lights[0]].mean(axis=0, keepdims=True)
        shared = weights[known.haze.span][: len(observed.haze.shared)]
        means |= {
            "haze": observed.haze.level + np.tensordot(shared, observed.haze.shared, 1),
            "scattering": np.array([scattering]),
        }
        one.unknowns = Unknowns(
            *(Quantity(upload(m), upload(np.zeros((0, *m.shape))), slice(0, 0)) for m in means.values())
        )
        one.layer = upload(first_layer(self.cells.depth, np.exp([scattering])))
        one.show(observed)
        return one
