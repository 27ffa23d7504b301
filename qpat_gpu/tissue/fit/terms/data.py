"""The misfit of the images.

Where they are clear, a cell's absorption is free and must match them. Where they are dark it is the bulk's, so texture
and clutter count as noise, with Student's tails. A clipped zero only says that the image is at most zero.
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.beliefs import TAILS
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.terms.base import Expansion, Term


class Data(Term):
    def _parts(self, image: Image) -> tuple[Array, Array, Array]:
        """The residual in units of the noise, its slope, and the mean square over the images."""
        scene = self.scene
        slope = (scene.present & ~(scene.clipped & (image.values < scene.values))) / scene.noise
        residual = slope * (image.values - scene.values)
        return residual, slope, (residual**2).mean(axis=0)

    def cost(self, point: Point, image: Image) -> Array:
        scene, square = self.scene, self._parts(image)[2]
        dark = scene.cells.samples * TAILS * self.xp.log1p(square / TAILS)
        return self.xp.where(scene.seen, scene.images * square, dark).sum() / 2

    def expand(self, point: Point, image: Image) -> Expansion:
        scene, (residual, slope, square) = self.scene, self._parts(image)
        share = self.xp.where(scene.seen, 1.0, (scene.cells.samples / scene.images / (1 + square / TAILS)) ** 0.5)
        weight = share * slope
        stiffness = ((weight * image.absorbed) ** 2).mean(axis=0)
        return Expansion(
            share * residual,
            lambda step: weight * image.change(step),
            lambda values, out: image.add_gradient(weight * values, out),
            (stiffness, stiffness),
        )
