"""The saturation of regions from their spectra alone, as a scanner's own software exports them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from qpat_gpu.blood.colour import PRIORS, UNSEEN_ECHO, ColourModel, expected_echo
from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.blood.spectra import absorption_of, haemoglobin_spectra
from qpat_gpu.blood.substances import wavelength_warnings
from qpat_gpu.blood.unmixing import saturation, unmix
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration import TILT_LENGTH, Calibration
from qpat_gpu.inputs.calibration_text import checked_calibration
from qpat_gpu.inputs.measurement import SPECIMENS, checked_water_path
from qpat_gpu.result.table import SpectraTable, Table

# A spectrum is not blood's if its χ² per degree of freedom exceeds this by three SDs. No measured vessel does.
MOST_MISFIT = 2.0
# A region whose spectrum is nearly all echo has the skin's colour, and no blood that can be seen.
MOST_ECHO = 0.85
WIDEST_VESSEL = 1.5  # cm, beyond which light does not reach its middle
MOST_NOISE = 1 / 3  # of a spectrum, from which it may be clutter alone
TOO_DIM = "This region is too dim beside its noise to have a spectrum of its own."
NOT_BLOOD = "This spectrum is not that of blood, so the saturation means nothing."
NOT_POSITIVE = "This spectrum is not positive at every wavelength. Export the mean of the positive values."


def _checked_spectra(name: str, values: Any, wavelengths: int) -> np.ndarray:
    spectra = np.atleast_2d(validation.real_array(name, values)).astype(float)
    if spectra.ndim != 2 or spectra.shape[1] != wavelengths:
        hint = " It looks transposed." if len(spectra) == wavelengths else ""
        raise InputError(f"{name} has shape {spectra.shape}; it must be (regions, {wavelengths} wavelengths).{hint}")
    return spectra


def _checked_wavelengths(values: Any) -> np.ndarray:
    wavelengths = validation.positive("wavelengths", values).astype(float).reshape(-1)
    if not np.isfinite(haemoglobin_spectra(wavelengths)).all():
        raise InputError("Blood's tables cover 450 to 1100 nm. Give the wavelengths in nm, and leave the others out.")
    if len(set(wavelengths.tolist())) < 2:
        raise InputError("A saturation needs two different wavelengths or more.")
    return wavelengths


def _lengths(name: str, value: Any, regions: int) -> list[Any]:
    """In cm, for each region; None where it is not known."""
    if value is None:
        return [None] * regions
    given = validation.positive(name, validation.in_unit(name, value, "cm", 1), zero_allowed=name == "depth")
    return list(validation.one_or_each(name, given + 1e-9, regions, "region").tolist())


def _checked_noise(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    noise = validation.positive("noise", 0 if value is None else value, zero_allowed=True)
    if noise.shape not in ((), (1,), shape[:1], shape[1:], shape):
        raise InputError(f"noise has shape {noise.shape}. Give one value, one for each region, or the shape {shape}.")
    return np.broadcast_to(noise[:, None] if noise.shape == shape[:1] else noise, shape)


def _calibrated_colour(calibration: Calibration, wavelengths: np.ndarray) -> tuple[Any, float]:
    """And its usual error."""
    calibration.refuse_other_scan(wavelengths, None, energies_logged=False)
    variance = calibration.colour_sd_at(wavelengths) ** 2 + (calibration.tilt_sd * wavelengths.std() / TILT_LENGTH) ** 2
    return calibration.at(wavelengths, calibration.colour), float(np.sqrt(variance.mean()))


def spectra_warnings(wavelengths: np.ndarray, calibration: Calibration | None) -> list[str]:
    """Those that hold for all the regions."""
    return wavelength_warnings(wavelengths) + ([] if calibration is None else calibration.warnings_at(wavelengths))


def fit_spectra(
    spectra: Any,
    wavelengths: Any,
    *,
    specimen: str | None = None,
    skin: Any = None,
    water_path: Any = 0,
    depth: Any = None,
    diameter: Any = None,
    noise: Any = None,
    prior: str = "even",
    calibration: Any = None,
) -> Table:
    """The oxygen saturation of each region, with its 90% interval, from the shape of its spectrum.

    spectra: (regions, wavelengths), each region's mean brightness per unit of pulse energy, in any unit. NaN is
    missing.
    wavelengths: in nm. specimen: as for a `Measurement`.
    skin: the spectrum of the skin above each region, in the same unit. Its echo is then fitted beside the blood.
    water_path: the cm of water that the light crosses after its energy is measured.
    depth: of the regions in cm, once or for each. Without it they are taken to lie some millimetres deep.
    diameter: of the vessels in cm, once or for each. Without it they may be anything up to 4 mm.
    noise: the level of noise and clutter in the spectra's unit: once, for each region, or for each value.
    prior: "even" assumes nothing of the saturation. "arterial" and "venous" draw it toward 97% and 65%.
    calibration: of the scanner. Its colour is divided out, and takes the place of the water's loss.

    Each row has `oxygen_saturation` with `_low` and `_high`; `raw_oxygen_saturation`, by plain unmixing after the
    water's loss; `echo_share`; and `is_blood`. If that is false, `warning` says why, and the interval is 0 to 1.
    """
    wavelengths = _checked_wavelengths(wavelengths)
    spectra = _checked_spectra("spectra", spectra, len(wavelengths))
    skins = None if skin is None else _checked_spectra("skin", skin, len(wavelengths))
    if skins is not None and (len(skins) not in (1, len(spectra)) or (skins <= 0).any()):
        raise InputError(f"skin must be positive, with one row or one for each of the {len(spectra)} regions.")
    kind = specimen_named(None if specimen is None else validation.choice("specimen", specimen, SPECIMENS))
    path = checked_water_path(validation.in_unit("water_path", water_path or 0, "cm", 1), "cm")
    calibration, colour, energy_sd = checked_calibration(calibration), 1.0, 0.0
    if calibration is not None:
        colour, energy_sd = _calibrated_colour(calibration, wavelengths)
        path = calibration.further_water(path or None)
    water_depth = path * absorption_of("water", wavelengths)
    per_light = np.exp(water_depth) / colour
    depths, diameters = _lengths("depth", depth, len(spectra)), _lengths("diameter", diameter, len(spectra))
    if diameter is not None and max(diameters) > WIDEST_VESSEL:
        raise InputError(f"diameter is {max(diameters):.3g} cm, too wide for light to cross. Give its unit, as in 3mm.")
    noises, prior = _checked_noise(noise, spectra.shape), validation.choice("prior", prior, PRIORS)

    table, models = SpectraTable(), dict[Any, ColourModel]()
    for number, spectrum in enumerate(spectra * per_light):
        own_skin = None if skins is None else skins[number % len(skins)] * per_light
        used = np.isfinite(spectrum) & (own_skin is None or np.isfinite(own_skin))
        row: dict[str, Any] = {"label": number + 1, "name": f"region {number + 1}", "oxygen_saturation": None}
        row |= {"oxygen_saturation_low": 0.0, "oxygen_saturation_high": 1.0, "raw_oxygen_saturation": None}
        row |= {"echo_share": None, "is_blood": False, "warning": NOT_POSITIVE}
        table.append(row)
        if len(set(wavelengths[used])) < 2 or (spectrum[used] <= 0).any():
            continue

        relative_noise = np.sqrt(np.mean((noises[number, used] / spectra[number, used]) ** 2))
        if relative_noise > MOST_NOISE:
            row["warning"] = TOO_DIM
            continue

        spectrum, own_skin = spectrum[used], None if own_skin is None else own_skin[used]
        key = depths[number], diameters[number], used.tobytes(), None if own_skin is None else own_skin.tobytes()
        if key not in models:
            models = {
                key: ColourModel(
                    wavelengths[used],
                    kind,
                    water_depth[used],
                    depths[number],
                    own_skin,
                    energy_sd,
                    diameter=diameters[number],
                    prior=prior,
                )
            }
        echo = UNSEEN_ECHO if own_skin is None else expected_echo(own_skin.mean() / spectrum.mean())
        fit = models[key].fit(spectrum[None], relative_noise, echo)
        plain = unmix(haemoglobin_spectra(wavelengths[used], 0.0).T, spectrum[:, None])

        row |= {"oxygen_saturation": fit.saturation.item(), "raw_oxygen_saturation": saturation(*plain).item()}
        row |= {"echo_share": fit.echo_share.item(), "warning": NOT_BLOOD}
        if fit.misfit < MOST_MISFIT + 3 * np.sqrt(2 / (len(spectrum) - 1)) and fit.echo_share < MOST_ECHO:
            row |= {"oxygen_saturation_low": fit.low.item(), "oxygen_saturation_high": fit.high.item()}
            row |= {"is_blood": True, "warning": ""}

    messages = [f"Region {row['label']}: {row['warning']}" for row in table if row["warning"]]
    for message in messages + spectra_warnings(wavelengths, calibration):
        warnings.warn(message, QpatWarning, stacklevel=2)
    return table
