"""The published ranges of specimens.toml."""

from __future__ import annotations

import tomllib
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS, REFERENCE_WAVELENGTH, built_in_spectrum


class UsualValue(NamedTuple):
    typical: float
    sd: float


class UsualAbsorption(NamedTuple):
    absorption: np.ndarray  # (wavelengths,), per cm
    sd: float  # of its logarithm
    per_saturation_sd: np.ndarray  # how that logarithm changes if the saturation is one SD higher


class Specimen(NamedTuple):
    name: str
    scattering: UsualValue
    slope: UsualValue
    water: UsualValue
    fat: UsualValue
    melanin: UsualValue
    blood: UsualValue | None = None
    saturation: UsualValue | None = None
    absorption: UsualValue | None = None

    @property
    def may_live(self) -> bool:
        """Whatever is not known to be a phantom."""
        return self.blood is not None

    @property
    def living(self) -> bool:
        return self.blood is not None and self.name != "unknown"

    def usual_absorption(self, wavelengths: np.ndarray) -> UsualAbsorption:
        """μa = blood × (sO₂ × oxy + (1 − sO₂) × deoxy) + water + fat. A phantom's is the same at all wavelengths."""
        if self.absorption is not None:
            flat = np.full(len(wavelengths), self.absorption.typical)
            return UsualAbsorption(flat, self.absorption.sd, np.zeros(len(wavelengths)))

        assert self.blood is not None and self.saturation is not None
        in_tables = np.isfinite(built_in_spectrum("water").at(wavelengths))
        wavelengths = np.where(in_tables, wavelengths, REFERENCE_WAVELENGTH)
        oxy, deoxy, water, fat = (built_in_spectrum(name).at(wavelengths) for name in (*HAEMOGLOBINS, "water", "fat"))
        blood = self.blood.typical * (deoxy + self.saturation.typical * (oxy - deoxy))
        absorption = blood + self.water.typical * water + self.fat.typical * fat
        per_saturation = self.blood.typical * (oxy - deoxy) / absorption
        return UsualAbsorption(absorption, self.blood.sd, self.saturation.sd * per_saturation)


@cache
def specimen_named(name: str | None) -> Specimen:
    text = resources.files("qpat_gpu.blood").joinpath("specimens.toml").read_text(encoding="utf-8")
    name = name or "unknown"
    return Specimen(name, **{key: UsualValue(*values) for key, values in tomllib.loads(text)[name].items()})
