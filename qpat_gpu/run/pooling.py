"""Several calibrations of one scanner: their weighted mean, and how two of them differ."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.calibrated_scanner import SAME_PLACE
from qpat_gpu.inputs.calibration import IMAGE_KINDS, SAME_WAVELENGTH, TILT_LENGTH, Calibration, LightPattern, listed
from qpat_gpu.tissue.unknown_light.calibrated_light import moved_pattern

DISAGREEMENT = 2.0  # SDs from their mean; two phantoms then differ by nearly three of their difference


def pattern_of(calibration: Calibration) -> LightPattern:
    if calibration.pattern is None:
        raise InputError("This calibration was not made on a phantom, so it cannot be compared with one.")
    return calibration.pattern


def _lie_alike(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and bool(abs(first - second).max() <= SAME_PLACE)


def why_not_comparable(first: Calibration, second: Calibration) -> str | None:
    if (
        first.wavelengths.shape != second.wavelengths.shape
        or (abs(first.wavelengths - second.wavelengths) > SAME_WAVELENGTH).any()
    ):
        return f"their wavelengths differ: {listed(first.wavelengths)} against {listed(second.wavelengths)}"
    if first.image_kind != second.image_kind:
        return f"one is {IMAGE_KINDS[first.image_kind]}, and the other {IMAGE_KINDS[second.image_kind]}"
    if (first.pulse_energy is None) != (second.pulse_energy is None):
        return "only one has its pulse energies"
    own, theirs = (one.scanner.get("detectors") for one in (first, second))
    layouts = {(one.under_probe, one.places.shape[1]) for one in map(pattern_of, (first, second))}
    if len(layouts) > 1 or not (own is None or theirs is None or _lie_alike(own, theirs)):
        return "they are of different scanners"
    return None


def on_surface_of(other: Calibration, calibration: Calibration) -> tuple[np.ndarray, float, float]:
    """The pattern of `calibration` at the `other` phantom's places; the factor by which that phantom gets more light;
    and that factor's SD."""
    places, own, _, area, _ = pattern_of(other)
    light, sd = moved_pattern(pattern_of(calibration), places, area)
    factor = float((light @ light / light.sum()) / (own @ own / own.sum()))
    return light / factor, factor, sd


def tilt_of(calibration: Calibration, log_colours: np.ndarray) -> np.ndarray:
    """(...,): the slope per 100 nm of each row."""
    offsets = (calibration.wavelengths - calibration.wavelengths.mean()) / TILT_LENGTH
    return log_colours @ offsets / (offsets @ offsets)


def _mean(values: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Over the first axis: the weighted mean, its SD, and the largest departure from it in SDs.

    One lab's phantoms were measured by one instrument, and read by one model. So half of the least variance is taken
    to be shared, and does not average away. Values that scatter more than they should widen the SD.
    """
    weights = 1 / np.maximum(sds, 1e-6) ** 2
    mean = (weights * values).sum(axis=0) / weights.sum(axis=0)
    departures = abs(values - mean) * weights**0.5
    scatter = np.maximum((departures**2).sum(axis=0) / max(len(values) - 1, 1), 1)
    return mean, np.sqrt((scatter / weights.sum(axis=0) + scatter / weights.max(axis=0)) / 2), float(departures.max())


def _pooled_level(each: list[Calibration]) -> tuple[dict[str, Any], list[str]]:
    """For the first phantom's size. Gains under two models of the sound have two units."""
    logs, sds = [], []
    for one in each:
        if one.gain is not None and one.gain_sd is not None and one.sound_model == each[0].sound_model:
            _, more_by_size, of_move = on_surface_of(each[0], one)
            logs.append(np.log(one.gain * more_by_size))
            sds.append(np.hypot(one.gain_sd, of_move))
    if not logs:
        return {}, []
    mean, sd, departure = _mean(np.array(logs), np.array(sds))
    warning = (
        f"The phantoms disagree on the gain, by a factor of {np.exp(np.ptp(logs)):.2g}. Check their stated values, "
        "--grueneisen, and that the pulse energies have one unit."
    )
    return {"gain": float(np.exp(mean)), "gain_sd": float(sd)}, [warning] * (departure > DISAGREEMENT)


def _pooled_colour(each: list[Calibration]) -> tuple[dict[str, Any], list[str]]:
    if len(each[0].wavelengths) < 2:
        return {}, []
    logs = np.log([one.colour for one in each])
    mean, _, departure = _mean(logs, np.array([one.whole_colour_sd for one in each]))
    tilts = tilt_of(each[0], logs)
    untilted = logs - tilts[:, None] * (each[0].wavelengths - each[0].wavelengths.mean()) / TILT_LENGTH
    colour_sd = _mean(untilted, np.array([one.colour_sd for one in each]))[1]
    tilt_sd = _mean(tilts, np.array([one.tilt_sd for one in each]))[1]
    warning = (
        f"The phantoms disagree on the light's colour, by up to {np.expm1(np.ptp(logs, axis=0).max()):.0%}. Check "
        "their stated spectra."
    )
    values = {"colour": np.exp(mean - mean.mean()), "colour_sd": colour_sd, "tilt_sd": float(tilt_sd)}
    return values, [warning] * (departure > DISAGREEMENT)


def pooled(each: list[Calibration]) -> Calibration:
    """It has the first one's scanner and phantom's surface."""
    first = each[0]
    if len(each) == 1:
        return first
    for other in each[1:]:
        if why := why_not_comparable(first, other):
            raise InputError(f"These phantoms' scans cannot make one calibration: {why}. Calibrate each on its own.")
    (level, of_level), (colour, of_colour) = _pooled_level(each), _pooled_colour(each)

    lights = np.array([on_surface_of(first, one)[0] for one in each])
    light = lights.mean(axis=0)
    scatter = np.sqrt(lights.var(axis=0, ddof=1).sum() / (light**2).sum())
    gains = [one.channel_gains for one in each if one.channel_gains is not None]
    named = [
        f"{one._fits[0].name or f'Phantom {number}'}: {text}"
        for number, one in enumerate(each, 1)
        for text in one.warnings
    ]
    return replace(
        first,
        **level,
        **colour,
        pattern=pattern_of(first)._replace(light=light, sd=max(pattern_of(first).sd, float(scatter))),
        channel_gains=None if first.channel_gains is None else np.median(gains, axis=0),
        warnings=(*of_level, *of_colour, *named),
        _fits=tuple(fit for one in each for fit in one._fits),
        _files=tuple(path for one in each for path in one._files),
    )
