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
def _nearness(log_absorption: Array, weighted_sum: Array, weight: Array, width: float) -> Array:
    """To the weighted mean."""
    return 1 / (1 + ((log_absorption - weighted_sum / weight) / width) ** 2) ** 2


@fused
def _bulk_precisions(members: Array, visible_votes: Array, votes: Array, per_cell: float) -> tuple[Array, Array]:
    """In brightness and in colour. If the commonest tissue is mostly dark, only its bright spots are visible."""
    samples = members * per_cell * (visible_votes / votes) ** priors.dark_power + TINY
    tie_variance = (priors.diffusion_sd / 2) ** 2  # the closest that the bulk can follow its cells
    brightness_variance = priors.dark_tissue_sd**2 / samples + tie_variance
    colour_variance = priors.edge_colour_sd**2 / samples + tie_variance
    return 1 / brightness_variance, 1 / colour_variance


@fused
def _scaled_difference(first: Array, second: Array, scale: Array) -> Array:
    return (first - second) * scale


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
        nearness = _nearness(log_absorption, weighted_sum, weight, width)
    return nearness, votes


class BulkIsCommonest(Term):
    """residual = (the mean log μa of the commonest visible tissue − log bulk) / its SD, for each image.

    Only the mean is tied, so no cell is pulled toward another.
    """

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._visible, self._identity = 1.0 * scene.visible, self.xp.eye(scene.images)
        self._may_be_member = scene.deep * scene.visible * scene.scan.losses.bulk_heard

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        scene = self.scene
        nearness, votes = _nearness_to_mode(scene, image)
        members = nearness * self._may_be_member
        count, near_votes = members.sum(), nearness * votes
        self._mean = members / (count + TINY)
        of_votes = near_votes @ self._visible, near_votes.sum()
        brightness_precision, colour_precision = _bulk_precisions(count, *of_votes, scene.cells.samples_per_cell)
        # So few values are whitened by one matrix.
        self._whitening = whitener(brightness_precision, colour_precision, scene.images)(self._identity)

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        bulk = self.scene.parameters.log_bulk

        def apply(step: Point) -> Array:
            return (step.log_absorption @ self._mean - bulk.change(step.weights)) @ self._whitening

        def add_gradient(residual: Array, gradient: Point) -> None:
            by_difference = self._whitening @ residual
            gradient.log_absorption[:] += by_difference[:, None] * self._mean
            bulk.add_gradient(-by_difference, gradient.weights)

        residual = (point.log_absorption @ self._mean - bulk.at(point.weights)) @ self._whitening
        return Linearisation(residual, apply, add_gradient)


class DarkIsBulk(Term):
    """residual = (log μa − log bulk) / a small SD, in each cell of tissue that is not visible."""

    resists_weights = False

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._inverse_sd = scene.tissue * ~scene.visible / priors.most_texture_colour_sd
        self._precision, self._per_bulk = self._inverse_sd**2, -self._inverse_sd

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        bulk, inverse_sd, per_bulk = self.scene.parameters.log_bulk, self._inverse_sd, self._per_bulk

        def apply(step: Point) -> Array:
            return _scaled_difference(step.log_absorption, bulk.change(step.weights)[..., None], inverse_sd)

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_absorption[:] += inverse_sd * residual
            bulk.add_gradient(residual @ per_bulk, gradient.weights)

        residual = _scaled_difference(point.log_absorption, bulk.at(point.weights)[:, None], inverse_sd)
        return Linearisation(residual, apply, add_gradient, self._precision, self._precision)
