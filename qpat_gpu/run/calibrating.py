"""From scans of uniform phantoms to a calibration."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import Backend, get_backend
from qpat_gpu.blood.water import transmission
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibrated_scan import image_kind
from qpat_gpu.inputs.calibrated_scanner import scanner_of
from qpat_gpu.inputs.calibration import OTHER_PROGRAM, Calibration, PhantomFit
from qpat_gpu.inputs.hot_pixels import without_hot_pixels
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.result.image_checks import image_warnings, shows_something
from qpat_gpu.run.pooling import pooled
from qpat_gpu.run.reconstruction import reconstruct_frame
from qpat_gpu.scanner.effects import ElementHeight
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.unknown_light.phantom import PhantomLight, light_on_phantom

USUAL_UNCERTAINTY = 0.05  # of an integrating sphere's coefficients, and of a Grüneisen parameter
CONTRADICTION = 2.5  # SDs
MOST_UNEVEN = 0.02  # of the phantom


class _Formed(NamedTuple):
    image: Measurement
    scanner: dict[str, Any]  # the calibration's fields that come from signals


def _require_phantom(scan: Any) -> None:
    if not isinstance(scan, Measurement | Signals):
        raise InputError("calibrate takes Measurements or Signals: use qpat_gpu.load(file) or load_signals(file).")
    has_scattering = scan.background_scattering is not None or scan.background_diffusion is not None
    if scan.background_absorption is None or not has_scattering:
        raise InputError(
            "A phantom's coefficients must be stated: give --background-absorption and --background-scattering, as "
            "values or as a table by wavelength."
        )
    if (scan.signals if isinstance(scan, Signals) else scan.images).shape[1] > 1:
        raise InputError("A calibration is of one illumination. If that axis holds frames, give --axes and --average.")
    if scan.wavelengths is not None and len(set(scan.wavelengths.tolist())) < len(scan.wavelengths):
        raise InputError("The phantom's scan has a wavelength twice. Give each sweep as a frame, with --average.")


def _formed(scan: Measurement | Signals, backend: Backend) -> _Formed:
    """Of an earlier calibration that the scan carries, only the scanner counts."""
    scan = replace(scan, specimen="phantom", calibrated=False, illumination=None)
    if isinstance(scan, Measurement):
        if not all(map(shows_something, scan.images.reshape(-1, *scan.grid))):
            raise InputError("The phantom's image holds only noise. Check the variable and the frame.")
        mask = "auto" if scan.mask is None else scan.mask
        return _Formed(without_hot_pixels(replace(scan, mask=mask, calibration=None)), {})

    image, found = form_frame(scan, "model", backend)
    scanner = found.scanner
    keys = scanner_of(scan) | {"delay": scanner.delay}
    model = "elements" if scanner.get(ElementHeight) else "long" if scanner.long else "slice"
    found_keys = {"channel_gains": scanner.gains, "sound_model": model, "samples": scan.signals.shape[-1]}
    return _Formed(replace(image, calibration=None), {"scanner": keys, **found_keys})


def _misfit_warnings(light: PhantomLight, uncertainty: float, wavelengths: np.ndarray | None) -> Iterator[str]:
    if not light.tells_level:
        yield (
            "The phantom's image has lost its fading with depth. It tells the light's colour, but not the absorption's "
            "level, and the stated values cannot be checked."
        )
        return
    if light.uneven_share > MOST_UNEVEN:
        yield (
            f"The phantom is not uniform: {light.uneven_share:.0%} of it is unlike the rest at its depth. Take one "
            "with no inclusions, and check the mask."
        )
    if np.isnan(light.attenuation).any():
        yield "Too little of the phantom stands clear of the noise for its stated values to be checked."
        return
    # The rate of fading is the root of the product of the two coefficients.
    log_ratios = np.log((1 + light.excess_attenuation / light.attenuation).clip(0.1))
    worst = int(abs(log_ratios).argmax())
    if abs(log_ratios[worst]) > CONTRADICTION * np.hypot(light.attenuation_sd, uncertainty / 2**0.5):
        at = "" if wavelengths is None else f"At {wavelengths[worst]:g} nm, its"
        yield (
            f"The phantom does not fit its stated values. {at or 'Its'} light fades as if absorption times scattering "
            f"were {np.exp(2 * log_ratios[worst]):.2g} times the stated. Check both and their unit, that the "
            "scattering is the reduced one, and --beam-height."
        )


def _uncertainties(light: PhantomLight, uncertainty: float, energy_sd: float) -> tuple[float, float, float]:
    """Of the gain, of each wavelength's colour, and of its tilt. Where the image fades otherwise than predicted, the
    light that it gives depends on the depth at which it was read."""
    of_coefficients = uncertainty * np.hypot(light.by_absorption, light.by_scattering)
    of_fading = np.nan_to_num(light.excess_attenuation * light.depth, nan=priors.processed_image_sd)
    of_fading = of_fading * light.tells_level
    of_model = 0.0 if light.tells_level else priors.edges_only_colour_sd / 2
    gain_sd = np.linalg.norm([of_coefficients, uncertainty, of_fading.mean(), energy_sd / len(of_fading) ** 0.5])
    colour_sd = np.linalg.norm([priors.phantom_colour_share * of_coefficients, energy_sd])
    tilt_sd = np.linalg.norm([priors.phantom_colour_share * of_coefficients, of_fading.std(), of_model])
    return float(gain_sd), float(colour_sd), float(tilt_sd)


def calibration_of(scan: Measurement | Signals, backend: Backend, uncertainty: float) -> Calibration:
    """From one phantom."""
    with backend.activated():
        image, from_signals = _formed(scan, backend)
        light = light_on_phantom(prepare(image, Settings(), backend))
    wavelengths, energies = image.wavelengths, image.pulse_energy
    order = np.argsort([0] if wavelengths is None else wavelengths)
    strengths = (light.strengths * transmission(image))[order]
    gain = float(np.exp(np.log(strengths).mean()))
    energy_sd = priors.laser_jitter_sd if energies is None else priors.pulse_energy_sd
    gain_sd, colour_sd, tilt_sd = _uncertainties(light, uncertainty, energy_sd)

    def in_centimetres(length: float | None) -> float | None:
        return None if length is None else length * validation.CENTIMETRES[image.length_unit]

    name = ", ".join(path.name for path in scan._files[:1])
    fit = PhantomFit(
        name, light.measured[order], light.predicted[order], light.depths, light.spacing, image.top, image.notes
    )
    return Calibration(
        wavelengths=np.zeros(0) if wavelengths is None else wavelengths[order],
        colour=strengths / gain,
        colour_sd=np.full(len(order), colour_sd),
        tilt_sd=tilt_sd,
        gain=gain if light.tells_level else None,
        gain_sd=gain_sd if light.tells_level else None,
        pattern=light.pattern,
        image_kind=image_kind(image),
        pulse_energy=None if energies is None else energies[order],
        water_path=in_centimetres(image.water_path),
        beam_height=in_centimetres(image.beam_height),
        warnings=(*_misfit_warnings(light, uncertainty, wavelengths), *image_warnings(image, not light.tells_level)),
        _fits=(fit,),
        _files=scan._files,
        **from_signals,
    )


def calibration_by_reference(scan: Measurement | Signals, backend: Backend, settings: Settings) -> Calibration:
    """The colour that `settings.reference_saturation` gives this scan's light, on top of any calibration it has."""
    result = reconstruct_frame(scan, "auto", backend, settings)
    if "light_colour" not in result.choices:
        raise InputError("Its light is not fitted, so --reference-saturation is not used.")
    wavelengths, first_places = np.unique(scan.wavelengths, return_index=True)
    centimetres, earlier = validation.CENTIMETRES[scan.length_unit], scan.calibration
    found: dict[str, Any] = {
        "wavelengths": wavelengths,
        "colour": np.array(result.choices["light_colour"])[first_places],
        "colour_sd": np.full(len(wavelengths), priors.reference_colour_sd),
        "tilt_sd": priors.reference_tilt_sd,
        "pulse_energy": None if scan.pulse_energy is None else scan.pulse_energy[first_places],
        "water_path": None if scan.water_path is None else scan.water_path * centimetres,
    }
    if earlier is None:
        return Calibration(**found, gain=None, gain_sd=None, pattern=None, image_kind=OTHER_PROGRAM)
    found["colour"] *= np.exp(np.log(earlier.at(wavelengths, earlier.colour)).mean())
    if scan.pulse_energy is None and earlier.pulse_energy is not None:
        found["pulse_energy"] = earlier.at(wavelengths, earlier.pulse_energy)
    return replace(earlier, **found | {"tilt_sd": min(earlier.tilt_sd, priors.reference_tilt_sd)})


def calibrate(
    scans: Measurement | Signals | Iterable[Measurement | Signals],
    backend: str = "cpu",
    *,
    device: int | None = None,
    uncertainty: float = USUAL_UNCERTAINTY,
) -> Calibration:
    """Find a scanner's gain, and its light's colour and pattern, from one or more scans of uniform phantoms.

    Each scan states `background_absorption`, `background_scattering`, and its `grueneisen` relative to tissue.
    `uncertainty` is the relative standard deviation of each of those. Each of the calibration's warnings is also a
    QpatWarning.
    """
    listed = list(scans) if isinstance(scans, Iterable) and not isinstance(scans, str) else [scans]
    if not listed:
        raise InputError("calibrate needs at least one scan of a phantom.")
    for scan in listed:
        _require_phantom(scan)
    if not validation.positive_number("uncertainty", uncertainty, zero_allowed=True) < 1:
        raise InputError(f"uncertainty is a share, such as {USUAL_UNCERTAINTY}; found {uncertainty:g}.")
    chosen = get_backend(backend, device)
    calibration = pooled([calibration_of(scan, chosen, uncertainty) for scan in listed])  # type: ignore[arg-type]
    for message in calibration.warnings:
        warnings.warn(message, QpatWarning, stacklevel=2)
    return calibration
