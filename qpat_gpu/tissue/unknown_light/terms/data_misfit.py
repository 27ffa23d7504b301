"""The prediction matches the images.

    r = (prediction − image) / its SD        cost = the sum of r² / 2 over the visible cells and the images

A dark cell's absorption is the bulk's, so its texture and clutter count as noise. They are the same in all images and
in neighbouring cells, so there the cost is Student's loss of the mean r², once per independent sample of texture.
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, student_loss, student_weight


class DataMisfit(Term):
    def cost(self, point: Point, image: ModelImage) -> Array:
        scene = self.scene
        mean_square = ((scene.misfit_weight * (image.values - scene.values)) ** 2).mean(axis=0)
        if_visible = scene.images * mean_square / 2
        if_dark = scene.cells.samples_per_cell * student_loss(mean_square)
        return self.xp.where(scene.visible, if_visible, if_dark).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        scene, inverse_sd = self.scene, self.scene.misfit_weight
        difference = image.values - scene.values
        mean_square = ((inverse_sd * difference) ** 2).mean(axis=0)
        dark_weight = scene.cells.samples_per_cell / scene.images * student_weight(mean_square)
        scale = self.xp.where(scene.visible, 1.0, dark_weight**0.5) * inverse_sd
        diagonal = ((scale * image.absorbed) ** 2).mean(axis=0)
        return Linearisation(
            residual=scale * difference,
            apply=lambda step: scale * image.change(step),
            add_gradient=lambda residual, gradient: image.add_gradient(scale * residual, gradient),
            brightness_diagonal=diagonal,
            colour_diagonal=diagonal,
        )
