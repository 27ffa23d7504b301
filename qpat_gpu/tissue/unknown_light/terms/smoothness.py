"""An edge-preserving prior: two nearby cells differ by the texture of one tissue, or else by anything.

    cost = −sum over pairs of log(1 + odds)
    odds = (edge's SD / texture's SD) × (1 + χ²/ν)^(−(ν + images) / 2)

`odds` is the probability that a pair lies within one tissue over that of an edge, and χ² is its squared difference of
log absorption over the texture's variance. A wrong light tilts the absorption, and so makes cells differ that were
alike. The cost of an edge does not grow with its height, so no contrast is pulled down. The texture's variance at
each distance is learnt from the image. Arrays of shape (2, pairs) hold the brightness and then the colour.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import AtLastPoint, Linearisation, Term, brightness_and_colour, whitener

DISTANCES = priors.texture_length * 2.0 ** np.arange(-2, 3)
# For speed, only one cell in a few starts a pair of each distance and direction, if there are many values.
MOST_THINNING, VALUES_PER_THINNING = 4, 4000
COLOUR_DIMENSIONS = 2  # in which two tissues differ
LEARNING_ROUNDS = 4


def _pairs(lattice: Lattice, usable: np.ndarray, regions: np.ndarray, thinning: int) -> list[np.ndarray]:
    """For each direction and distance, (2, pairs): the first and the second cell. No pair spans two `regions`."""
    cells = np.flatnonzero(usable)
    index = np.unravel_index(cells, lattice.shape)
    diagonal_number = sum((axis + 1) * layer for axis, layer in enumerate(index))
    groups: list[np.ndarray] = []
    for axis, (layers, spacing) in enumerate(zip(lattice.shape, lattice.spacing)):
        for lag in np.unique(np.rint(DISTANCES / spacing).clip(1).astype(int)):
            has_turn = (diagonal_number + len(groups)) % thinning == 0
            first = cells[has_turn & (index[axis] + lag < layers)]
            second = first + lag * lattice.strides[axis]
            kept = usable[second] & (regions[first] == regions[second])
            groups.append(np.stack([first[kept], second[kept]]))
    return groups


@fused
def _belonging(
    brightness_square: Array, colour_square: Array, brightness_variance: Array, colour_variance: Array, *counts: int
) -> tuple[Array, Array, Array]:
    """The odds and the probability that a pair lies within one tissue, and the weight that Student's tails leave it if
    it does. The counts are those of the images and of the colour's dimensions."""
    (images, colours), degrees = counts, priors.student_degrees
    tail = 1 + (brightness_square / brightness_variance + colour_square / colour_variance) / degrees
    narrower_in_brightness = np.maximum(priors.edge_sd / np.sqrt(brightness_variance), 1)
    narrower_in_colour = np.maximum(priors.edge_colour_sd / np.sqrt(colour_variance), 1)
    odds = narrower_in_brightness * narrower_in_colour**colours * tail ** (-(degrees + images) / 2)
    return odds, odds / (1 + odds), (1 + images / degrees) / tail


@fused
def _evidence(probability: Array, weight: Array, squares: Array, variances: Array, noise: Array) -> tuple[Array, Array]:
    """What a pair says of the texture's variance, times its information; and that information."""
    information = probability / variances**2
    return information * (weight * squares - noise), information


@fused
def _precision(probability: Array, weight: Array, variances: Array, samples_per_pair: float) -> Array:
    return samples_per_pair * probability * weight / variances


@fused
def _texture(evidence: Array, information: Array, least: Array, most: Array) -> Array:
    return np.minimum(np.maximum(evidence / (information + TINY), least), most)


class Smoothness(Term):
    def __init__(self, scene: Scene) -> None:
        from scipy import sparse

        super().__init__(scene)
        cells, upload = scene.cells, scene.xp.asarray
        regions, visible = scene.scan.uniform_regions, scene.model.visibility.visible
        thinning = min(1 + scene.images * int(cells.tissue.sum()) // VALUES_PER_THINNING, MOST_THINNING)
        groups = _pairs(cells.lattice, cells.below_skin & visible & (regions >= 0), regions, thinning)
        first, second = np.concatenate(groups, axis=1)
        group_numbers = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
        self._first, self._second, self._group = upload(first), upload(second), upload(group_numbers)
        self._in_group = upload(1.0 * (group_numbers[:, None] == np.arange(len(groups))))
        self._samples_per_pair = cells.samples_per_cell * thinning / len(groups)

        # Each cell's pairs in a sparse row: the transpose of `_differences`, and the same without its signs.
        signs, pair_numbers = np.repeat([-1.0, 1.0], len(first)), np.tile(np.arange(len(first)), 2)
        incidence = sparse.csr_matrix((signs, (np.r_[first, second], pair_numbers)), (cells.lattice.size, len(first)))
        self._signed_sum, self._sum = map(scene.backend.uploaded_matrix, (incidence, abs(incidence)))

        cell_noise = scene.xp.stack([scene.brightness_variance, scene.colour_variance])
        self._noise = cell_noise[:, self._first] + cell_noise[:, self._second]
        self._least = upload(np.square([[priors.least_texture_sd], [priors.least_texture_colour_sd]]))
        self._most = upload(np.square([[priors.most_texture_sd], [priors.most_texture_colour_sd]]))
        self._variances = self._most + self._noise
        self._squares = AtLastPoint(self._squares_at)

    @property
    def applies(self) -> bool:
        return len(self._first) > 0

    def _differences(self, values: Array) -> Array:
        return self.xp.take(values, self._second, -1) - self.xp.take(values, self._first, -1)

    def _squares_at(self, point: Point) -> Array:
        brightness, colour = brightness_and_colour(self._differences(point.log_absorption))
        return self.xp.stack([brightness[0] ** 2, (colour**2).sum(axis=0)])

    def _belonging(self, squares: Array) -> tuple[Array, Array, Array]:
        images = self.scene.images
        return _belonging(*squares, *self._variances, images, min(images - 1, COLOUR_DIMENSIONS))

    def _precisions(self, squares: Array) -> Array:
        """(2, pairs): with these, least squares has the cost's gradient."""
        _, probability, weight = self._belonging(squares)
        return _precision(probability, weight, self._variances, self._samples_per_pair)

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        """The texture's variance in each group of pairs, by expectation-maximisation from the largest down."""
        xp, squares = self.xp, self._squares(point)
        squares_per_image = xp.stack([squares[0], squares[1] / max(self.scene.images - 1, 1)])
        self._variances = self._most + self._noise
        for _ in range(LEARNING_ROUNDS):
            of_pairs = _evidence(*self._belonging(squares)[1:], squares_per_image, self._variances, self._noise)
            evidence, information = (values @ self._in_group for values in of_pairs)
            self._variances = _texture(evidence, information, self._least, self._most)[:, self._group] + self._noise
        self.contrast_slope = self._sum @ (self._precisions(squares) * squares).sum(axis=0) / 2

    def cost(self, point: Point, image: ModelImage) -> Array:
        odds = self._belonging(self._squares(point))[0]
        return -self._samples_per_pair * self.xp.log1p(odds).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        brightness_precision, colour_precision = self._precisions(self._squares(point))
        whiten = whitener(brightness_precision, colour_precision, self.scene.images)

        def apply(step: Point) -> Array:
            return whiten(self._differences(step.log_absorption))

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_absorption[:] += (self._signed_sum @ whiten(residual).T).T

        brightness_diagonal = self._sum @ brightness_precision / self.scene.images
        return Linearisation(apply(point), apply, add_gradient, brightness_diagonal, self._sum @ colour_precision)
