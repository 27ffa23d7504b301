"""What the calibration has found so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qpat_gpu.imaging.calibration.focus import Focus
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.stated_scanner import Assumptions
from qpat_gpu.scanner.effects import Coupling
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner


@dataclass(frozen=True, eq=False)
class ScannerFindings:
    scanner: Scanner
    field: Box  # that the image should cover
    widest_field: Box
    assumptions: Assumptions
    sample: Box | None = None  # round the sample, if the detectors surround it
    sparsity: Sparsity = Sparsity()
    speed_is_clear: bool = True
    set_up_is_wrong: bool = False  # and a warning says how
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    # What one step leaves for a later one.
    focus_field: Box | None = None  # in which a probe's focus is judged
    focus: Focus | None = None
    judged: np.ndarray | float = 1.0  # the weight of each of the focus's nodes
    phase_left: float = 0.0  # radians, by which the focus would still turn the signals
    turned: Scanner | None = None  # the scanner with that turn, as a rival model
    coarse_grid: Grid | None = None  # on which misfits are compared
    coarse_image: np.ndarray | None = None
    outline: np.ndarray | None = None  # on the coarse grid
    bright: np.ndarray | None = None  # likewise
    paths: Coupling | None = None  # the rays' lengths inside and outside the tissue
    unexplained: float = 1.0  # the share of the signals' energy, under the chosen model

    def noting(self, *notes: str) -> ScannerFindings:
        return replace(self, notes=self.notes + notes)

    def warning(self, *warnings: str) -> ScannerFindings:
        return replace(self, warnings=self.warnings + warnings)


Step = Callable[[ScannerFindings, Listening], ScannerFindings]
