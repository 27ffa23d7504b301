"""What the calibration has found, in words."""

from __future__ import annotations

import numpy as np

from qpat_gpu.imaging.calibration.speeds import mean_speed
from qpat_gpu.imaging.calibration.state import ScannerFindings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.effects import Coupling, ElementHeight, HighPass
from qpat_gpu.scanner.product import Scanner

SAMPLE_SPEEDS = (1380.0, 1680.0)  # m/s, from heavy water to tendon


def reported_speed(scanner: Scanner, coupling_speed: float | None) -> float:
    """The value that `speed_of_sound` would have to be given: the tissue's if the medium's is stated, else the mean."""
    return scanner.speed if coupling_speed else mean_speed(scanner)


def _speed_note(scanner: Scanner, signals: Signals) -> str:
    note = f"The speed of sound was found to be {reported_speed(scanner, signals.coupling_speed):.0f} m/s"
    if (coupling := scanner.get(Coupling)) and not signals.coupling_speed:
        note += f": {scanner.speed:.0f} in the sample and {coupling.speed:.0f} round it"
    return f"{note}; the file says {signals.speed_guess:.0f}." if signals.speed_guess else f"{note}."


def describe_findings(found: ScannerFindings, stated: Scanner, signals: Signals) -> ScannerFindings:
    scanner, notes = found.scanner, []
    if stated.get(ElementHeight) and not scanner.get(ElementHeight):
        notes.append(
            "The signals fit points that hear a thin slice better than that scanner's elements, so those were used."
        )
    if scanner.long and signals.acoustic_model is None:
        notes.append("The signals fit an object that is long across the slice better than a thin slice.")
    degrees = np.degrees(scanner.phase)
    if abs(degrees) > 179:
        notes.append("The signals' polarity is inverted, and was turned round.")
    elif abs(degrees) > 1:
        notes.append(f"The detectors turn the signals' phase by {degrees:.0f}°, which was allowed for.")
    if (high_pass := scanner.get(HighPass)) and high_pass.corner:
        notes.append(f"The signals lack what lies below about {high_pass.corner / 1e3:.0f} kHz, which was allowed for.")
    if signals.delay == "auto":
        notes.append(f"The delay was found to be {1e6 * scanner.delay:.2f} µs.")
    if signals.speed_of_sound is None:
        notes.append(_speed_note(scanner, signals))

    speed = reported_speed(scanner, signals.coupling_speed)
    if not found.warnings and not SAMPLE_SPEEDS[0] <= speed <= SAMPLE_SPEEDS[1]:
        found = found.warning(
            f"The image is formed with sound at {speed:.0f} m/s, which no water or soft tissue has, so it may be out "
            "of place. Check the speed, the sampling rate, the detectors' positions and the delay."
        )
    if not found.speed_is_clear:
        found = found.warning(
            f"The signals hardly tell one speed of sound from another, so {scanner.speed:.0f} m/s may be off by "
            "tens, and small things may be blurred and too faint. Give --speed-of-sound if you know it."
        )
    return found.noting(*notes)
