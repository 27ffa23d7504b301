"""The scanner and the grid, which the first frame settles for all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qpat_gpu.backend import Backend
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.calibration import find_scanner
from qpat_gpu.imaging.field import (
    Box,
    chosen_grid,
    heard_fields,
    joined,
    refuse_impossible_grid,
)
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.stated_scanner import Assumptions, stated_scanner
from qpat_gpu.imaging.two_grids import LastFrame
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

CALIBRATION_SHARE = 0.4  # of the time that a first frame takes

Progress = Callable[[str, float], None]
"""Called with what is being done, and the share of it that is done."""


@dataclass(frozen=True, eq=False)
class Scan:
    """What the frames of one scan share."""

    scanner: Scanner
    grid: Grid
    sample: Box | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    sparsity: Sparsity = Sparsity()
    last: LastFrame | None = None
    mask: np.ndarray | None = None


def no_progress(*_: object) -> None:
    pass


def refuse_noise(recording: Recording) -> None:
    if not any(map(recording.loudness, range(len(recording.samples)))):
        raise InputError("The signals hold only noise. Check that the laser fired, and the variable and the frame.")


def find_scan(
    recording: Recording, quick_look: bool, backend: Backend, progress: Progress, assumptions: Assumptions | None = None
) -> Scan:
    signals = recording.signals
    stated = stated_scanner(signals, recording.usable, assumptions)
    usual, widest = heard_fields(recording, stated.scanner)
    grid = chosen_grid(recording, usual, stated.scanner)
    refuse_impossible_grid(recording, grid)

    grid_is_stated = all(value is not None for value in (signals.spacing, signals.grid, signals.origin))
    if grid_is_stated:
        # This refuses a grid that no signal reaches.
        recording.window(grid, (stated.scanner.speed,) * 2, (signals.start,) * 2, 0)
        if quick_look and signals.speed_of_sound and not signals.coupling_speed and signals.delay != "auto":
            return Scan(stated.scanner, grid, None)
        own = grid.origin, grid.end
        usual, widest = (joined(usual, own), joined(widest, own)) if surrounds(recording.detectors) else (own, own)
    if not quick_look:
        refuse_noise(recording)

    def finding(done: float) -> None:
        progress("speed of sound", CALIBRATION_SHARE * done)

    found = find_scanner(recording, stated, usual, widest, backend, finding)
    grid = chosen_grid(recording, found.sample or found.field, found.scanner)
    if not grid_is_stated:
        sides = " × ".join(map(str, grid.shape))
        found = found.noting(f"The grid was chosen as {sides} pixels, {1e3 * grid.spacing.max():.3g} mm apart.")
    return Scan(found.scanner, grid, found.sample, found.notes, found.warnings, found.sparsity)
