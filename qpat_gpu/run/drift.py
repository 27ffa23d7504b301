"""What has changed in a scanner between two calibrations on the same phantom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from qpat_gpu.blood.tint import points_moved_by
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.calibrated_scanner import SAME_DELAY
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.calibration_text import checked_calibration
from qpat_gpu.result.table import DriftTable, Table
from qpat_gpu.run.pooling import on_surface_of, pattern_of, why_not_comparable
from qpat_gpu.tissue import priors

NOTABLE = 2.5  # SDs of a repeated scan
# Between two scans of one phantom with no drift. Chosen a little above what simulated ones show.
GAIN_SD, PATTERN_SD, CHANNEL_SD = 0.03, 0.03, 0.02
OTHER_CHANNEL = 0.25  # a change of one channel's gain that is named
MOST_NAMED = 8

Row = dict[str, Any]


def _row(quantity: str, change: float, unit: str, sd: float, remark: str = "") -> Row:
    has_changed = bool(abs(change) > NOTABLE * sd)
    row = {"quantity": quantity, "change": float(change), "unit": unit, "repeatability": float(NOTABLE * sd)}
    return row | {"has_changed": has_changed, "remark": remark}


def _percent(log_ratio: float) -> float:
    return float(100 * np.expm1(log_ratio))


def _light(earlier: Calibration, later: Calibration) -> Iterator[Row]:
    count = len(later.colour)
    pulse_sd = 2**0.5 * (priors.laser_jitter_sd if later.pulse_energy is None else priors.pulse_energy_sd)
    pattern, more_by_size, of_move = on_surface_of(later, earlier)
    if earlier.gain and later.gain and earlier.sound_model == later.sound_model:
        sd = np.linalg.norm([GAIN_SD, of_move, pulse_sd / count**0.5])
        yield _row("gain", _percent(np.log(later.gain / (earlier.gain * more_by_size))), "%", 100 * float(sd))

    tint = later.colour / earlier.colour
    for nm, factor in zip(later.wavelengths, tint) if count > 1 else ():
        yield _row(f"colour at {nm:g} nm", _percent(np.log(factor)), "%", 100 * pulse_sd)
    if count > 1 and (points := points_moved_by(later.wavelengths, tint)) is not None:
        by_each = [points_moved_by(later.wavelengths, 1 + pulse_sd * one) or 0.0 for one in np.eye(count)]
        remark = "blood of 70% reads this much higher under the earlier calibration"
        yield _row("sO₂", points, "points", float(np.linalg.norm(by_each)), remark)

    if later.pulse_energy is not None and earlier.pulse_energy is not None:
        change, sd = (
            np.log(later.pulse_energy / earlier.pulse_energy).mean(),
            priors.laser_jitter_sd * (2 / count) ** 0.5,
        )
        yield _row("logged energy", _percent(change), "%", 100 * sd, "the log allows for this")
    difference = np.linalg.norm(pattern_of(later).light - pattern) / np.linalg.norm(pattern)
    yield _row("pattern", 100 * float(difference), "%", 100 * PATTERN_SD, "root mean square")


def _scanner(earlier: Calibration, later: Calibration) -> Iterator[Row]:
    before, after = earlier.channel_gains, later.channel_gains
    if before is None or after is None:
        return
    yield _row("delay", 1e6 * (later.scanner["delay"] - earlier.scanner["delay"]), "µs", 1e6 * SAME_DELAY / NOTABLE)
    is_other = abs(after - before) > OTHER_CHANNEL
    spread = float(np.sqrt(np.mean((after - before)[~is_other] ** 2))) if not is_other.all() else 0.0
    yield _row("channels' gains", 100 * spread, "%", 100 * CHANNEL_SD, "root mean square")
    numbers = np.flatnonzero(is_other) + 1
    named = ", ".join(map(str, numbers[:MOST_NAMED])) + ", …" * (len(numbers) > MOST_NAMED)
    yield _row("channels that failed or jumped", len(numbers), "", 0.0, named and f"counted from 1: {named}")


def calibration_drift(earlier: Any, later: Any) -> Table:
    """A row for each quantity, with its `change` in its `unit`, the `repeatability` within which two scans of one
    phantom agree, and whether it `has_changed` by more. Each calibration may be its file's name."""
    first, second = checked_calibration(earlier), checked_calibration(later)
    if first is None or second is None:
        raise InputError("calibration_drift needs two calibrations.")
    if why := why_not_comparable(first, second):
        raise InputError(f"The two calibrations cannot be compared: {why}.")
    return DriftTable([*_light(first, second), *_scanner(first, second)])
