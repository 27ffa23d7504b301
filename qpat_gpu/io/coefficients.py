"""A material's absorption and reduced scattering, from a table by wavelength."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.formats.text import LONGEST, SHORTEST, SPREAD, TextTable

MU = r"(?<![a-z])(mu|u)[_ ]?"
TITLES = {
    "wavelength": r"wave|lambda|λ|^wl|^\W*nm",
    "background_absorption": rf"absorption|{MU}a(?![a-z])",
    "background_scattering": rf"scatter|{MU}s[_ ]?(p|prime|r)?(?![a-z])",
    "anisotropy": r"anisotropy|^\W*g\W*$",
}
REDUCED = rf"reduced|['′’]|prime|{MU}s[_ ]?[pr](?![a-z])"
BEYOND_TABLE = 2.0  # nm


class CoefficientTable(NamedTuple):
    path: Path
    wavelengths: np.ndarray
    per_cm: np.ndarray
    notes: list[str]

    def at(self, wavelengths: Any, unit: str) -> np.ndarray:
        """Interpolated, and per `unit`."""
        if wavelengths is None:
            raise InputError(f"{self.path} is a table by wavelength. Give the scan's with --wavelengths.")
        wanted, (first, last) = np.ravel(wavelengths).astype(float), self.wavelengths[[0, -1]]
        if (outside := abs(wanted - wanted.clip(first, last)) > BEYOND_TABLE).any():
            raise InputError(f"{self.path} covers {first:g} to {last:g} nm, and not {wanted[outside][0]:g}. Extend it.")
        return np.interp(wanted, self.wavelengths, self.per_cm) * CENTIMETRES[unit]


def _column(kind: str, titles: list[str], path: Path) -> int | None:
    found = [k for k, title in enumerate(titles) if re.search(TITLES[kind], title) and not re.search(SPREAD, title)]
    if kind == "background_scattering":
        found = [k for k in found if re.search(REDUCED, titles[k])] or found
    if len(found) > 1:
        raise InputError(f"In {path}, both {titles[found[0]]!r} and {titles[found[1]]!r} could be meant. Delete one.")
    return found[0] if found else None


def _unit_in(title: str) -> str | None:
    found = re.search(r"(?<![a-z])([cmu]?m)(?![a-z])", title)
    return found and found[1]


def _by_titles(
    key: str, titles: list[str], numbers: np.ndarray, path: Path
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    what, notes = key.removeprefix("background_"), []
    spectral, own = _column("wavelength", titles, path) or 0, _column(key, titles, path)
    if own is None:
        raise InputError(f"{path} has no column of {what}. Title it, as in mua (1/cm) or musp (1/cm).")
    values, along = numbers[:, own], _unit_in(titles[spectral])
    if key == "background_scattering" and not re.search(REDUCED, titles[own]):
        if (anisotropy := _column("anisotropy", titles, path)) is None:
            raise InputError(
                f"In {path}, {titles[own]!r} may not be the reduced scattering. If it is, title it musp; else add a "
                "column g."
            )
        values = values * (1 - numbers[:, anisotropy])
    if (unit := _unit_in(titles[own])) is None:
        notes.append(f"{path.name} states no unit for its {what}, so it is read per cm.")
    return numbers[:, spectral] * (1e7 * CENTIMETRES[along] if along else 1), values / CENTIMETRES[unit or "cm"], notes


def read_coefficients(key: str, path: Path, decimal: str | None) -> CoefficientTable:
    """`key` is background_absorption or background_scattering. One table may hold both, under their titles."""
    titles, numbers = TextTable(path, decimal).titled_numbers()
    if titles:
        lowered = [title.lower().replace("μ", "u").replace("µ", "u") for title in titles]
        wavelengths, values, notes = _by_titles(key, lowered, numbers, path)
    elif numbers.shape[1] == 2:
        wavelengths, values, notes = *numbers.T, [f"{path.name} has no titles, so it is read as nm and 1/cm."]
    else:
        raise InputError(f"{path} needs titles, such as nm, mua (1/cm) and musp (1/cm); or just two columns.")
    if not (wavelengths.min() >= SHORTEST and wavelengths.max() <= LONGEST):
        raise InputError(f"{path} must have its wavelengths in nm; they run from {wavelengths.min():g}.")
    if not (values > 0).all() or len(set(wavelengths.tolist())) < len(wavelengths):
        raise InputError(f"{path} must have one positive {key.removeprefix('background_')} for each wavelength.")
    order = np.argsort(wavelengths)
    return CoefficientTable(path, wavelengths[order], values[order], notes)
