"""One long vessel in a half space, under photon transport. Lengths are in cm."""

from __future__ import annotations

import numpy as np

from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, absorption_of, haemoglobin_spectra
from qpat_gpu.phantoms.bodies.tissue import Tissue
from qpat_gpu.phantoms.fluence import solve_fluence

STEP, PHOTONS = 0.0125, 100_000
SKIN_OPTICAL_DEPTH = 0.1  # at 800 nm, of pale skin
X, DEPTHS = np.meshgrid(np.arange(-1.2, 1.2, STEP), np.arange(0, 2, STEP), indexing="ij")


def fluence_in_vessel(
    blood: float, tissue: float, scattering: float, diameter: float, depth: float, backend: str = "cpu"
) -> float:
    """Its mean. `blood` and `tissue` are absorptions, and the reduced scattering is the same in both."""
    inside = np.hypot(X, DEPTHS - depth) < diameter / 2
    absorption = np.where(inside, blood, tissue)
    problem = absorption, 1 / (3 * (absorption + scattering)), "y-", STEP
    fluence = solve_fluence(
        *problem,
        boundary="robin",
        refractive_index=1,
        transport="monte-carlo",
        photons=PHOTONS,
        anisotropy=0.5,
        backend=backend,
    )
    return float(fluence[0, inside].mean())


def vessel_spectrum(
    saturation: float, diameter: float, depth: float, tissue: Tissue, wavelengths: np.ndarray, backend: str = "cpu"
) -> np.ndarray:
    """The energy that it absorbs per volume, under pale skin."""
    oxy, deoxy = haemoglobin_spectra(wavelengths)
    around = tissue.blood * (deoxy + tissue.saturation * (oxy - deoxy)) + tissue.absorption_besides_blood(wavelengths)
    media = zip(deoxy + saturation * (oxy - deoxy), around, tissue.scattering_at(wavelengths))
    absorbed = [medium[0] * fluence_in_vessel(*medium, diameter, depth, backend) for medium in media]
    melanin = absorption_of("melanin", wavelengths) / absorption_of("melanin", np.array(REFERENCE_WAVELENGTH))
    return np.exp(-SKIN_OPTICAL_DEPTH * melanin) * absorbed
