"""Pigmented skin has melanin's colour. That tells how much it tints the light, which else decides every vessel's sO₂.

    residual = (the steepness of the skin's spectrum, over melanin's − melanin's share of its absorption) / its SD

The rest is the dermis, which is nearly grey. The loss is Student's, since the skin may hold something else.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.blood.spectra import absorption_of
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, student_cost, student_scale


class SkinIsMelanin(Term):
    evidence = "the skin's colour"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        log_melanin = np.log(absorption_of("melanin", scene.scan.wavelengths) + TINY)
        colour = log_melanin - log_melanin.mean()
        self._has_colour = bool(np.ptp(log_melanin) > 0)
        self._steepness = self.xp.asarray(colour / (colour @ colour + TINY))
        brightness = scene.skin * scene.visible * scene.values.mean(axis=0).clip(0, None)
        self._mean_over_skin = brightness / (brightness.sum() + TINY)

    @property
    def applies(self) -> bool:
        is_limb = self.scene.scan.under_probe and self.scene.beliefs.specimen.living
        return is_limb and self._has_colour and bool(self._mean_over_skin.any())

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        absorption = self.xp.exp(point.log_absorption).mean(axis=0) @ self._mean_over_skin
        dermis_share = self.xp.minimum(priors.dermis_absorption / absorption, 1)
        self._melanin_share = 1 - dermis_share
        self._sd = self.xp.hypot(priors.melanin_steepness_sd, dermis_share)

    def _skin_steepness(self, point: Point) -> Array:
        return (point.log_absorption @ self._mean_over_skin) @ self._steepness[:, None]

    def _residual(self, point: Point) -> Array:
        return (self._skin_steepness(point) - self._melanin_share) / self._sd

    def cost(self, point: Point, image: ModelImage) -> Array:
        return student_cost(self._residual(point)).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        residual = self._residual(point)
        weight = student_scale(residual)
        per_image = weight / self._sd * self._steepness[:, None]
        per_cell = per_image * self._mean_over_skin

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_absorption[:] += residual * per_cell

        return Linearisation(
            weight * residual, lambda step: step.log_absorption @ self._mean_over_skin @ per_image, add_gradient
        )
