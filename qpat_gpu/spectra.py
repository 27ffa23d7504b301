"""Absorption spectra: the published ones that ship with the package, and the user's own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np

from qpat_gpu.errors import InputError

HAEMOGLOBINS = ("oxyhaemoglobin", "deoxyhaemoglobin")
OPTIONAL_CHROMOPHORES = ("water", "fat", "melanin")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The absorption in 1/cm of a pure substance, at ascending wavelengths in nm."""

    name: str
    wavelengths: np.ndarray
    absorption: np.ndarray

    def at(self, wavelengths: np.ndarray) -> np.ndarray:
        low, high = self.wavelengths[0], self.wavelengths[-1]
        if wavelengths.min() < low or wavelengths.max() > high:
            raise InputError(
                f"The spectrum of {self.name} covers {low:g} to {high:g} nm, but the wavelengths run from "
                f"{wavelengths.min():g} to {wavelengths.max():g}. Give them in nm, or add a spectrum with --spectrum."
            )
        return np.interp(wavelengths, self.wavelengths, self.absorption)


@cache
def built_in_spectrum(name: str) -> Spectrum:
    text = resources.files("qpat_gpu").joinpath("spectra.csv").read_text(encoding="utf-8")
    header, *rows = (line.split(",") for line in text.splitlines() if not line.startswith("#"))
    table = np.array(rows, float)
    return Spectrum(name, table[:, 0], table[:, header.index(name)])
