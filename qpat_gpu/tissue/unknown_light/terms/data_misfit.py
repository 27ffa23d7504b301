"""The prediction matches the images.

    r = (prediction − image) / its SD        cost = the sum of r² / 2 over the visible cells and the images

A dark cell's absorption is the bulk's, so its texture and clutter count as noise. They are the same in all images and
in neighbouring cells, so there the cost is Student's loss of the mean r², once per independent sample of texture.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, student_loss, student_weight


@fused
def _squared_residual(prediction: Array, image: Array, inverse_sd: Array) -> Array:
    return (inverse_sd * (prediction - image)) ** 2


@fused
def _loss(mean_square: Array, is_visible: Array, images: int, samples_per_cell: float) -> Array:
    return np.where(is_visible, images * mean_square / 2, samples_per_cell * student_loss(mean_square))


@fused
def _weight(mean_square: Array, is_visible: Array, images: int, samples_per_cell: float) -> Array:
    """On r, so that least squares has the gradient of `_loss`."""
    return np.where(is_visible, 1.0, np.sqrt(samples_per_cell / images * student_weight(mean_square)))


class DataMisfit(Term):
    def _of_each_cell(self, image: ModelImage) -> tuple[Array, Array, int, float]:
        scene = self.scene
        mean_square = _squared_residual(image.values, scene.values, scene.misfit_weight).mean(axis=0)
        return mean_square, scene.visible, scene.images, scene.cells.samples_per_cell

    def cost(self, point: Point, image: ModelImage) -> Array:
        return _loss(*self._of_each_cell(image)).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        scale = _weight(*self._of_each_cell(image)) * self.scene.misfit_weight
        diagonal = ((scale * image.absorbed) ** 2).mean(axis=0)
        return Linearisation(
            residual=scale * (image.values - self.scene.values),
            apply=lambda step: scale * image.change(step),
            add_gradient=lambda residual, gradient: image.add_gradient(scale * residual, gradient),
            brightness_diagonal=diagonal,
            colour_diagonal=diagonal,
        )
