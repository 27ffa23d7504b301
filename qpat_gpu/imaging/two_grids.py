"""The model-based image. Its slow parts settle on a grid twice as coarse, where a step costs far less.

Where there are many detectors, each step takes a subset of them. From one side, the slow fading rests on the image's
being nowhere negative, and subsets lose a fifth of it; so there the coarse grid's steps all take the same detectors.
Under an L1 weight, each step takes all.
"""

from __future__ import annotations

from collections.abc import Callable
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
FOLLOWING_COARSE, FOLLOWING_FINE = Steps(8, 8), Steps(3, 4)  # from the last frame
STILL_FOLLOWING = 1.3  # the most that such a frame may leave unexplained, over one that was solved from nothing
BYTES_PER_NODE = 48  # and image


class SolvedGrid(NamedTuple):
    """On the host."""

    images: np.ndarray  # in the signals' unit
    curvature: np.ndarray
    unexplained: np.ndarray  # by the frame that was solved from nothing


class LastFrame(NamedTuple):
    coarse: SolvedGrid
    fine: SolvedGrid


def fit_on(recording: Recording, grid: Grid, scanner: Scanner, backend: Backend, blur: float = BLUR) -> ImageFit:
    return ImageFit(Band(recording, recording.samples, grid, scanner, backend, blur), scanner)


class _Level:
    """The fit on one grid."""

    def __init__(
        self, recording: Recording, grid: Grid, scanner: Scanner, backend: Backend, sparsity: Sparsity, is_coarse: bool
    ) -> None:
        self.fit = fit_on(recording, grid, scanner, backend)
        self.unit, self._upload = self.fit.band.unit, backend.xp.asarray
        self._l1_weight = self.fit.l1_weight(sparsity)
        has_subsets = subset_count(len(scanner.detectors), len(grid.shape)) >= FEWEST_SUBSETS
        sets_slow_fading = is_coarse and not surrounds(scanner.detectors)
        by_subsets = has_subsets and not sets_slow_fading and not any(sparsity)
        self._subsets = SubsetFit(self.fit, scanner.speed) if by_subsets else None
        enough = enough_for(scanner.detectors, scanner.gains != 0, grid.shape)
        if sets_slow_fading and not any(sparsity) and enough is not None:
            self.fit.keep_only(self._upload(enough))

    def solve(self, steps: Steps, start: Array, last: SolvedGrid | None, progress: Progress | None = None) -> Solution:
        curvature, enough = (None, None) if last is None else (self._upload(last.curvature), last.unexplained)
        if self._subsets is not None:
            return self._subsets.solve(steps.on_subsets, start, progress, curvature)
        return self.fit.solve(steps.on_all, start, progress, self._l1_weight, curvature, enough)

    def with_prediction(self, solution: Solution) -> Solution:
        if solution.predicted is not None:
            return solution
        return solution._replace(predicted=self.fit.predict(solution.images))

    def kept(self, solution: Solution, last: SolvedGrid | None) -> SolvedGrid:
        unexplained = self.fit.unexplained(self.with_prediction(solution)) if last is None else last.unexplained
        return SolvedGrid(to_host(solution.images) * self.unit, to_host(solution.curvature), unexplained)


class TwoGrids:
    def __init__(
        self, recording: Recording, grid: Grid, scanner: Scanner, backend: Backend, sparsity: Sparsity
    ) -> None:
        backend.require_memory(grid.size, BYTES_PER_NODE * (len(recording.samples) + 4), "The image")
        self._xp, self._grids = backend.xp, (Grid.covering(grid.origin, grid.end, 2 * grid.spacing), grid)
        self._coarse, self._fine = (
            _Level(recording, one, scanner, backend, sparsity, one is not grid) for one in self._grids
        )
        self.fine = self._fine.fit

    def _refined(self, images: Array) -> Array:
        return resampled(images, *self._grids) * (self._coarse.unit / self._fine.unit)

    def from_nothing(self, progress: Progress) -> tuple[Solution, LastFrame]:
        coarse, fine = self._coarse, self._fine
        first = COARSE.on_all / (COARSE.on_all + FINE.on_all * 2 ** len(self._grids[0].shape))
        rough = coarse.solve(COARSE, None, None, lambda done: progress(first * done))
        start = self._refined(rough.images)
        solution = fine.with_prediction(
            fine.solve(FINE, start, None, lambda done: progress(first + (1 - first) * done))
        )
        if (self.fine.unexplained(solution) > 1).any():
            # Worse than no image. The coarse grid carried only what the detectors hardly hear, and blew that up.
            solution = fine.with_prediction(fine.solve(COARSE, None, None))
        return solution, LastFrame(coarse.kept(rough, None), fine.kept(solution, None))

    def from_last_frame(self, last: LastFrame) -> tuple[Solution, LastFrame] | None:
        """The last fine image, scaled and changed as the coarse one has. None if that explains too little."""
        coarse, fine, upload = self._coarse, self._fine, self._xp.asarray
        if len(last.fine.images) != len(self.fine.data):
            return None
        before = upload(last.coarse.images / coarse.unit)
        rough = coarse.solve(FOLLOWING_COARSE, before, last.coarse)
        gain = (rough.images * before).sum(axis=1, keepdims=True) / ((before**2).sum(axis=1, keepdims=True) + TINY)
        start = gain * upload(last.fine.images / fine.unit) + self._refined(rough.images - gain * before)
        solution = fine.with_prediction(fine.solve(FOLLOWING_FINE, start, last.fine))
        if not (self.fine.unexplained(solution) < STILL_FOLLOWING * last.fine.unexplained).all():
            return None
        return solution, LastFrame(coarse.kept(rough, last.coarse), fine.kept(solution, last.fine))

    def solve(self, last: LastFrame | None, progress: Progress) -> tuple[Solution, LastFrame]:
        followed = None if last is None else self.from_last_frame(last)
        return followed or self.from_nothing(progress)
