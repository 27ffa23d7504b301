"""What the tissue does to the sound on its way out: it attenuates it, and carries it at its own speed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.imaging.calibration.focus import Focus
from qpat_gpu.imaging.calibration.speeds import speed_near_guess, usual_speed
from qpat_gpu.imaging.calibration.state import ScannerFindings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import Attenuation, Coupling
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

TISSUE_ATTENUATION = 0.5  # dB per cm and MHz, of soft tissue


def attenuation_of(signals: Signals) -> float:
    if signals.attenuation is not None:
        return float(signals.attenuation)
    return 0.0 if signals.specimen in (None, "phantom") else TISSUE_ATTENUATION


def with_attenuation(scanner: Scanner, signals: Signals, paths: Coupling, image: np.ndarray, grid: Grid) -> Scanner:
    """Along each detector's mean path through the tissue, weighted by the `image`'s brightness at its end."""
    if not (decibels := attenuation_of(signals)):
        return scanner
    nodes = np.rint((paths.points - grid.origin) / grid.spacing).astype(int)
    brightness = image[tuple(nodes.T)] + TINY
    return scanner.having(Attenuation(decibels, paths.inside @ brightness / brightness.sum()))


def with_tissue_speed(found: ScannerFindings, signals: Signals, focus: Focus) -> ScannerFindings:
    """The speed behind a medium whose own is stated; or the one speed, if there is no such medium or no outline."""
    coupling = found.paths if signals.coupling_speed else None
    scanner = found.scanner.having(coupling) if coupling else found.scanner
    if signals.speed_of_sound is not None:
        return replace(found, scanner=replace(scanner, speed=signals.speed_of_sound))
    scanner, is_clear = speed_near_guess(focus, scanner, usual_speed(signals, coupling is not None), found.judged)
    return replace(found, scanner=scanner, speed_is_clear=is_clear)
