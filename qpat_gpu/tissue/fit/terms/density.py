"""The factor that turns a density of the absorption's logarithm into one of the image.

A haze below zero would brighten all tissue alike, and so make it look more alike. This term charges just that gain.
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.terms.base import Expansion, Term

SLIGHT = 1e-3  # the root of a curvature that stands in for none


class Density(Term):
    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        scene, self._slopes = self.scene, self.xp.zeros(len(point.weights))
        scene.unknowns.haze.add_gradient(
            -tension * scene.seen / scene.images / (image.absorbed + scene.noise), self._slopes
        )
        self._here = point.weights
        return 0.0

    def cost(self, point: Point, image: Image) -> Array:
        return (point.weights - self._here) @ self._slopes

    def expand(self, point: Point, image: Image) -> Expansion:
        def add_gradient(values: Array, out: Point) -> None:
            out.weights[:] += SLIGHT * values * self._slopes

        return Expansion(
            self.xp.ones(1) / SLIGHT, lambda step: SLIGHT * step.weights @ self._slopes[:, None], add_gradient
        )
