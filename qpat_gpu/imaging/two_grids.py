"""The model-based image. Its slow parts settle on a grid twice as coarse, where a step costs far less.

Where there are many detectors, each step takes a subset of them. From one side, the slow fading rests on the image's
being nowhere negative, and subsets lose a fifth of it; so there the coarse grid's steps all take the same detectors.
Under an L1 weight, each step takes all.

A later frame starts from the last. More steps on the same signals would still move that image, which would pass for
a change in the sample. So what the first image left unexplained is taken off each later frame's signals. Under an L1
weight, that residual holds the weight in balance, and only the slope that was left over is taken off.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.imaging.band import BLUR, Band
from qpat_gpu.imaging.field import resampled
from qpat_gpu.imaging.fit import ImageFit, Solution, Sparsity
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.subsets import FEWEST_SUBSETS, SubsetFit, subset_count
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.arrays import enough_for, surrounds
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

Progress = Callable[[float], None]


class Steps(NamedTuple):
    on_all: int
    on_subsets: int


COARSE, FINE = Steps(24, 32), Steps(10, 16)
# Under a stated high band a vessel's inside fills slowly, and its edges come at once. Tuned on simulated linear probes.
HIGH_BAND_COARSE, HIGH_BAND_FINE = Steps(28, 28), Steps(5, 5)
FOLLOWING_COARSE, FOLLOWING_FINE = Steps(8, 8), Steps(3, 4)  # from the last frame
STILL_FOLLOWING = 1.3  # the most that such a frame may leave unexplained, over one that was solved from nothing
BYTES_PER_NODE = 48  # and image


class SolvedGrid(NamedTuple):
    """On the host."""

    images: np.ndarray  # over the size of their signals, so that a brighter pulse costs no steps
    curvature: np.ndarray
    unexplained: np.ndarray  # by the frame that was solved from nothing
    left_over: np.ndarray  # that frame's residual or slope, over the size of its signals

    def of_rows(self, rows: np.ndarray) -> SolvedGrid:
        """Subsets have one curvature for all rows."""
        curvature = self.curvature[rows] if self.curvature.ndim == 1 else self.curvature
        return SolvedGrid(self.images[rows], curvature, self.unexplained[rows], self.left_over[rows])


class LastFrame(NamedTuple):
    coarse: SolvedGrid
    fine: SolvedGrid

    heard_as: Recording  # whose band all frames share

    def of_rows(self, rows: np.ndarray) -> LastFrame:
        return LastFrame(self.coarse.of_rows(rows), self.fine.of_rows(rows), self.heard_as)


def fit_on(recording: Recording, grid: Grid, scanner: Scanner, backend: Backend, blur: float = BLUR) -> ImageFit:
    return ImageFit(Band(recording, recording.samples, grid, scanner, backend, blur), scanner)


class _Level:
    """The fit on one grid."""

    def __init__(self, band: Band, scanner: Scanner, sparsity: Sparsity, is_coarse: bool) -> None:
        self.fit, grid, backend = ImageFit(band, scanner), band.grid, band.backend
        self.unit, self._upload = self.fit.band.unit, backend.xp.asarray
        self._l1_weight = self.fit.l1_weight(sparsity)
        has_subsets = subset_count(len(scanner.detectors), len(grid.shape)) >= FEWEST_SUBSETS
        sets_slow_fading = is_coarse and not surrounds(scanner.detectors)
        self._by_subsets = has_subsets and not sets_slow_fading and not any(sparsity)
        self._speed, self._is_sparse = scanner.speed, any(sparsity)
        enough = enough_for(scanner.detectors, scanner.gains != 0, grid.shape)
        if sets_slow_fading and not any(sparsity) and enough is not None:
            self.fit.keep_only(self._upload(enough))
        self._sizes = self.fit.sizes()

    def start_from(self, last: SolvedGrid) -> Array:
        return self._upload(last.images) * self._sizes[:, None]

    def solve(self, steps: Steps, start: Array, last: SolvedGrid | None, progress: Progress | None = None) -> Solution:
        fit, l1_weight, curvature = copy(self.fit), self._l1_weight, None
        if last is not None:
            curvature, left_over = self._upload(last.curvature), self._upload(last.left_over)
            if self._is_sparse:
                l1_weight = l1_weight + self._sizes[:, None] * left_over
            else:
                fit.data = fit.data - self._sizes[:, None, None] * left_over
        if self._by_subsets:
            return SubsetFit(fit, self._speed).solve(steps.on_subsets, start, progress, curvature)
        return fit.solve(steps.on_all, start, progress, l1_weight, curvature)

    def _left_over(self, solution: Solution) -> Array:
        residual = self.fit.data - solution.predicted
        if not self._is_sparse:
            return residual / self._sizes[:, None, None]
        slope = self.fit.backproject(residual) - self._l1_weight
        return slope * ((solution.images > 0) | (slope > 0)) / self._sizes[:, None]

    def with_prediction(self, solution: Solution) -> Solution:
        if solution.predicted is not None:
            return solution
        return solution._replace(predicted=self.fit.predict(solution.images))

    def kept(self, solution: Solution, last: SolvedGrid | None) -> SolvedGrid:
        images, curvature = to_host(solution.images / self._sizes[:, None]), to_host(solution.curvature)
        if last is not None:
            return last._replace(images=images, curvature=curvature)
        solution = self.with_prediction(solution)
        return SolvedGrid(images, curvature, self.fit.unexplained(solution), to_host(self._left_over(solution)))


class TwoGrids:
    """`samples` are the recording's own, or those of several frames like it."""

    def __init__(
        self,
        recording: Recording,
        samples: np.ndarray,
        grid: Grid,
        scanner: Scanner,
        backend: Backend,
        sparsity: Sparsity,
    ) -> None:
        backend.require_memory(grid.size, BYTES_PER_NODE * (len(samples) + 4), "The image")
        self._grids = Grid.covering(grid.origin, grid.end, 2 * grid.spacing), grid
        coarse, fine = backend.each(lambda own: Band(recording, samples, own, scanner, backend), self._grids)
        self._coarse, self._fine = _Level(coarse, scanner, sparsity, True), _Level(fine, scanner, sparsity, False)
        self._steps = (HIGH_BAND_COARSE, HIGH_BAND_FINE) if sparsity.of_noise else (COARSE, FINE)
        self.fine = self._fine.fit

    def _refined(self, images: Array) -> Array:
        return resampled(images, *self._grids) * (self._coarse.unit / self._fine.unit)

    def from_nothing(self, progress: Progress) -> tuple[Solution, LastFrame]:
        coarse, fine = self._coarse, self._fine
        coarse_steps, fine_steps = self._steps
        first = coarse_steps.on_all / (coarse_steps.on_all + fine_steps.on_all * 2 ** len(self._grids[0].shape))
        rough = coarse.solve(coarse_steps, None, None, lambda done: progress(first * done))
        start = self._refined(rough.images)
        solution = fine.with_prediction(
            fine.solve(fine_steps, start, None, lambda done: progress(first + (1 - first) * done))
        )
        if (self.fine.unexplained(solution) > 1).any():
            # Worse than no image. The coarse grid carried only what the detectors hardly hear, and blew that up.
            solution = fine.with_prediction(fine.solve(COARSE, None, None))
        return solution, LastFrame(coarse.kept(rough, None), fine.kept(solution, None), self.fine.band.recording)

    def from_last_frame(self, last: LastFrame) -> tuple[Solution, LastFrame] | None:
        """The last fine image, scaled and changed as the coarse one has. None if that explains too little."""
        coarse, fine = self._coarse, self._fine
        if last.heard_as is not self.fine.band.recording:
            return None
        before = coarse.start_from(last.coarse)
        rough = coarse.solve(FOLLOWING_COARSE, before, last.coarse)
        gain = (rough.images * before).sum(axis=1, keepdims=True) / ((before**2).sum(axis=1, keepdims=True) + TINY)
        start = gain * fine.start_from(last.fine) + self._refined(rough.images - gain * before)
        solution = fine.with_prediction(fine.solve(FOLLOWING_FINE, start, last.fine))
        if not (self.fine.unexplained(solution) < STILL_FOLLOWING * last.fine.unexplained).all():
            return None
        return solution, LastFrame(coarse.kept(rough, last.coarse), fine.kept(solution, last.fine), last.heard_as)

    def solve(self, last: LastFrame | None, progress: Progress) -> tuple[Solution, LastFrame]:
        followed = None if last is None else self.from_last_frame(last)
        return followed or self.from_nothing(progress)
