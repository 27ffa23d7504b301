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


def _by_titles(table: np.ndarray, titles: tuple[str, ...]) -> np.ndarray:
    """As nm and 1/cm, whatever order and units the titles state."""
    if not titles:
        return table
    spectral = [bool(re.search(r"wave|lambda|λ|^wl|(?<![a-z])nm", title)) for title in titles]
    order = [1, 0] if spectral == [False, True] else [0, 1]
    along, per = (length_in(titles[k]) for k in order)
    factors = [1e7 * validation.CENTIMETRES[along] if along else 1, 1 / validation.CENTIMETRES[per or "cm"]]
    return table[:, order] * factors


def _spectrum(entry: str) -> Spectrum:
    name, _, path = entry.partition("=")
    if not path:
        return built_in_spectrum(validation.choice("chromophore", name, HAEMOGLOBINS + OPTIONAL_CHROMOPHORES))
    if not (name.isascii() and name.isidentifier() and name[0].isalpha() and len(name) <= 40):
        raise InputError(f"Name the chromophore {name!r} with up to 40 letters, digits and underscores.")
    table = read_matrix(Path(path))[0]
    if table.shape[1] == 2:
        table = _by_titles(table, column_titles(Path(path), 2))
    if table.shape[1] != 2 or len(table) < 2 or not (np.isfinite(table) & (table >= [SHORTEST_WAVELENGTH, 0])).all():
        raise InputError(f"{path} must have two columns with no gaps: first nm, then the absorption in 1/cm.")
    return Spectrum(name, *table[np.argsort(table[:, 0])].T)


def read_spectra(chromophores: Iterable[str]) -> list[Spectrum]:
    """Each entry is a built-in name, or NAME=FILE."""
    return [_spectrum(entry) for entry in chromophores]
