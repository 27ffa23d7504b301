"""The scanner that a calibration keeps: what it supplies to later signals, and how theirs may differ from it."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.validation import CENTIMETRES

LENGTHS = ("detectors", "element_width", "element_height", "elevation_focus")
RESPONSE = ("detector_response", "impulse_response", "centre_frequency", "bandwidth")
TIMING = ("delay", "pretrigger")
BEAM = ("beam_height", "transverse_decay")
SCANNER_KEYS = (*LENGTHS, *RESPONSE, "delay", "sampling_rate", "channel_order", "coupling_speed")
# Where these differ, so does the image's unit.
SETTING_THE_GAIN = (*LENGTHS[1:], *RESPONSE)
SAME_PLACE, SAME_VALUE, SAME_DELAY = 0.05, 0.02, 1e-7  # cm; a share; seconds


def scanner_of(signals: Any) -> dict[str, Any]:
    """Those of its SCANNER_KEYS that have a value, in cm."""
    values = {name: value for name in SCANNER_KEYS if (value := getattr(signals, name)) is not None}
    return values | {name: values[name] * CENTIMETRES[signals.length_unit] for name in values.keys() & LENGTHS}


def supplied_keys(calibration: Calibration, stated: set[str], unit: str) -> dict[str, Any]:
    """What signals take from it, in their `unit`. Of a response, a timing or a beam, they may state any part."""
    stated = stated.union(*(group for group in (RESPONSE, TIMING, BEAM) if stated.intersection(group)))
    known = calibration.scanner | {"beam_height": calibration.beam_height}
    values = {name: value for name, value in known.items() if name not in stated and value is not None}
    return values | {name: values[name] / CENTIMETRES[unit] for name in values.keys() & {*LENGTHS, "beam_height"}}


def _another_scanner(how: str) -> InputError:
    return InputError(f"The calibration is of another scanner: {how}. Calibrate this one.")


def refuse_other_count(calibration: Calibration, count: int) -> None:
    if calibration.scanner and (own := len(calibration.scanner["detectors"])) != count:
        raise _another_scanner(f"it has {own} detectors, and these signals have {count}")


def refuse_other_detectors(calibration: Calibration, signals: Any) -> None:
    if not calibration.scanner:
        return
    own, theirs = calibration.scanner["detectors"], scanner_of(signals)["detectors"]
    if own.shape != theirs.shape:
        raise _another_scanner(f"its detectors lie in {own.shape[1]}D, and these in {theirs.shape[1]}D")
    if (distance := np.linalg.norm(own - theirs, axis=1).max()) > SAME_PLACE:
        raise _another_scanner(f"its detectors lie up to {10 * distance:.2g} mm from these")


def _are_alike(first: Any, second: Any) -> bool:
    if first is None or second is None or np.shape(first) != np.shape(second):
        return first is second
    return bool((abs(first - second) <= SAME_VALUE * np.max(np.abs(np.atleast_1d(first)), -1, keepdims=True)).all())


def differing_keys(calibration: Calibration, signals: Any) -> list[str]:
    """Those under which the calibration's gain would not hold."""
    if not calibration.scanner:
        return []
    own, theirs = calibration.scanner, scanner_of(signals)
    names = [name for name in SETTING_THE_GAIN if not _are_alike(own.get(name), theirs.get(name))]
    return names + ["acoustic_model"] * (signals.acoustic_model not in (None, calibration.sound_model))


def delay_warnings(calibration: Calibration, signals: Any) -> list[str]:
    own = calibration.scanner.get("delay")
    if own is None or signals.delay == "auto" or abs(signals.start - own) < SAME_DELAY:
        return []
    return [
        f"These signals state a delay of {1e6 * signals.start:.2f} µs, which is used. The calibration's is "
        f"{1e6 * own:.2f} µs: if that is right, give it with --delay."
    ]
