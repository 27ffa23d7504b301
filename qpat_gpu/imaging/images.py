"""The images of a scan's frames, on its grid."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.field import (
    resampled,
    working_grid,
)
from qpat_gpu.imaging.fit import Solution
from qpat_gpu.imaging.losses import losses_of
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.rivals import GOOD, Attempt, beats, poor_fit_warnings, rivals_of
from qpat_gpu.imaging.scan import CALIBRATION_SHARE, Progress, Scan, find_scan, no_progress
from qpat_gpu.imaging.two_grids import LastFrame, TwoGrids, fit_on
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.losses import ImageLosses
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.effects import Gains
from qpat_gpu.scanner.product import Scanner


@dataclass
class Formed:
    images: np.ndarray  # (images, nodes), on the scan's grid
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    losses: ImageLosses | None = None
    last: LastFrame | None = None
    least_unexplained: float = 0.0  # of any image. A dim one's is mostly noise, and says little of the model


def _without_lost_channels(scan: Scan, recording: Recording) -> Scanner:
    return scan.scanner.having(Gains(scan.scanner.gains * recording.usable))


def backprojected(recording: Recording, scan: Scan, backend: Backend) -> Formed:
    fit = fit_on(recording, scan.grid, _without_lost_channels(scan, recording), backend, blur=0.0)
    images = fit.backproject(fit.data)
    images /= abs(images).max() + validation.TINY
    # Absorbers stand out upward, which shows the polarity even where nothing was calibrated.
    skewness = float((images * images * images).sum())
    return Formed(to_host(images if skewness >= 0 else -images))


def _of_each_frame(
    signals: Signals, scan: Scan, grids: TwoGrids, solution: Solution, last: LastFrame, frames: int
) -> Iterator[Formed]:
    fit, band = grids.fine, grids.fine.band
    images = to_host(resampled(solution.images, band.grid, scan.grid)) * band.unit
    of_each, count = fit.unexplained(solution), len(images) // frames
    for first in range(0, len(images), count):
        rows = slice(first, first + count)
        spectra = {"measured": fit.data[first], "unexplained": fit.data[first] - solution.predicted[first]}
        unexplained = float(of_each[rows].max())
        yield Formed(
            images[rows],
            notes=[f"The image leaves {unexplained:.1%} of the signals' energy unexplained."],
            warnings=poor_fit_warnings(unexplained),
            traces={name: band.in_time(values).astype(np.float32) for name, values in spectra.items()},
            losses=losses_of(scan.scanner, scan.sparsity, unexplained, signals.acoustic_model is not None),
            last=last.of_rows(np.arange(first, first + count)),
            least_unexplained=float(of_each[rows].min()),
        )


def _two_grids(recording: Recording, samples: np.ndarray, scan: Scan, backend: Backend) -> TwoGrids:
    grid = working_grid(recording, scan.grid, scan.sample, scan.scanner)
    return TwoGrids(recording, samples, grid, _without_lost_channels(scan, recording), backend, scan.sparsity)


def model_based(recording: Recording, scan: Scan, backend: Backend, progress: Progress) -> Formed:
    heard_as = scan.last.heard_as if scan.last and recording.is_heard_as(scan.last.heard_as) else recording
    grids = _two_grids(heard_as, recording.samples, scan, backend)
    solved = grids.solve(scan.last, lambda done: progress("image", CALIBRATION_SHARE + (1 - CALIBRATION_SHARE) * done))
    return next(_of_each_frame(recording.signals, scan, grids, *solved, frames=1))


def model_based_together(recordings: list[Recording], scan: Scan, backend: Backend) -> list[Formed]:
    """Later frames, which all go through each pass of the operator. Each starts from the scan's last frame, and must
    be heard as that is. Empty if one has changed too much."""
    assert scan.last is not None
    first, samples = recordings[0], np.concatenate([recording.samples for recording in recordings])
    grids = _two_grids(scan.last.heard_as, samples, scan, backend)
    solved = grids.from_last_frame(scan.last.of_rows(np.arange(len(samples)) % len(first.samples)))
    return [] if solved is None else list(_of_each_frame(first.signals, scan, grids, *solved, len(recordings)))


def best_of_rivals(recording: Recording, scan: Scan, formed: Formed, backend: Backend) -> tuple[Scan, Formed]:
    first = Attempt(scan.scanner, scan.sparsity, formed.least_unexplained)
    for rival in rivals_of(recording.signals, first):
        with suppress(InputError):  # such as a grid that no signal reaches at that speed
            own_scan = find_scan(recording, False, backend, no_progress, rival.assumptions)
            own = model_based(recording, own_scan, backend, no_progress)
            attempt = Attempt(own_scan.scanner, own_scan.sparsity, own.least_unexplained)
            if beats(attempt, first) and attempt.unexplained < formed.least_unexplained:
                left = f"A first image left {min(first.unexplained, 1):.0%} of the signals unexplained."
                note = f"{left} They fit better {rival.words}."
                scan, formed = replace(own_scan, notes=(note, *own_scan.notes)), own
        if formed.least_unexplained < GOOD:
            break
    return scan, formed
