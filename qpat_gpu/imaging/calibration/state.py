"""What the calibration has found so far."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.imaging.calibration.focus import Focus
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.stated_scanner import Assumptions
from qpat_gpu.scanner.effects import Coupling
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner


class TriedModel(NamedTuple):
    """Coarse images under one model of the scanner, in each of some variants; and the share that each leaves."""

    unexplained: np.ndarray
    images: Array

    @property
    def best_image(self) -> Array:
        return self.images[int(self.unexplained.argmin())]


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
    tried: TriedModel | None = None  # the scanner in its usual variants, if a step before `choose_model` has tried it
    rough_image: Array = None  # (nodes,), on the device: the best from choosing the model, while its speed holds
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
