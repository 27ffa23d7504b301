"""The weights are standard normal. They are three terms, so that the report can say which one the level rests on."""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term


class _Prior(Term):
    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        self._own = self.xp.zeros(scene.unknowns.size)
        for span in self._spans():
            self._own[span] = 1

    def _spans(self) -> list[slice]:
        raise NotImplementedError

    def expand(self, point: Point, image: Image) -> Expansion:
        def add_gradient(values: Array, out: Point) -> None:
            out.weights[:] += self._own * values

        return Expansion(self._own * point.weights, lambda step: self._own * step.weights, add_gradient)


class BulkPrior(_Prior):
    evidence = "the bulk's stated or usual absorption"

    def _spans(self) -> list[slice]:
        return [self.scene.unknowns.bulk.span]


class ScatteringPrior(_Prior):
    evidence = "the stated or usual scattering"

    def _spans(self) -> list[slice]:
        return [self.scene.unknowns.scattering.span]


class OtherPriors(_Prior):
    """The light, the haze and the rest. They decide how much the image's fading can say."""

    def _spans(self) -> list[slice]:
        unknowns = self.scene.unknowns
        return [each.span for each in unknowns if each is not unknowns.bulk and each is not unknowns.scattering]
