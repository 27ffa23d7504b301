"""The absorption spectra of a user's own substances."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS, OPTIONAL_CHROMOPHORES, SHORTEST_WAVELENGTH, Spectrum, built_in_spectrum
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.io.formats.text import column_titles, length_in, read_matrix

MICROMOLAR = {"m": 1e6, "mm": 1e3, "um": 1.0, "mol": 1e6, "mmol": 1e3, "umol": 1.0}
DEEPEST_DIP = 0.05  # of its peak, that a measured spectrum may go below zero
TRANSMITTANCE = r"transmi|^\W*t\W*$|% ?t(?![a-z])|(?<![a-z])t ?\W?%"
MOST_TRANSMITTANCE = 1.5  # as a share, with the baseline's error; beyond that it is in percent


def _units(title: str, path: Path) -> tuple[float, bool]:
    """The factor to natural absorption per cm, and whether that is then per µM. `title` is in lower case.

    So M and mM look like lengths. Where a title has two such units, the one that is not cm is a concentration.
    """
    # A strength such as "5 µM" says what was measured, and is no unit.
    bare = re.sub(r"(?<![-^\d−])\d[\d.]*\s*[mun]?m(?![a-z])", " ", title.replace("μ", "u"))
    units = re.findall(r"(?<![a-z])([mu]?mol|[cmu]?m)(?:e|ar)?(?![a-z])", bare)
    is_decadic = bool(re.search(r"extinct|eps|ε|absorbance|absorptivity|decadic|(?<![a-z])od(?![a-z])", title))
    # A spectrophotometer's "Abs" is an absorbance, but a coefficient may be shortened so too.
    is_decadic |= bool(re.search(r"(?<![a-z])abs(?![a-z])", title)) and not units and "coef" not in title
    length = "cm" if "cm" in units else next((unit for unit in ("mm", "m", "um") if unit in units), "cm")
    concentrations = [unit for unit in units if unit != length]
    if len(units) == 1 and is_decadic and units != ["cm"] and "mol" not in units[0]:
        raise InputError(f"In {path}, {title!r} could be molar or per length. Write both, as in (1/M/cm).")
    if not concentrations and re.search("extinct|eps|ε|absorptivity", title):
        if units:
            raise InputError(f"In {path}, {title!r} has no concentration. Write (1/M/cm), or title it absorption.")
        concentrations = ["m"]
    is_natural = re.search(r"natural|napier|base e|(?<![a-z])(mu_?a|ua)(?![a-z])|absorption", bare) and not is_decadic
    factor = (np.log(10) if is_decadic or (concentrations and not is_natural) else 1) / validation.CENTIMETRES[length]
    return (factor / MICROMOLAR[concentrations[-1]], True) if concentrations else (factor, False)


def _from_transmittance(values: np.ndarray, title: str, path: Path) -> np.ndarray:
    """Per cm, for the usual cuvette of 1 cm."""
    shares = values / (100 if "%" in title or values.max() > MOST_TRANSMITTANCE else 1)
    if shares.min() <= 0:
        raise InputError(f"In {path}, {title!r} falls to zero, which hides the peak. Measure a weaker solution.")
    return -np.log(shares)


def _by_titles(table: np.ndarray, titles: tuple[str, ...], path: Path) -> tuple[np.ndarray, bool]:
    """As nm and 1/cm, whatever order and units the titles state; and whether that is per µM."""
    if not titles:
        return table, False
    spectral = [bool(re.search(r"wave|lambda|λ|^wl|(?<![a-z])nm", title)) for title in titles]
    order = [1, 0] if spectral == [False, True] else [0, 1]
    (wavelengths, values), title = table[:, order].T, titles[order[1]]
    if along := length_in(titles[order[0]]):
        wavelengths = 1e7 * validation.CENTIMETRES[along] * wavelengths
    if re.search(TRANSMITTANCE, title):
        return np.c_[wavelengths, _from_transmittance(values, title, path)], False
    if re.search(r"reflect|% ?r(?![a-z])|emission|fluoresc", title):
        raise InputError(f"In {path}, {title!r} is no absorption. Give mua (1/cm), an absorbance or %T.")
    factor, is_molar = _units(title, path)
    return np.c_[wavelengths, factor * values], is_molar


def _spectrum(entry: str) -> Spectrum:
    name, _, path = entry.partition("=")
    if not path:
        return built_in_spectrum(validation.choice("chromophore", name, HAEMOGLOBINS + OPTIONAL_CHROMOPHORES))
    if not (name.isascii() and name.isidentifier() and name[0].isalpha() and len(name) <= 40):
        raise InputError(f"Name the chromophore {name!r} with up to 40 letters, digits and underscores.")
    table = read_matrix(Path(path))[0]
    table = table[:, ~np.isnan(table).all(axis=0)]
    if table.shape[1] != 2 or len(table) < 2 or not np.isfinite(table).all():
        raise InputError(f"{path} must have two columns with no gaps: first nm, then the absorption in 1/cm.")
    table, is_molar = _by_titles(table, column_titles(Path(path), 2), Path(path))
    wavelengths, absorption = table[np.argsort(table[:, 0])].T
    if wavelengths[0] < SHORTEST_WAVELENGTH:
        raise InputError(
            f"{path} must have two columns: first nm, then the absorption in 1/cm. It starts at {wavelengths[0]:g}."
        )
    if absorption.min() < -DEEPEST_DIP * absorption.max():
        raise InputError(f"{path} is far below zero at {wavelengths[absorption.argmin()]:g} nm. Correct its baseline.")
    return Spectrum(name, wavelengths, absorption.clip(0), is_molar)


def read_spectra(chromophores: Iterable[str]) -> list[Spectrum]:
    """Each entry is a built-in name, or NAME=FILE."""
    return [_spectrum(entry) for entry in chromophores]
