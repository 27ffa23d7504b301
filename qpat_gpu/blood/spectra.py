"""Absorption spectra: the published ones that ship with the package, and the user's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np

HAEMOGLOBINS = ("oxyhaemoglobin", "deoxyhaemoglobin")
OPTIONAL_CHROMOPHORES = ("water", "fat", "melanin", "icg")
REFERENCE_WAVELENGTH, SHORTEST_WAVELENGTH, LONGEST_WAVELENGTH = 800.0, 150.0, 3000.0  # nm


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The absorption in 1/cm of a pure substance, at ascending wavelengths in nm."""

    name: str
    wavelengths: np.ndarray
    absorption: np.ndarray

    def at(self, wavelengths: np.ndarray) -> np.ndarray:
        """Interpolated, and NaN beyond the table."""
        return np.interp(wavelengths, self.wavelengths, self.absorption, np.nan, np.nan)


def amount_unit(name: str, chromophores: Collection[str]) -> str:
    """The built-in ICG is per µM. Any other amount is a share of the substance whose spectrum was given."""
    return "µM" if name == "icg" and name in map(str.lower, chromophores) else "share"


@cache
def built_in_spectrum(name: str) -> Spectrum:
    text = resources.files("qpat_gpu.blood").joinpath("spectra.csv").read_text(encoding="utf-8")
    header, *rows = (line.split(",") for line in text.splitlines() if not line.startswith("#"))
    table = np.array(rows, float)
    known = table[np.isfinite(table[:, header.index(name)])]
    return Spectrum(name, known[:, 0], known[:, header.index(name)])
