"""From absorption at several wavelengths to haemoglobin, oxygen saturation and other substances."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from qpat_gpu.backend import Array, array_module, to_host
from qpat_gpu.blood.spectra import (
    HAEMOGLOBINS,
    LONGEST_MEASURED_BLOOD,
    TOWARD_COPE_SD,
    USUAL_TOWARD_COPE,
    Spectrum,
    built_in_spectrum,
    haemoglobin_spectra,
)
from qpat_gpu.blood.unmixing import saturation, unmix
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation

TISSUE_SUBSTANCES = (*HAEMOGLOBINS, "water", "fat", "melanin")
MOST_SUBSTANCES = 8
WATER_SPREAD = 0.2  # of its share, from place to place
# Beyond this, 1% of error in absorption is half the amount of a substance.
WORST_CONDITION = 50.0
# Of blood's log absorption where its table is extrapolated, reached within these nm. Published values differ so much.
EXTRAPOLATED_SD, EXTRAPOLATED_WITHIN = 0.3, 20.0

# For the fit of blood's tables: the values that are tried, the SD of a spectrum's shape, and how many nodes count.
TOWARD_COPE_TRIED, SHAPE_SD, INDEPENDENT_NODES, MOST_NODES = np.linspace(-0.4, 1.4, 37), 0.01, 10, 2000


def wavelength_warnings(wavelengths: np.ndarray) -> list[str]:
    if not (wavelengths > LONGEST_MEASURED_BLOOD).any():
        return []
    return [
        f"No measured spectrum of blood beyond {LONGEST_MEASURED_BLOOD:.0f} nm was found, so it is extrapolated there. "
        "The saturation may be some points off."
    ]


class Unmixing:
    """Checks the substances against the wavelengths before the reconstruction starts."""

    def __init__(self, wavelengths: np.ndarray | None, length_unit: str, others: Sequence[Spectrum] = ()) -> None:
        spectra = {spectrum.name: spectrum for spectrum in (*map(built_in_spectrum, HAEMOGLOBINS), *others)}
        wavelengths = np.zeros(0) if wavelengths is None else wavelengths
        table = np.stack([spectrum.at(wavelengths) for spectrum in spectra.values()], axis=1)
        covered = np.isfinite(table).all(axis=1)
        self._names, self._rows = list(spectra), np.flatnonzero(covered).tolist()
        self._table = table[covered] * validation.CENTIMETRES[length_unit]
        self._wavelengths = wavelengths[covered]
        beyond_measured = (wavelengths - LONGEST_MEASURED_BLOOD) / EXTRAPOLATED_WITHIN
        self.table_variance = (EXTRAPOLATED_SD * beyond_measured.clip(0, 1) * covered)[:, None] ** 2
        """(wavelengths, 1)"""
        self.molar_dyes = [spectrum.name for spectrum in others if spectrum.per_micromolar]
        self.centimetres_per_unit = validation.CENTIMETRES[length_unit]
        self.dyes = np.nan_to_num(table.T[[name not in TISSUE_SUBSTANCES for name in spectra]])
        """(dyes, wavelengths), in 1/cm."""
        self.possible = len(set(wavelengths[covered])) >= len(spectra)
        if len(spectra) > MOST_SUBSTANCES:
            raise InputError(f"At most {MOST_SUBSTANCES} substances can be unmixed; name fewer with --chromophores.")
        if others and not self.possible:
            raise InputError(
                f"Unmixing {', '.join(spectra)} needs {len(spectra)} wavelengths that all their spectra cover; there "
                f"are {len(set(wavelengths[covered]))}. Name fewer with --chromophores, or check --wavelengths (nm)."
            )
        self.toward_cope = 0.0
        self._is_built_in = [spectra[name] is built_in_spectrum(name) for name in HAEMOGLOBINS]
        self.warnings = wavelength_warnings(self._wavelengths) if self.possible else []
        if len(wavelengths) > 1 and not covered.all():
            outcome = "they are left out of the unmixing" if self.possible else "there is no oxygen saturation"
            listed = ", ".join(f"{value:g}" for value in wavelengths[~covered])
            self.warnings.append(f"The spectra do not cover {listed} nm, so {outcome}. Wavelengths must be in nm.")
        elif len(wavelengths) > 1 and not self.possible:
            self.warnings.append("The wavelengths are all the same, so there is no oxygen saturation.")
        if (
            self.possible
            and np.linalg.cond(self._table / (np.linalg.norm(self._table, axis=0) + 1e-300)) > WORST_CONDITION
        ):
            self.warnings.append(
                "The substances look alike at these wavelengths, so their amounts and the saturation are unreliable. "
                "Spread the wavelengths, or unmix fewer substances."
            )

    def with_tables(self, toward_cope: float) -> Unmixing:
        """With the built-in haemoglobins this far from Prahl's table toward Cope's. A user's own tables stay."""
        moved = copy(self)
        moved.toward_cope, moved._table = toward_cope, self._table.copy()
        blood = self.centimetres_per_unit * haemoglobin_spectra(self._wavelengths, toward_cope).T
        moved._table[:, :2] = np.where(self._is_built_in, blood, self._table[:, :2])
        return moved

    def fit_tables(self, absorption: Array, tissue: Array) -> float:
        """The `toward_cope` under which the most strongly absorbing nodes are likeliest to be these substances."""
        spectra = to_host(self._covered(absorption)[:, tissue])
        spectra = spectra[:, spectra.mean(axis=0) >= np.quantile(spectra.mean(axis=0), 0.99)]
        shapes = (spectra / spectra.mean(axis=0))[:, :: 1 + spectra.shape[1] // MOST_NODES]

        def cost(toward_cope: float) -> float:
            table = self.with_tables(toward_cope)._table
            squares = ((shapes - table @ np.linalg.pinv(table) @ shapes) ** 2).sum(axis=0)
            misfit = INDEPENDENT_NODES * np.log1p(squares / SHAPE_SD**2).mean()
            return float(misfit + ((toward_cope - USUAL_TOWARD_COPE) / TOWARD_COPE_SD) ** 2)

        return round(min(TOWARD_COPE_TRIED.tolist(), key=cost), 2)

    def _unnamed(self, name: str) -> np.ndarray:
        """A substance's spectrum, or zeros if it is among those that are unmixed."""
        return (
            np.nan_to_num(built_in_spectrum(name).at(self._wavelengths))
            * self.centimetres_per_unit
            * (name not in self._names)
        )

    def _offset(self, usual: dict[str, float]) -> np.ndarray:
        return sum((amount * self._unnamed(name) for name, amount in usual.items()), 0 * self._wavelengths)

    def spectra(self, usual: dict[str, float]) -> dict[str, list[float]]:
        """What was fitted: each substance's absorption at the "wavelengths" in use, on top of an "offset"."""
        fitted = {"wavelengths": self._wavelengths.tolist(), "offset": self._offset(usual).tolist()}
        return dict(zip(self._names, self._table.T.tolist())) | fitted

    def _covered(self, maps: Array) -> Array:
        return array_module(maps).stack([maps[row] for row in self._rows])

    def _less_water_and_fat(self, absorption: Array, usual: dict[str, float] | None, tissue: Array) -> Array:
        """They are no larger a share of dim tissue than of the usual, and nowhere more than half."""
        xp, absorption = array_module(absorption), self._covered(absorption)
        if not usual:
            return absorption
        offset, level = xp.asarray(self._offset(usual)[:, None]), absorption.mean(axis=0)
        shares = xp.minimum(level / (xp.median(level[tissue]) + 1e-300), 1)
        return absorption - offset * xp.minimum(shares, (absorption / (2 * offset + 1e-300)).min(axis=0))

    def unexplained(self, absorption: Array, usual: dict[str, float], tissue: Array) -> Array:
        """(nodes,): what no mixture of the substances fits, per degree of freedom, over the mean absorption."""
        xp, spectra = array_module(absorption), self._less_water_and_fat(absorption, usual, tissue)
        misfit = spectra - xp.asarray(self._table) @ unmix(self._table, spectra)
        degrees = max(len(self._table) - len(self._names), 1)
        return xp.sqrt((misfit**2).sum(axis=0) / degrees) / (self._covered(absorption).mean(axis=0) + 1e-300)

    def __call__(
        self, absorption: Array, usual: dict[str, float] | None = None, tissue: Array = None, skin: Array = None
    ) -> dict[str, Array]:
        """Maps by name, from (wavelengths, nodes). Amounts are volume fractions; haemoglobin's are of whole blood.

        `usual` gives the shares of water and fat in living `tissue`, and its `skin` may hold melanin. Such tissue holds
        at most whole blood.
        """
        if not self.possible:
            return {}
        xp, absorption = array_module(absorption), self._less_water_and_fat(absorption, usual, tissue)
        amounts, melanin = unmix(self._table, absorption), self._unnamed("melanin")
        if skin is not None and melanin.any() and len(set(self._wavelengths)) > len(self._names):
            amounts[:, skin] = unmix(np.c_[self._table, melanin], absorption[:, skin])[:-1]
        if usual:
            amounts[:2] /= xp.maximum(amounts[0] + amounts[1], 1)
        derived = {"total_haemoglobin": amounts[0] + amounts[1], "oxygen_saturation": saturation(*amounts[:2])}
        return dict(zip(self._names, amounts)) | derived

    def saturation_slopes(self, absorption: Array, amounts: dict[str, Array]) -> Array:
        """(wavelengths in use, nodes): the saturation's derivative by the absorption, as if no amount were at zero."""
        xp = array_module(absorption)
        oxygenated, deoxygenated = xp.asarray(np.linalg.pinv(self._table)[:2, :, None])
        share, blood = amounts["oxygen_saturation"], amounts["total_haemoglobin"]
        uncapped = ((oxygenated + deoxygenated) * self._covered(absorption)).sum(axis=0).clip(1, None)
        is_capped = blood > 1 - 1e-9
        return ((1 - share) * oxygenated - share * deoxygenated) / (xp.where(is_capped, uncapped, blood) + 1e-9)

    def colour_sensitivity(self, absorption: Array, slopes: Array) -> Array:
        """(wavelengths, nodes): the saturation's variance, to first order, per variance of each log absorption."""
        sensitivity = array_module(absorption).zeros_like(absorption)
        for row, slope in zip(self._rows, slopes):
            sensitivity[row] = (slope * absorption[row]) ** 2
        return sensitivity

    def variance_from_spectrum(self, slopes: Array, spectrum: Array) -> Array:
        """Of the saturation, under an error of the absorption that has this shape and size."""
        return (slopes * self._covered(spectrum)).sum(axis=0) ** 2

    def variance_from_tables(self, slopes: Array, amounts: dict[str, Array]) -> Array:
        xp = array_module(slopes)
        change = self.with_tables(self.toward_cope + TOWARD_COPE_SD)._table - self._table
        error = xp.asarray(change[:, :2]) @ xp.stack([amounts[name] for name in HAEMOGLOBINS])
        return (slopes * error).sum(axis=0) ** 2

    def variance_from_water(self, slopes: Array) -> Array:
        """Of the saturation, since the tissue's share of water differs from place to place."""
        return (array_module(slopes).asarray(WATER_SPREAD * self._unnamed("water")) @ slopes) ** 2


def saturation_sd(variance: Array, blood: Array) -> Array:
    """No more than if the saturation could be anything, whose variance is 1/12."""
    xp = array_module(blood)
    return xp.sqrt(xp.where(blood > 0, variance / (1 + 12 * variance), 1 / 12))
