"""What becomes of the light between the energy meter and the tissue: the water's loss, and a calibrated tint."""

from __future__ import annotations

import numpy as np

from qpat_gpu.blood.spectra import absorption_of
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.validation import CENTIMETRES

WATER_PATH_SD = 0.1  # of a stated path, as a share of it; chosen


def _optical_depth(path: float, measurement: Measurement) -> np.ndarray:
    """(wavelengths,): path × absorption. The light that is left is exp(−this)."""
    if measurement.water_absorption is not None:
        return path * measurement.water_absorption
    if measurement.wavelengths is None:
        return np.zeros(1)
    return path * CENTIMETRES[measurement.length_unit] * absorption_of("water", measurement.wavelengths)


def stated_water_depth(measurement: Measurement) -> np.ndarray:
    return _optical_depth(measurement.water_path or 0.0, measurement)


def water_optical_depth(measurement: Measurement) -> np.ndarray:
    """That of the water which no calibration holds."""
    if measurement.calibration is None or measurement.water_path is None:
        return stated_water_depth(measurement)
    centimetres = CENTIMETRES[measurement.length_unit]
    further = measurement.calibration.further_water(measurement.water_path * centimetres)
    return _optical_depth(further / centimetres, measurement)


def calibrated_colour(measurement: Measurement) -> np.ndarray:
    """(wavelengths,), or 1 without a calibration."""
    calibration = measurement.calibration
    return np.ones(1) if calibration is None else calibration.at(measurement.wavelengths, calibration.colour)


def transmission(measurement: Measurement) -> np.ndarray:
    """(wavelengths,): the light that reaches the tissue, over the logged energy."""
    return calibrated_colour(measurement) * np.exp(-water_optical_depth(measurement))


def energy_at_tissue(measurement: Measurement) -> np.ndarray:
    """(wavelengths,): each pulse's relative energy there. One that was not logged is taken to be like the phantom's."""
    energies, calibration = measurement.pulse_energy, measurement.calibration
    if energies is None and calibration is not None and calibration.pulse_energy is not None:
        energies = calibration.at(measurement.wavelengths, calibration.pulse_energy)
    return (1.0 if energies is None else energies) * transmission(measurement)
