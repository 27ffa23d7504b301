"""The scanner as far as the signals, their calibration and the presets state it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import FULL_WIDTHS
from qpat_gpu.inputs.signals import ELEMENT_SIZES, Signals
from qpat_gpu.scanner.arrays import facing_axis, fitted_sphere, length_in_metres
from qpat_gpu.scanner.effects import Delay, Effect, ElementHeight, ElementWidth, Gains, Resonance, TabulatedResponse
from qpat_gpu.scanner.presets import presets, recognised_scanner
from qpat_gpu.scanner.product import Scanner

USUAL_SPEED = 1500.0
USUAL_BANDWIDTH = 0.7
USUAL_BEAM_HEIGHT = 0.01
USUAL_SAMPLE_DISTANCE = 0.012  # before a flat array


class Assumptions(NamedTuple):
    """What the search for a scanner starts from, where the signals state nothing."""

    guesses_scanner: bool = True  # from its detectors' positions
    may_assume_band: bool = True
    model: str | None = None  # as `acoustic_model`
    speeds_round: float | None = None
    is_inverted: bool = False  # against the polarity that the search finds


class StatedScanner(NamedTuple):
    scanner: Scanner
    notes: tuple[str, ...]
    assumptions: Assumptions


def _element_height(signals: Signals, height: float, focus: float | None) -> ElementHeight:
    detectors = signals.detectors * signals.metres
    distance = fitted_sphere(detectors)[1] if facing_axis(detectors) is None else USUAL_SAMPLE_DISTANCE
    beam_height = USUAL_BEAM_HEIGHT
    if signals.beam_height is not None:
        beam_height = validation.positive_number("beam_height", signals.beam_height) * signals.metres
    return ElementHeight(height, focus or np.inf, distance, beam_height / FULL_WIDTHS)


def _response(signals: Signals, preset: dict[str, Any]) -> Effect | None:
    """A measured response comes before a data sheet's band."""
    if signals.detector_response is not None:
        return TabulatedResponse(*signals.detector_response)
    if signals.impulse_response is not None:
        return TabulatedResponse.of_pulse(signals.impulse_response, signals.sampling_rate)
    if centre := signals.centre_frequency or preset.get("centre_frequency"):
        return Resonance(centre, signals.bandwidth or preset.get("bandwidth", USUAL_BANDWIDTH))
    return None


def calibrated_model(signals: Signals) -> str | None:
    """The image's unit depends on the model of the sound, so a calibration's is held."""
    return None if signals.calibration is None else signals.calibration.sound_model


def calibrated_gains(signals: Signals) -> np.ndarray | float:
    """They are a start, which each scan refines. A channel that was dead is listened to, since it may be mended."""
    gains = None if signals.calibration is None else signals.calibration.channel_gains
    return 1.0 if gains is None else np.where(gains == 0, 1.0, gains)


def has_guessed_band(signals: Signals) -> bool:
    """Whether its band is that of a known scanner which was not named, and only lies alike."""
    name = None if signals._scanner_is_named else recognised_scanner(signals.detectors * signals.metres)
    return name is not None and "centre_frequency" in presets()[name] and _response(signals, {}) is None


def stated_scanner(signals: Signals, usable: np.ndarray, assumptions: Assumptions | None = None) -> StatedScanner:
    """`usable` marks the channels that are listened to."""
    detectors, notes = signals.detectors * signals.metres, []
    assumptions = assumptions or Assumptions()
    name = recognised_scanner(detectors) if assumptions.guesses_scanner or signals._scanner_is_named else None
    preset: dict[str, Any] = presets()[name] if name else {}
    preset_sizes = {key: length_in_metres(preset[key], 1.0) for key in ELEMENT_SIZES if key in preset}
    stated_sizes = {key: value * signals.metres for key in ELEMENT_SIZES if (value := getattr(signals, key))}
    assumed = ["elements' sizes"] * bool(preset_sizes.keys() - stated_sizes.keys())
    if assumed := assumed + ["band"] * bool(name and has_guessed_band(signals)):
        verb = "is" if assumed == ["band"] else "are"
        notes.append(
            f"The detectors lie like those of the scanner {name}, so its {' and '.join(assumed)} {verb} assumed."
        )
    width, height, focus = map((preset_sizes | stated_sizes).get, ELEMENT_SIZES)

    gains, model = calibrated_gains(signals), signals.acoustic_model or calibrated_model(signals) or assumptions.model
    effects: list[Effect] = [Gains(usable * gains), Delay(signals.start)]
    if width:
        effects.append(ElementWidth(width))
    if height and detectors.shape[1] == 2 and model in (None, "elements"):
        effects.append(_element_height(signals, height, focus))
    if response := _response(signals, preset):
        effects.append(response)
    speed = signals.coupling_speed or signals.speed_of_sound or assumptions.speeds_round or signals.speed_guess
    scanner = Scanner(detectors, speed or USUAL_SPEED, long=model == "long")
    return StatedScanner(scanner.having(*effects), tuple(notes), assumptions)
