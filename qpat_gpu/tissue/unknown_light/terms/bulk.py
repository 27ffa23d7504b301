"""The bulk is the commonest tissue at depth, and tissue that is too dark to see is the bulk."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, whitener

MEAN_SHIFTS = 8
NOISE_FLOOR = 1 / 16  # of the noise, which keeps a dark cell's logarithm finite


@fused
def _nearness(log_absorption: Array, centre: Array, width: float) -> Array:
    return 1 / (1 + ((log_absorption - centre) / width) ** 2) ** 2


@fused
def _vote(brightness: Array, noise: Array, is_deep: Array, misfit_weight: Array) -> Array:
    clearness = (brightness > 0) * brightness**2 / (brightness**2 + noise**2)
    return is_deep * (misfit_weight > 0) * clearness + TINY


@fused
def _log_absorption(signal: Array, noise: Array, light: Array) -> Array:
    return np.log((abs(signal) + NOISE_FLOOR * noise) / light)


def _nearness_to_mode(scene: Scene, image: ModelImage) -> tuple[Array, Array]:
    """How near each cell's absorption is to the commonest one, from 0 to 1; and its vote, which dim cells have too.

    The mode is found by mean shifts under a kernel that narrows from the size of an edge to that of texture.
    """
    signal = scene.values - image.background
    votes = _vote(signal.mean(axis=0), scene.noise.mean(axis=0), scene.deep, scene.misfit_weight[0])
    log_absorption = _log_absorption(signal, scene.noise, image.light).mean(axis=0)

    moments, nearness = scene.xp.stack([votes * log_absorption, votes]), scene.xp.ones(len(votes))
    for shift in range(MEAN_SHIFTS):
        weighted_sum, weight = moments @ nearness
        width = max(priors.edge_sd / (1 + shift), priors.most_texture_sd)
        nearness = _nearness(log_absorption, weighted_sum / weight, width)
    return nearness, votes


class BulkIsCommonest(Term):
    """residual = (the mean log μa of the commonest visible tissue − log bulk) / its SD, for each image.

    Only the mean is tied, so no cell is pulled toward another.
    """

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        scene = self.scene
        nearness, votes = _nearness_to_mode(scene, image)
        members = nearness * scene.deep * scene.visible * scene.scan.losses.bulk_heard
        self._mean = members / (members.sum() + TINY)

        # If the commonest tissue is mostly dark, what is visible of it is only its bright spots.
        visible_share = (nearness * votes * scene.visible).sum() / (nearness * votes).sum()
        samples = members.sum() * scene.cells.samples_per_cell * visible_share**priors.dark_power + TINY
        tie_variance = (priors.diffusion_sd / 2) ** 2  # the closest that the bulk can follow its cells
        brightness_variance = priors.dark_tissue_sd**2 / samples + tie_variance
        colour_variance = priors.edge_colour_sd**2 / samples + tie_variance
        self._whiten = whitener(1 / brightness_variance, 1 / colour_variance, scene.images)

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        bulk = self.scene.parameters.log_bulk

        def apply(step: Point) -> Array:
            return self._whiten((step.log_absorption @ self._mean - bulk.change(step.weights))[..., None])

        def add_gradient(residual: Array, gradient: Point) -> None:
            by_difference = self._whiten(residual)
            gradient.log_absorption[:] += by_difference * self._mean
            bulk.add_gradient(-by_difference[:, 0], gradient.weights)

        return Linearisation(apply(point) - self._whiten(bulk.mean[:, None]), apply, add_gradient)


class DarkIsBulk(Term):
    """residual = (log μa − log bulk) / a small SD, in each cell of tissue that is not visible."""

    resists_weights = False

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._inverse_sd = scene.tissue * ~scene.visible / priors.most_texture_colour_sd
        self._precision = self._inverse_sd**2

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        bulk, inverse_sd = self.scene.parameters.log_bulk, self._inverse_sd

        def apply(step: Point) -> Array:
            return (step.log_absorption - bulk.change(step.weights)[..., None]) * inverse_sd

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_absorption[:] += inverse_sd * residual
            bulk.add_gradient(-(residual @ inverse_sd), gradient.weights)

        residual = inverse_sd * (point.log_absorption - bulk.at(point.weights)[:, None])
        return Linearisation(residual, apply, add_gradient, self._precision, self._precision)
