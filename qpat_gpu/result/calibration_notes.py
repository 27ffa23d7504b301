"""What a result's level and saturation rest on: a calibration, a region of known saturation, or only the log."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.blood.tint import points_moved_by
from qpat_gpu.inputs.calibrated_scan import warnings_of_calibration
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.references import references_in
from qpat_gpu.result.record import Result
from qpat_gpu.result.regions import region_name

EXAMPLE_TINT = 0.1
CONTRADICTION = 3.0  # SDs
REFERENCE_HOLDS = 0.03  # of saturation


def _rests_on_log(wavelengths: np.ndarray) -> Iterator[str]:
    first, last = wavelengths.min(), wavelengths.max()
    points = points_moved_by(wavelengths, 1 + EXAMPLE_TINT * (wavelengths - first) / (last - first))
    if points is not None:
        yield (
            f"The sO₂ rests on the logged pulse energies, and its intervals allow for no tint. If fibres or a bath let "
            f"{EXAMPLE_TINT:.0%} more through at {last:g} nm than at {first:g}, blood of 70% would read "
            f"{70 + points:.0f}%. qpat calibrate measures that on a phantom."
        )


def calibration_notes(result: Result, measurement: Measurement) -> Iterator[str]:
    choices, calibration = result.choices, measurement.calibration
    if labels := choices.get("reference_labels"):
        names = " and ".join(repr(region_name(result.label_names, label)) for label in labels)
        where = "It is given there, not measured" if choices["saturation_is_given"] else "That was in the baseline"
        yield f"The light's colour rests on the stated sO₂ of {names}. {where}."
    if calibration is None:
        has_log = measurement.pulse_energy is not None and measurement.wavelengths is not None
        if has_log and result.oxygen_saturation is not None and not labels:
            yield from _rests_on_log(measurement.wavelengths)
        return

    share = choices.get("level_rests_on", {}).get("the calibration")
    of_colour = "The light's colour is the calibration's. " * (len(measurement.images) > 1)
    of_level = "None" if share is None else f"{share:.0%}"
    yield f"{of_colour}{of_level} of the absorption's level rests on the calibration."
    if measurement.pulse_energy is None:
        yield "The pulses' energies are not logged, so they were taken as the phantom's, with wider intervals."


def _unmet_references(result: Result, measurement: Measurement) -> Iterator[str]:
    if not result.choices.get("saturation_is_given") or result.oxygen_saturation is None:
        return
    for label, (inside, stated) in references_in(measurement, result.settings["reference_saturation"]).items():
        if abs((found := float(np.median(result.oxygen_saturation[inside]))) - stated) > REFERENCE_HOLDS:
            yield (
                f"No likely colour of the light gives {region_name(result.label_names, label)!r} its stated sO₂ of "
                f"{stated:.0%}: it comes out at {found:.0%}. Check that the region is blood, and that value."
            )


def calibration_warnings(result: Result, measurement: Measurement) -> Iterator[str]:
    if result.choices.get("calibration_disagreement", 0.0) > CONTRADICTION:
        yield (
            f"This scan seems to have {result.choices['light_over_calibration']:.2g} times the light that its "
            "calibration expects. Check that the energies have the phantom's unit, the amplifier's gain, and "
            "--grueneisen; or scan the phantom again."
        )
    yield from warnings_of_calibration(measurement, result.choices.get("calibrated_level", False))
    yield from _unmet_references(result, measurement)
