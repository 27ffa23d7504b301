"""Images of one wavelength under several lights show the same absorption.

residual = (log μa − its mean over the lights) / the SD of the light model and the noise
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term


class SameTissue(Term):
    evidence = "the agreement of the lights"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._lights = lights = scene.scan.lights
        self._less_mean = self.xp.asarray(np.kron(np.eye(scene.images // lights), np.eye(lights) - 1 / lights))
        variance = priors.diffusion_sd**2 + scene.colour_variance
        self._inverse_sd = scene.below_skin * (scene.cells.samples_per_cell / variance) ** 0.5

    @staticmethod
    def example(forearm: Measurement) -> Measurement:
        return replace(forearm, pressure=np.repeat(forearm.pressure, 2, axis=1))

    @property
    def applies(self) -> bool:
        return self._lights > 1

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        def apply(step: Point) -> Array:
            return self._inverse_sd * (self._less_mean @ step.log_absorption)

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_absorption[:] += self._less_mean @ (self._inverse_sd * residual)

        return Linearisation(apply(point), apply, add_gradient, colour_diagonal=self._inverse_sd**2)
