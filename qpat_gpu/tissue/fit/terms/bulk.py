"""The bulk is the commonest tissue at depth, and tissue that is too dark to see is the bulk."""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.beliefs import DIFFUSION_MODEL, EDGE, MOST_TEXTURE, UNSEEN_TISSUE
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term, weigher


def commonest(scene: Scene, image: Image) -> tuple[Array, Array]:
    """How near each cell lies to the mode of the absorption at depth, by mean shifts of falling width.
    Dim cells vote too."""
    xp, brightness = scene.xp, (scene.values - image.haze).mean(axis=0)
    noise = xp.hypot(scene.noise, scene.clutter).mean(axis=0)
    votes = scene.deep * scene.present[0] * (brightness > 0) * brightness**2 / (brightness**2 + noise**2) + TINY
    logs = xp.log((abs(scene.values - image.haze) + scene.noise / 4**2) / image.light).mean(axis=0)
    weights = votes
    for step in range(8):
        centre = (weights * logs).sum() / weights.sum()
        weights = votes / (1 + ((logs - centre) / max(EDGE[0] / (1 + step), MOST_TEXTURE[0])) ** 2) ** 2
    return weights / votes, votes


class Bulk(Term):
    """Ties the bulk to a mean, which pulls no tissue toward another."""

    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        scene = self.scene
        near, votes = commonest(scene, image)
        members = near * scene.deep * scene.seen * scene.observed.hears_bulk
        # If the commonest tissue is mostly dark, what is seen of it is only its bright spots.
        samples = (
            members.sum() * scene.cells.samples * ((near * votes * scene.seen).sum() / (near * votes).sum()) ** 4 + TINY
        )
        self._members = members / (members.sum() + TINY)
        brightness, colour = (
            1 / (spread**2 / samples + (DIFFUSION_MODEL / 2) ** 2) for spread in (UNSEEN_TISSUE, EDGE[1])
        )
        self._weighed = weigher(brightness, colour, scene.images)
        return 0.0

    def expand(self, point: Point, image: Image) -> Expansion:
        bulk = self.scene.unknowns.bulk

        def add_gradient(values: Array, out: Point) -> None:
            force = self._weighed(values)
            out.absorption[:] += force * self._members
            bulk.add_gradient(-force[:, 0], out.weights)

        def apply(step: Point) -> Array:
            return self._weighed((step.absorption @ self._members - bulk.change(step.weights))[..., None])

        return Expansion(apply(point) - self._weighed(bulk.mean[:, None]), apply, add_gradient)


class Unseen(Term):
    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        self._tie = scene.tissue * ~scene.seen / MOST_TEXTURE[1]

    def expand(self, point: Point, image: Image) -> Expansion:
        bulk = self.scene.unknowns.bulk

        def add_gradient(values: Array, out: Point) -> None:
            out.absorption[:] += self._tie * values
            bulk.add_gradient(-(values @ self._tie), out.weights)

        def apply(step: Point) -> Array:
            return self._tie * (step.absorption - bulk.change(step.weights)[..., None])

        return Expansion(apply(point) - self._tie * bulk.mean[:, None], apply, add_gradient, (self._tie**2,) * 2)
