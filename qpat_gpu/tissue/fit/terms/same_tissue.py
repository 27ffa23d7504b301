"""Images of one wavelength under several lights show the same absorption."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.tissue.beliefs import DIFFUSION_MODEL
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term


class SameTissue(Term):
    evidence = "the agreement of the lights"

    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        self._lights = int(scene.stated.lights.max()) + 1
        self._centring = self.xp.asarray(
            np.kron(np.eye(scene.images // self._lights), np.eye(self._lights) - 1 / self._lights)
        )
        self._weight = scene.inner * (scene.cells.samples / (DIFFUSION_MODEL**2 + scene.variances[1])) ** 0.5

    @property
    def applies(self) -> bool:
        return self._lights > 1

    def expand(self, point: Point, image: Image) -> Expansion:
        def apply(step: Point) -> Array:
            return self._weight * (self._centring @ step.absorption)

        def add_gradient(values: Array, out: Point) -> None:
            out.absorption[:] += self._centring @ (self._weight * values)

        return Expansion(apply(point), apply, add_gradient, (0.0, self._weight**2))
