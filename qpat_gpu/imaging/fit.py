"""The image whose signals match the recording best, among those that are nowhere negative:

    minimise |A image − data|² / 2 + sum of L1 weight × image        subject to image ≥ 0

A is the scanner's operator under the band's weights. Images are (rows, nodes), and spectra (rows, detectors,
frequencies). The method is FISTA: projected gradient steps with Nesterov's momentum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, backend_of, to_host
from qpat_gpu.backend.fusion import fused
from qpat_gpu.imaging.band import Band
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import ElementHeight
from qpat_gpu.scanner.operator import AcousticOperator
from qpat_gpu.scanner.product import Scanner

CURVATURE_MARGIN = 1.15  # on the curvature along the first gradient, which is not quite the largest
TOO_LONG, MOST_RETRIES = 1.3, 4  # a step that meets this many times the assumed curvature is taken again
ROUNDING = 1e-5  # of the data's size. A move that changes the signals by less tells nothing of the curvature
PLACE_WIDTH, SURROUNDINGS_WIDTH = 1e-3, 3e-3  # for the L1 weight
CLOSE_SHARE = 0.25  # a grid is close to the detectors if its nearest node is this much nearer than its farthest


class Sparsity(NamedTuple):
    """The L1 weight, in units of the backprojection's noise and of its mean round each place."""

    of_noise: float = 0.0
    of_surroundings: float = 0.0


class Solution(NamedTuple):
    images: Array
    predicted: Array  # A images; None until it is needed
    curvature: Array = None  # (rows,): the largest that was met, whose inverse is the step's length


class _Iterate(NamedTuple):
    images: Array
    residual: Array  # data − A images, viewed as real


def _energy(spectra: Array) -> Array:
    """Each row's sum of squares, in double precision. The spectra may be viewed as real."""
    real = (spectra if spectra.dtype == np.float32 else spectra.view(np.float32)).reshape(len(spectra), -1)
    return backend_of(real).kernels.dot(real, real)


@fused
def _stepped(images: Array, gradient: Array, lengths: Array, l1_weight: Array, curvature: Array) -> tuple[Array, ...]:
    """The images after a step of `lengths` / `curvature`; their move; and that move over the lengths."""
    new = np.maximum(images + (gradient * lengths - l1_weight) / curvature, 0)
    move = new - images
    return new, move, move / lengths


@fused
def _left_of(data: Array, predicted: Array, its_drift: Array) -> Array:
    return data - predicted + its_drift


@fused
def _curvatures(predicted_square: Array, move_square: Array, assumed: Array, rounding: Array) -> tuple[Array, Array]:
    """|A move|² / |move|² over the assumed curvature; and the larger of the two."""
    met = np.maximum(predicted_square - rounding, 0) / (move_square + 1e-300)
    return met / assumed, np.maximum(met, assumed)


@fused
def extrapolated(new: Array, last: Array, momentum: float) -> Array:
    return new + momentum * (new - last)


def _step_lengths(band: Band, scanner: Scanner) -> np.ndarray:
    """(nodes,), up to 1. Close detectors hear a thin slice's near nodes far louder, so those take shorter steps."""
    from scipy.spatial import KDTree

    grid = band.grid
    nearest, farthest = grid.distances(scanner.detectors)
    is_thin_slice = len(grid.shape) == 2 and not (scanner.long or scanner.get(ElementHeight))
    if not is_thin_slice or nearest.min() >= CLOSE_SHARE * farthest.min():
        return np.ones(grid.size)
    distance = KDTree(scanner.detectors).query(grid.positions(np.arange(grid.size)))[0] + 2 * grid.spacing.max()
    return distance / distance.max()


class ImageFit:
    """With `variants` (rows, frequencies), the band's one row is fitted once under each of these further filters."""

    def __init__(self, band: Band, scanner: Scanner, variants: np.ndarray | None = None) -> None:
        self.band, self._xp = band, band.backend.xp
        weights = band.weights if variants is None else band.weights * variants[:, None]
        self.operator = AcousticOperator(scanner, band.grid, band.window, band.backend, weights)
        is_heard = self._xp.asarray((scanner.gains != 0).astype(np.float32))[:, None]
        self.data = is_heard * (band.data if variants is None else self._xp.repeat(band.data, len(variants), axis=0))
        self.step_lengths = self._xp.asarray(_step_lengths(band, scanner).astype(np.float32))

    def keep_only(self, detectors: Array) -> None:
        self.operator, self.data = self.operator.of_detectors(detectors), self._xp.take(self.data, detectors, 1)

    def sizes(self) -> Array:
        """The norm of each row's data."""
        return (_energy(self.data) ** 0.5 + TINY).astype(np.float32)

    def predict(self, images: Array) -> Array:
        return self.band.without_drift(self.operator(images))

    def backproject(self, spectra: Array) -> Array:
        return self.operator.adjoint(spectra) * self.step_lengths

    def unexplained(self, solution: Solution, weights: Array = 1.0) -> np.ndarray:
        """Each row's residual energy as a share of its data's, under these further weights."""
        return to_host(_energy((solution.predicted - self.data) * weights) / (_energy(self.data * weights) + TINY))

    def l1_weight(self, sparsity: Sparsity) -> Array:
        """(rows, nodes), or 0. It has each place's own colour, so it bends no spectrum."""
        if not any(sparsity):
            return 0.0
        grid, backend, xp = self.band.grid, self.band.backend, self._xp

        def blurred(image: Array, width: float) -> Array:
            return backend.ndimage.gaussian_filter(image, tuple(width / grid.spacing), truncate=2.0) + TINY

        sizes = abs(self.backproject(self.data)).reshape(-1, *grid.shape)
        place, grey = xp.stack(backend.each(blurred, sizes, [PLACE_WIDTH] * len(sizes))), sizes.mean(axis=0)
        grey_weight = sparsity.of_noise * xp.median(grey)
        if sparsity.of_surroundings:
            grey_weight = grey_weight + sparsity.of_surroundings * blurred(grey, SURROUNDINGS_WIDTH)
        return (grey_weight * place / place.mean(axis=0)).reshape(len(sizes), -1)

    def _first_curvature(self, gradient: Array) -> Array:
        move = gradient * self.step_lengths
        move_square = self.band.backend.kernels.dot(move, gradient)
        return CURVATURE_MARGIN * _energy(self.predict(move)) / (move_square + 1e-300) + TINY

    def _at(self, images: Array, data: Array) -> _Iterate:
        predicted = self.operator(images).view(np.float32)
        return _Iterate(images, _left_of(data, predicted, self.band.drift_in(predicted)))

    def _gradient_step(
        self, start: _Iterate, data: Array, l1_weight: Array, curvature: Array, rounding: Array
    ) -> tuple[_Iterate, Array]:
        """And the largest curvature so far. `rounding` is the energy that single precision may add to a residual."""
        gradient, dot = self.operator.adjoint(start.residual.view(np.complex64)), self.band.backend.kernels.dot
        curvature = self._first_curvature(gradient) if curvature is None else curvature
        for _ in range(MOST_RETRIES):
            of_each_row = curvature.astype(np.float32)[:, None]
            images, *move = _stepped(start.images, gradient, self.step_lengths, l1_weight, of_each_row)
            new = self._at(images, data)
            predicted_square = _energy(new.residual - start.residual)
            over_assumed, curvature = _curvatures(predicted_square, dot(*move), curvature, rounding)
            if float(over_assumed.max()) <= TOO_LONG:
                break
        return new, curvature

    def solve(
        self,
        steps: int,
        start: Array | None = None,
        progress: Callable[[float], None] | None = None,
        l1_weight: Array = 0.0,
        curvature: Array = None,
    ) -> Solution:
        data = self.data.view(np.float32)
        if start is None:
            last = _Iterate(self._xp.zeros((len(data), self.band.grid.size), np.float32), data)
        else:
            last = self._at(start, data)

        ahead, rounding = last, ROUNDING**2 * _energy(data)
        for step in range(steps):
            new, curvature = self._gradient_step(ahead, data, l1_weight, curvature, rounding)
            momentum = step / (step + 3)
            images = extrapolated(new.images, last.images, momentum)
            residual = extrapolated(new.residual, last.residual, momentum)
            last, ahead = new, _Iterate(images, residual)
            if progress:
                progress((step + 1) / steps)
        return Solution(last.images, (data - last.residual).view(np.complex64), curvature)
