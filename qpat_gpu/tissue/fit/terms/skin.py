"""Skin under a probe is alike along its surface, so its brightness shows how the light falls."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.beliefs import MOST_TEXTURE, TAILS, TEXTURE_LENGTH
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term


class Skin(Term):
    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        cells, observed, light = scene.cells, scene.observed, scene.host_unknowns.light
        places, layer = cells.positions[scene.host_surface], cells.tissue & ~cells.inner & (cells.in_image > 0.5)
        patch = np.unique(np.floor((places - places.mean(axis=0)) / (2 * TEXTURE_LENGTH)), axis=0, return_index=True)[1]
        near, under = (
            np.exp(-(((places[patch, None] - points) / TEXTURE_LENGTH) ** 2).sum(axis=-1) / 2)
            for points in (places, cells.positions[layer])
        )
        # A layer's energy, over the length of surface that it has in the image.
        length = near @ (cells.in_image[scene.host_surface] > 0.5)
        energy = under @ (observed.values - observed.haze.level)[:, layer].mean(axis=0) / (length + TINY)
        kept = cells.cut & (length > near.sum(axis=1) / 2) & (energy > 4**2 * observed.white.mean())
        means = near[kept] / near[kept].sum(axis=1, keepdims=True)
        centring = (np.eye(kept.sum()) - 1 / max(kept.sum(), 1)) / MOST_TEXTURE[0]
        self._rows = self.xp.asarray(light.loadings.mean(axis=1) @ means.T @ centring)
        self._wanted = self.xp.asarray((np.log(energy[kept]) - means @ light.mean.mean(axis=0)) @ centring)

    @property
    def applies(self) -> bool:
        return len(self._wanted) > 2 and not self.scene.stated.lights.any()

    def _off(self, point: Point) -> Array:
        return point.weights[self.scene.unknowns.light.span] @ self._rows - self._wanted

    def cost(self, point: Point, image: Image) -> Array:
        return TAILS / 2 * self.xp.log1p(self._off(point) ** 2 / TAILS).sum()

    def expand(self, point: Point, image: Image) -> Expansion:
        off, span = self._off(point), self.scene.unknowns.light.span
        weight = (1 + off**2 / TAILS) ** -0.5

        def add_gradient(values: Array, out: Point) -> None:
            out.weights[span] += self._rows @ (weight * values)

        return Expansion(weight * off, lambda step: weight * (step.weights[..., span] @ self._rows), add_gradient)
