"""The scanner as far as the recording and the presets state it, and the band in which it hears."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.imaging.recording import Recording
from qpat_gpu.inputs.measurement import FULL_WIDTHS
from qpat_gpu.inputs.signals import ELEMENT_SIZES
from qpat_gpu.scanner.arrays import facing_axis, fitted_sphere, length_in_metres
from qpat_gpu.scanner.effects import (
    Delay,
    Effect,
    ElementHeight,
    ElementWidth,
    Gains,
    HighPass,
    Resonance,
    TabulatedResponse,
)
from qpat_gpu.scanner.presets import presets, recognised_scanner
from qpat_gpu.scanner.product import Scanner

ELECTRICAL = (TabulatedResponse, Resonance, HighPass)
USUAL_SPEED = 1500.0
USUAL_BANDWIDTH = 0.7
USUAL_BEAM_HEIGHT = 0.01  # metres
USUAL_DEPTH = 0.012  # metres, of the sample before a flat array
# Of the peak. Below it a frequency is mostly noise, and is not boosted further.
WEAKEST_RESPONSE, WEAKEST_RESONANCE = 0.3, 0.01
LOUDEST_SKIRT = 10.0  # how much louder than at the centre tissue may be below it


class Stated(NamedTuple):
    scanner: Scanner
    height_stated: bool  # and not only a preset's
    notes: list[str]


def useful_band(recording: Recording, scanner: Scanner) -> float:
    """Its upper end, in Hz. Most scanners sample at five times that, and some at little over two."""
    frequencies, heard = recording.spectrum
    if resonance := scanner.get(Resonance):
        return float(min(resonance.centre * (1 + 0.6 * resonance.bandwidth), 0.8 * frequencies[-1]))
    usual = frequencies <= 0.4 * frequencies[-1]
    if scanner.get(TabulatedResponse):
        response = abs(scanner.spectrum(frequencies, TabulatedResponse))
        usual &= frequencies <= frequencies[response >= WEAKEST_RESPONSE * response.max()][-1]
    strong = np.logical_and.accumulate(usual | (heard > heard[usual].max() / 2))
    return float(min(frequencies[strong][-1], 0.8 * frequencies[-1]))


def whitening(recording: Recording, scanner: Scanner, frequencies: np.ndarray) -> np.ndarray:
    """The weights that undo the electrical response, as far as it can be trusted.

    A data sheet says little of a band's skirts, so there the signals' own spectrum sets the limits.
    """
    response = abs(scanner.spectrum(frequencies, *ELECTRICAL))
    if (resonance := scanner.get(Resonance)) is None:
        return 1 / np.hypot(response, WEAKEST_RESPONSE)
    heard, centre = (np.interp(at, *recording.spectrum) + 1e-30 for at in (frequencies, resonance.centre))
    noise = np.linalg.norm(recording.noise) * np.sqrt(recording.samples.shape[-1] - recording.first_sample)
    clear = np.sqrt(1 - np.minimum(noise / heard, 1) ** 2).clip(response, 1)
    return clear / np.hypot(np.maximum(response, heard / (LOUDEST_SKIRT * centre)), WEAKEST_RESONANCE)


def stated_scanner(recording: Recording) -> Stated:
    signals, detectors, notes = recording.signals, recording.detectors, []
    name = recognised_scanner(detectors)
    preset: dict[str, Any] = presets()[name] if name else {}
    sizes = {key: length_in_metres(preset[key], 1.0) for key in ELEMENT_SIZES if key in preset}
    own = {key: value * signals.metres for key in ELEMENT_SIZES if (value := getattr(signals, key))}
    if sizes.keys() - own.keys():
        notes.append(f"The detectors lie like those of the scanner {name}, so its elements' sizes are assumed.")
    width, height, focus = map((sizes | own).get, ELEMENT_SIZES)
    effects: list[Effect] = [Gains(recording.usable.astype(float)), Delay(signals.start)]
    effects += [ElementWidth(width)] if width else []
    if height and detectors.shape[1] == 2 and signals.acoustic_model is None:
        distance = fitted_sphere(detectors)[1] if facing_axis(detectors) is None else USUAL_DEPTH
        beam = (signals.beam_height * signals.metres if signals.beam_height else USUAL_BEAM_HEIGHT) / FULL_WIDTHS
        effects.append(ElementHeight(height, focus or np.inf, distance, beam))
    if signals.detector_response is not None:
        effects.append(TabulatedResponse(*signals.detector_response))
    elif signals.impulse_response is not None:
        effects.append(TabulatedResponse.of_pulse(signals.impulse_response, signals.sampling_rate))
    elif centre := signals.centre_frequency or preset.get("centre_frequency"):
        effects.append(Resonance(centre, signals.bandwidth or preset.get("bandwidth", USUAL_BANDWIDTH)))
    speed = signals.coupling_speed or signals.speed_of_sound or signals.speed_guess or USUAL_SPEED
    scanner = Scanner(detectors, speed, long=signals.acoustic_model == "long").having(*effects)
    return Stated(scanner, "element_height" in own, notes)
