"""How much of its calibration holds for one measurement."""

from __future__ import annotations

from qpat_gpu.inputs.calibration import IMAGE_KINDS, ONLY_COLOUR, OTHER_PROGRAM
from qpat_gpu.inputs.measurement import Measurement


def image_kind(measurement: Measurement) -> str:
    return str(measurement.image_method or OTHER_PROGRAM)


def _why_no_gain(measurement: Measurement) -> str | None:
    own, theirs = IMAGE_KINDS[measurement.calibration.image_kind], IMAGE_KINDS[image_kind(measurement)]
    if measurement.calibration.pattern is None:
        return None
    if own != theirs:
        return f"The calibration is for another kind of image: it was made on {own}, and this is {theirs}."
    if measurement.images.shape[1] > 1:
        return "The calibration is of one illumination, and this scan has several."
    return None


def gain_for(measurement: Measurement) -> float | None:
    calibration = measurement.calibration
    return None if calibration is None or _why_no_gain(measurement) else calibration.gain


def warnings_of_calibration(measurement: Measurement, level_was_used: bool) -> list[str]:
    calibration = measurement.calibration
    if calibration is None:
        return []
    warnings = calibration.warnings_at(measurement.wavelengths)
    if why := _why_no_gain(measurement):
        warnings.append(f"{why} {ONLY_COLOUR}")
    elif calibration.gain is not None and not level_was_used:
        place = "under a probe" if calibration.pattern.under_probe else "of a sample that is lit all round"
        warnings.append(
            f"The calibration's gain is for another kind of image: one {place}, which keeps its fading and whose light "
            f"is fitted. {ONLY_COLOUR}"
        )
    return warnings
