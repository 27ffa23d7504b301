"""What a tissue is made of.

The bodies' values were guided by Jacques, Phys. Med. Biol. 58, R37 (2013), and by Alexandrakis, Rannou and
Chatziioannou, Phys. Med. Biol. 50, 4225 (2005). They are drawn widely, so that no prior can know them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, absorption_of


class Tissue(NamedTuple):
    scattering: float  # reduced, per cm at 800 nm
    slope: float  # the power of the wavelength by which that falls
    speed: float  # of sound, in m/s
    blood: float = 0.0  # this and the next four are shares from 0 to 1
    saturation: float = 0.0
    water: float = 0.0
    fat: float = 0.0
    melanin: float = 0.0
    icg: float = 0.0  # µM
    ink: float = 0.0  # absorption per cm, the same at every wavelength
    mottling: float = 0.0  # the standard deviation of log blood; that of log scattering is a third of it
    saturation_sd: float = 0.0

    def absorption_besides_blood(self, wavelengths: np.ndarray) -> np.ndarray:
        names = ("water", "fat", "melanin", "icg")
        return self.ink + np.sum([getattr(self, name) * absorption_of(name, wavelengths) for name in names], axis=0)

    def scattering_at(self, wavelengths: np.ndarray) -> np.ndarray:
        return self.scattering * (wavelengths / REFERENCE_WAVELENGTH) ** -self.slope


def living(usual: Tissue, rng: np.random.Generator) -> Tissue:
    """One animal's own version of a usual tissue, mottled as all that lives is."""
    return usual._replace(
        blood=usual.blood * np.exp(rng.uniform(-0.4, 0.4)),
        saturation=usual.saturation + rng.uniform(-0.12, 0.12),
        scattering=usual.scattering * rng.uniform(0.85, 1.15),
        slope=usual.slope * rng.uniform(0.8, 1.2),
        mottling=0.28,
        saturation_sd=0.04,
    )


def whole_blood(saturation: float) -> Tissue:
    return Tissue(scattering=12, slope=0.7, speed=1578, blood=1.0, saturation=saturation)
