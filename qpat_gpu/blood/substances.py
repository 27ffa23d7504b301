"""From absorption at several wavelengths to haemoglobin, oxygen saturation and other substances."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from qpat_gpu import validation
from qpat_gpu.backend import Array, array_module
from qpat_gpu.blood.spectra import HAEMOGLOBINS, OPTIONAL_CHROMOPHORES, USUAL_AMOUNTS, Spectrum, built_in_spectrum
from qpat_gpu.blood.unmixing import saturation, unmix
from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.text import read_matrix

MOST_SUBSTANCES = 8
SHORTEST_WAVELENGTH = 150.0
# Beyond this, 1% of error in absorption is half the amount of a substance.
WORST_CONDITION = 50.0


def _spectrum(entry: str) -> Spectrum:
    name, _, path = entry.partition("=")
    if not path:
        return built_in_spectrum(validation.choice("chromophore", name, HAEMOGLOBINS + OPTIONAL_CHROMOPHORES))
    if not (name.isascii() and name.isidentifier() and name[0].isalpha() and len(name) <= 40):
        raise InputError(f"Name the chromophore {name!r} with up to 40 letters, digits and underscores.")
    table = read_matrix(Path(path))[0]
    if table.shape[1] != 2 or len(table) < 2 or not (np.isfinite(table) & (table >= [SHORTEST_WAVELENGTH, 0])).all():
        raise InputError(f"{path} must have two columns with no gaps: first nm, then the absorption in 1/cm.")
    return Spectrum(name, *table[np.argsort(table[:, 0])].T)


class Unmixing:
    """Checks the substances against the wavelengths before the reconstruction starts."""

    def __init__(self, wavelengths: np.ndarray | None, length_unit: str, chromophores: tuple[str, ...] = ()) -> None:
        spectra = {spectrum.name: spectrum for spectrum in map(_spectrum, HAEMOGLOBINS + chromophores)}
        wavelengths = np.zeros(0) if wavelengths is None else wavelengths
        table = np.stack([spectrum.at(wavelengths) for spectrum in spectra.values()], axis=1)
        covered = np.isfinite(table).all(axis=1)
        self._names, self._rows = list(spectra), np.flatnonzero(covered).tolist()
        self._table = table[covered] * validation.CENTIMETRES[length_unit]
        self._wavelengths = wavelengths[covered]
        self._water = (
            np.nan_to_num(built_in_spectrum("water").at(self._wavelengths)) * validation.CENTIMETRES[length_unit]
        )
        self._water *= "water" not in spectra
        self.possible = len(set(wavelengths[covered])) >= len(spectra)
        if len(spectra) > MOST_SUBSTANCES:
            raise InputError(f"At most {MOST_SUBSTANCES} substances can be unmixed; name fewer with --chromophores.")
        if chromophores and not self.possible:
            raise InputError(
                f"Unmixing {', '.join(spectra)} needs {len(spectra)} wavelengths that all their spectra cover; there "
                f"are {len(set(wavelengths[covered]))}. Name fewer with --chromophores, or check --wavelengths (nm)."
            )
        self.warnings = []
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

    def spectra(self, wet: bool) -> dict[str, list[float]]:
        """What was fitted: each substance's absorption at the "wavelengths" in use, on top of an "offset"."""
        offset = wet * USUAL_AMOUNTS["water"][0] * self._water
        return dict(zip(self._names, self._table.T.tolist())) | {
            "wavelengths": self._wavelengths.tolist(),
            "offset": offset.tolist(),
        }

    def _covered(self, maps: Array) -> Array:
        return array_module(maps).stack([maps[row] for row in self._rows])

    def __call__(self, absorption: Array, wet: bool = False) -> dict[str, Array]:
        """Maps by name, from (wavelengths, nodes). Amounts are volume fractions; haemoglobin's are of whole blood.

        If `wet`, tissue has its usual share of water, unless water is among the substances.
        """
        if not self.possible:
            return {}
        usual = array_module(absorption).asarray(wet * USUAL_AMOUNTS["water"][0] * self._water[:, None])
        amounts = unmix(self._table, self._covered(absorption) - usual)
        derived = {
            "total_haemoglobin": amounts[0] + amounts[1],
            "oxygen_saturation": saturation(amounts[0], amounts[1]),
        }
        return dict(zip(self._names, amounts)) | derived

    def saturation_spread(
        self, absorption: Array, amounts: dict[str, Array], colour: Array, tilt: float, wet: bool
    ) -> Array:
        """The saturation's standard deviation, to first order.

        `colour` is that of each wavelength's log absorption, and `tilt` that of a common power of the wavelength.
        """
        xp = array_module(absorption)
        oxygenated, deoxygenated = xp.asarray(np.linalg.pinv(self._table)[:2, :, None])
        share, blood = amounts["oxygen_saturation"], amounts["total_haemoglobin"]
        slopes = ((1 - share) * oxygenated - share * deoxygenated) / (blood + 1e-9)
        by_logs = slopes * self._covered(absorption)
        variance = ((by_logs * self._covered(colour)) ** 2).sum(axis=0)
        variance += (xp.asarray(tilt * np.log(self._wavelengths / self._wavelengths.mean())) @ by_logs) ** 2
        variance += (xp.asarray(wet * USUAL_AMOUNTS["water"][1] * self._water) @ slopes) ** 2
        # No more than if the saturation could be anything.
        return xp.sqrt(xp.where(blood > 0, variance / (1 + 12 * variance), 1 / 12))
