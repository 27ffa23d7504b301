"""Choices between models of the scanner, by what a coarse model-based image leaves unexplained under each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.calibration.state import ScannerFindings, TriedModel
from qpat_gpu.imaging.fit import ImageFit, Sparsity
from qpat_gpu.imaging.stated_scanner import calibrated_model
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import ElementHeight, ElementWidth, HighPass, Phase, Resonance, TabulatedResponse
from qpat_gpu.scanner.product import Scanner

STEPS = 12
CLEARLY_BETTER = 0.8  # the share of the misfit that the less usual choice must get below
MODEL_HOLDS = 0.04  # the most that a scanner which is well described leaves unexplained
FAR_OFF = 4 * MODEL_HOLDS
# A long object's image fills 0.1 to 0.3 of what a slice's imitation of it does, and of a true slice 0.4 or more.
WITHOUT_HAZE = 0.4
CORNERS = (0.0, 20e3, 55e3, 140e3)  # Hz, of the high-passes that are tried
SMALLEST_TURN = np.radians(35)  # of the phase, that is taken to be real


class Variant(NamedTuple):
    polarity: float
    corner: float


# A high-pass can pass for an inverted polarity, so each polarity is tried with one too.
USUAL_VARIANTS = tuple(Variant(polarity, corner) for corner in (0.0, CORNERS[2]) for polarity in (1.0, -1.0))


def _filled_share(tried: TriedModel) -> float:
    """Of the field, by the best image: mean² / mean square."""
    image = to_host(tried.best_image).astype(float)
    return float(image.mean() ** 2 / (np.mean(image**2) + 1e-300))


def is_turned(radians: float) -> bool:
    """Whether this phase is neither about none nor about half a turn."""
    return bool(abs(np.sin(radians)) > np.sin(SMALLEST_TURN))


def turned_by(scanner: Scanner, radians: float) -> Scanner:
    return scanner.having(Phase(float(np.angle(np.exp(1j * (scanner.phase + radians))))))


def try_model(
    found: ScannerFindings,
    listening: Listening,
    rival: Scanner,
    variants: Sequence[Variant] = USUAL_VARIANTS,
    water: np.ndarray | None = None,
) -> TriedModel:
    """All rivals are judged under the weights of the scanner found so far, so that they compare. Nothing is allowed
    in the `water`."""
    assert found.coarse_grid is not None
    band = listening.band(replace(rival, speed=found.scanner.speed), found.coarse_grid)
    frequencies, upload = band.window.frequencies, band.backend.xp.asarray
    filters = [polarity * HighPass(corner).spectrum(frequencies) + 0j * frequencies for polarity, corner in variants]
    fit = ImageFit(band, rival, np.array(filters))
    if (few := listening.detectors_for(band.grid)) is not None:
        fit.keep_only(few)

    reweighting = np.ones(len(frequencies))
    if rival.effects != found.scanner.effects or rival.long != found.scanner.long:
        usual = listening.band(found.scanner, found.coarse_grid)
        reweighting = np.interp(frequencies, usual.window.frequencies, usual.weights) / (band.weights + TINY)
    l1_weight = 0.0 if water is None else upload(np.where(water, np.inf, 0).reshape(-1).astype(np.float32))
    solution = fit.solve(STEPS, l1_weight=l1_weight)
    return TriedModel(fit.unexplained(solution, upload(reweighting.astype(np.float32))), solution.images * band.unit)


def _rivals(found: ScannerFindings, listening: Listening) -> list[tuple[Scanner, float]]:
    """Each other model, and the share of the present one's misfit that it must get below."""
    signals, scanner, rivals = listening.signals, found.scanner, []
    model_is_stated = signals.acoustic_model or signals.element_height or calibrated_model(signals)
    if listening.ndim == 2 and not (model_is_stated or found.assumptions.model):
        points = scanner.without(ElementHeight, *([] if signals.element_width else [ElementWidth]))
        # A long object turns the phase by an eighth, so its speed is the one that was found at any phase.
        long = replace(points, long=True, speed=(found.turned or scanner).speed)
        rivals.append((points if scanner.get(ElementHeight) else long, CLEARLY_BETTER))
    if found.turned is not None and is_turned(found.phase_left):
        rivals.append((found.turned, CLEARLY_BETTER**0.5))
    return rivals


def choose_model(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """The polarity, the slice's thickness, and whether the phase is turned. The less usual must be clearly better."""
    first = found.tried or try_model(found, listening, found.scanner)
    best, best_trial = found.scanner, first
    first_misfit = best_score = first.unexplained.min()

    for rival, needed_share in _rivals(found, listening):
        # Only a model that holds can overrule a known scanner's elements, and none does if they are far off.
        overrules = found.scanner.get(ElementHeight) and not rival.get(ElementHeight)
        if overrules and first_misfit >= FAR_OFF:
            continue
        trial = try_model(found, listening, rival)
        score, holds = trial.unexplained.min() / needed_share, trial.unexplained.min() <= MODEL_HOLDS
        # From one side, a slice explains a long object about as well, by a haze behind it. So that counts against it.
        if rival.long and holds and (filled := _filled_share(trial) / (_filled_share(first) + TINY)) < WITHOUT_HAZE:
            score *= filled
        if score < best_score and (holds or not overrules):
            best, best_trial, best_score = rival, trial, score
            if holds:
                break

    polarity, corner = USUAL_VARIANTS[int(best_trial.unexplained.argmin())]
    scanner = turned_by(best, np.pi if polarity < 0 else 0.0).having(HighPass(corner))
    unexplained = float(best_trial.unexplained.min())
    return replace(found, scanner=scanner, tried=None, rough_image=best_trial.best_image, unexplained=unexplained)


def choose_high_pass(found: ScannerFindings, listening: Listening, sample: np.ndarray | None = None) -> ScannerFindings:
    """The corner with the least misfit. A haze could stand in for what is lost, so none may lie round the `sample`."""
    from scipy import ndimage

    water = None if sample is None else ~ndimage.binary_dilation(sample, iterations=2)
    found = replace(found, scanner=found.scanner.without(HighPass))
    trial = try_model(found, listening, found.scanner, [Variant(1.0, corner) for corner in CORNERS], water)
    found, unexplained = replace(found, rough_image=trial.best_image), trial.unexplained
    best = int(unexplained.argmin())
    if not best:
        return found

    # The vertex of a parabola in the root of the corner, through the best and its neighbours.
    middle = min(best, len(CORNERS) - 2)
    near = slice(middle - 1, middle + 2)
    curvature, slope, _ = np.polyfit(np.sqrt(CORNERS[near]), unexplained[near], 2)
    corner = np.clip(-slope / (2 * max(curvature, TINY)), 0, CORNERS[-1] ** 0.5) ** 2
    return replace(found, scanner=found.scanner.having(HighPass(float(corner))))


def may_hear_unstated_band(found: ScannerFindings) -> bool:
    return found.assumptions.may_assume_band and not (
        found.scanner.get(TabulatedResponse) or found.scanner.get(Resonance)
    )


def keeping_edges_only(found: ScannerFindings, sparsity: Sparsity) -> ScannerFindings:
    return replace(found, sparsity=sparsity).warning(
        "The detectors hear only a band, which is not stated. So the image keeps only points and edges. Give "
        "--centre-frequency and --bandwidth, or --detector-response."
    )
