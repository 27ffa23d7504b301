"""Skin under a probe is alike along its surface, so its brightness shows how the light falls.

    residual = (log light − log of the skin's brightness, each less its mean) / the texture's SD

There is one for each patch of the surface, under Student's loss.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, student_cost, student_scale

PATCH_SIZE = 2 * priors.texture_length
FEWEST_PATCHES = 3


def _nearness(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(centres, points): a Gaussian of their distance."""
    return np.exp(-(((centres[:, None] - points) / priors.texture_length) ** 2).sum(axis=-1) / 2)


class EvenSkin(Term):
    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        cells, scan, light = scene.cells, scene.scan, scene.host_parameters.log_light
        surface = cells.positions[scene.host_surface]
        patch_index = np.floor((surface - surface.mean(axis=0)) / PATCH_SIZE)
        centres = surface[np.unique(patch_index, axis=0, return_index=True)[1]]
        near_surface = _nearness(centres, surface)

        # A patch's brightness is the energy in its skin, over the length of surface that it has in the image.
        skin = cells.tissue & ~cells.below_skin & (cells.in_image > 0.5)
        energy = _nearness(centres, cells.positions[skin]) @ scene.model.signal[:, skin].mean(axis=0)
        length = near_surface @ (cells.in_image[scene.host_surface] > 0.5)
        brightness = energy / (length + TINY)
        mostly_imaged = length > near_surface.sum(axis=1) / 2
        # A trunk's surface is not even: organs lie right beneath it.
        kept = scan.under_probe & mostly_imaged & (brightness > priors.skin_to_noise * scan.white_noise.mean())

        patch_mean = near_surface[kept] / near_surface[kept].sum(axis=1, keepdims=True)
        less_mean = (np.eye(kept.sum()) - 1 / max(kept.sum(), 1)) / priors.most_texture_sd
        per_weight = np.zeros((scene.parameters.size, kept.sum()))
        per_weight[light.span] = light.modes.mean(axis=1) @ patch_mean.T @ less_mean
        self._per_weight = self.xp.asarray(per_weight)
        self._target = self.xp.asarray((np.log(brightness[kept]) - patch_mean @ light.mean.mean(axis=0)) @ less_mean)

    @property
    def applies(self) -> bool:
        return len(self._target) >= FEWEST_PATCHES and self.scene.scan.lights == 1

    def _residual(self, point: Point) -> Array:
        return point.weights @ self._per_weight - self._target

    def cost(self, point: Point, image: ModelImage) -> Array:
        return student_cost(self._residual(point)).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        residual = self._residual(point)
        weight = student_scale(residual)
        return Linearisation.of_weights(weight * residual, weight * self._per_weight)
