"""As much light enters as the calibration says.

    residual = log(the fitted power / the expected power) / its SD

Each power is a sum over the surface, which counts the places by their expected light. So a dim edge, where the fit is
poor, has no say. The loss is Student's with many degrees of freedom, so that a scan in another unit is not forced.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.calibrated_scan import image_kind
from qpat_gpu.inputs.calibration import Calibration, LightPattern
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term


class CalibratedPower(Term):
    evidence = "the calibration"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        if (expected := scene.beliefs.light) is not None:
            light = self.xp.asarray(expected.light)
            self._per_light = scene.surface_area * light / (scene.surface_area @ light**2)
            self._sd = expected.level_sd

    @staticmethod
    def example(forearm: Measurement) -> Measurement:
        places = np.column_stack([np.linspace(0, 3, 20), np.zeros(20)])
        pattern, flat = LightPattern(places, 1 + np.cos(places[:, 0]) / 2, 0.1, 3.0, True), np.ones(len(forearm.images))
        calibration = Calibration(forearm.wavelengths, flat, 0.01 * flat, 0.01, 1.0, 0.1, pattern, image_kind(forearm))
        return replace(forearm, calibration=calibration)

    @property
    def applies(self) -> bool:
        return self.scene.beliefs.light is not None

    def _powers(self, point: Point) -> Array:
        """(images, surface cells). Each image's sum is its power over the expected."""
        return self.xp.exp(self.scene.parameters.log_light.at(point.weights)) * self._per_light

    def _log_excess(self, point: Point) -> Array:
        return self.xp.log(self._powers(point).sum(axis=1)).mean()

    def excess(self, point: Point) -> tuple[float, float]:
        """The fitted power over the expected, and by how many SDs that is off."""
        log_excess = float(self._log_excess(point))
        return math.exp(log_excess), abs(log_excess) / self._sd

    def cost(self, point: Point, image: ModelImage) -> Array:
        degrees = priors.calibration_degrees
        return degrees / 2 * self.xp.log1p((self._log_excess(point) / self._sd) ** 2 / degrees)

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        powers, residual = self._powers(point), self._log_excess(point) / self._sd
        weight = (1 + residual**2 / priors.calibration_degrees) ** -0.5
        by_log_light = powers / powers.sum(axis=1, keepdims=True) / len(powers)
        slopes = self.xp.zeros(len(point.weights))
        self.scene.parameters.log_light.add_gradient(weight / self._sd * by_log_light, slopes)
        return Linearisation.of_weights((weight * residual)[None], slopes[:, None])
