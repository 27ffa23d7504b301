"""The model-based image. Its slow parts settle on a grid twice as coarse, where a step costs a quarter."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.imaging.field import resampled
from qpat_gpu.imaging.fit import BLUR, Band, ImageFit, Solution, Sparsity
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

STEPS, FOLLOWING_STEPS = (24, 10), (8, 3)  # coarse and fine: from nothing, and from the last frame
STILL_FOLLOWING = 1.3  # the most that a frame may leave unexplained, over one that was solved from nothing
BYTES_PER_NODE = 48  # and image


class LastFrame(NamedTuple):
    """On the host, in the signals' unit."""

    coarse: np.ndarray
    fine: np.ndarray
    unexplained: np.ndarray  # on both grids, by the frame that was solved from nothing
    curvatures: np.ndarray


def fit_on(recording: Recording, grid: Grid, scanner: Scanner, backend: Backend, blur: float = BLUR) -> ImageFit:
    return ImageFit(Band(recording, recording.samples, grid, scanner, backend, blur), scanner)


def model_based(
    recording: Recording,
    grid: Grid,
    scanner: Scanner,
    backend: Backend,
    sparsity: Sparsity,
    last: LastFrame | None,
    progress: Callable[[float], None],
) -> tuple[ImageFit, Solution, LastFrame]:
    backend.require_memory(grid.size, BYTES_PER_NODE * (len(recording.samples) + 4), "The image")
    coarse = fit_on(recording, Grid.covering(grid.origin, grid.end, 2 * grid.spacing), scanner, backend)
    fine, xp = fit_on(recording, grid, scanner, backend), backend.xp
    units, rough_grid = (coarse.band.unit, fine.band.unit), coarse.band.grid

    tolls = coarse.toll(sparsity), fine.toll(sparsity)

    def kept(rough: Solution, solution: Solution, unexplained: np.ndarray) -> tuple[ImageFit, Solution, LastFrame]:
        return (
            fine,
            solution,
            LastFrame(
                to_host(rough.images) * units[0],
                to_host(solution.images) * units[1],
                unexplained,
                to_host(xp.stack([rough.curvature, solution.curvature])),
            ),
        )

    if last is not None and len(last.fine) == len(recording.samples):
        before = xp.asarray(last.coarse / units[0])
        rough = coarse.solve(
            FOLLOWING_STEPS[0], before, None, tolls[0], xp.asarray(last.curvatures[0]), last.unexplained[0]
        )
        gain = (rough.images * before).sum(axis=1, keepdims=True) / (
            (before * before).sum(axis=1, keepdims=True) + TINY
        )
        change = resampled(rough.images - gain * before, rough_grid, grid) * (units[0] / units[1])
        solution = fine.solve(
            FOLLOWING_STEPS[1],
            gain * xp.asarray(last.fine / units[1]) + change,
            None,
            tolls[1],
            xp.asarray(last.curvatures[1]),
            last.unexplained[1],
        )
        if (fine.unexplained(solution) < STILL_FOLLOWING * last.unexplained[1]).all():
            return kept(rough, solution, last.unexplained)
    first = STEPS[0] / (STEPS[0] + STEPS[1] * 2 ** len(grid.shape))
    rough = coarse.solve(STEPS[0], progress=lambda done: progress(first * done), toll=tolls[0])
    start = resampled(rough.images, rough_grid, grid) * (units[0] / units[1])
    solution = fine.solve(STEPS[1], start, lambda done: progress(first + (1 - first) * done), tolls[1])
    return kept(rough, solution, np.stack([coarse.unexplained(rough), fine.unexplained(solution)]))
