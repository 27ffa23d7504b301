"""The published ranges of specimens.toml."""

from __future__ import annotations

import tomllib
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS, REFERENCE_WAVELENGTH, built_in_spectrum


class Range(NamedTuple):
    typical: float
    spread: float


class Specimen(NamedTuple):
    name: str
    scattering: Range
    slope: Range
    water: Range
    fat: Range
    blood: Range | None = None
    saturation: Range | None = None
    absorption: Range | None = None

    @property
    def may_live(self) -> bool:
        """What is not known to be a phantom is as doubtful as a body."""
        return self.blood is not None

    @property
    def living(self) -> bool:
        return self.blood is not None and self.name != "unknown"

    def usual_absorption(self, wavelengths: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Per cm; its spread; and how its logarithm changes with one spread of the saturation."""
        if self.absorption is not None:
            return self.absorption.typical + 0 * wavelengths, self.absorption.spread, 0 * wavelengths
        assert self.blood is not None and self.saturation is not None
        covered = np.isfinite(built_in_spectrum("water").at(wavelengths))
        at = np.where(covered, wavelengths, REFERENCE_WAVELENGTH)
        oxy, deoxy, water, fat = (built_in_spectrum(name).at(at) for name in (*HAEMOGLOBINS, "water", "fat"))
        blood = self.blood.typical * (deoxy + self.saturation.typical * (oxy - deoxy))
        usual = blood + self.water.typical * water + self.fat.typical * fat
        return usual, self.blood.spread, self.blood.typical * self.saturation.spread * (oxy - deoxy) / usual


@cache
def specimen_named(name: str | None) -> Specimen:
    text = resources.files("qpat_gpu.tissue").joinpath("specimens.toml").read_text(encoding="utf-8")
    name = name or "unknown"
    return Specimen(name, **{key: Range(*values) for key, values in tomllib.loads(text)[name].items()})
