"""The weights are standard normal: cost = |w|² / 2. Three terms share it, so that the report can tell them apart."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.parameters import Parameters
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term


class _StandardNormal(Term):
    parameter_names: tuple[str, ...]

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        spans = [getattr(scene.parameters, name).span for name in self.parameter_names]
        identity = np.eye(scene.parameters.size)
        own = np.hstack([identity[:, span] for span in spans])
        self._own, self._half_if_own = self.xp.asarray(own), self.xp.asarray(own.sum(axis=1) / 2)

    def cost(self, point: Point, image: ModelImage) -> Array:
        return point.weights**2 @ self._half_if_own

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        return Linearisation.of_weights(point.weights @ self._own, self._own)


class BulkWeights(_StandardNormal):
    evidence = "the bulk's stated or usual absorption"
    parameter_names = ("log_bulk",)


class ScatteringWeights(_StandardNormal):
    evidence = "the stated or usual scattering"
    parameter_names = ("log_scattering",)


class OtherWeights(_StandardNormal):
    """The light, the artefacts and the rest. They decide how much the image's fading can say."""

    parameter_names = tuple(name for name in Parameters._fields if name not in ("log_bulk", "log_scattering"))
