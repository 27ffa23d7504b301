"""Other ways to hear signals that the first image explains poorly.

The search for the scanner makes its choices one by one on coarse images, and an early one can spoil all the rest.
Each rival starts that search again with one choice forbidden. What the user has stated is never doubted.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qpat_gpu.imaging.calibration.models import CLEARLY_BETTER
from qpat_gpu.imaging.calibration.ring import UNUSUAL_SPEED
from qpat_gpu.imaging.calibration.speeds import SEARCHED, TISSUE_SPEED_SD, mean_speed, usual_speed
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.stated_scanner import Assumptions, calibrated_model, has_guessed_band
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.effects import ElementHeight
from qpat_gpu.scanner.product import Scanner

# Shares of the weighted signals' energy that an image leaves unexplained. Measured scans leave 0.06 to 0.3 under a
# broad band. An image of edges leaves out much by design: 0.25 to 0.65.
HOLDS, GOOD, POOR, WARNED_OF, HOPELESS = 0.05, 0.1, 0.35, 0.6, 0.85
FAR_BETTER = 1 / 3  # of the first image's share. Each model weighs the frequencies in its own way


class Rival(NamedTuple):
    assumptions: Assumptions
    words: str  # that go on from "They fit better"


class Attempt(NamedTuple):
    scanner: Scanner
    sparsity: Sparsity
    unexplained: float


def _other_models(signals: Signals, first: Attempt) -> Iterator[Rival]:
    """With neither a band nor a scanner that was only assumed."""
    plain = Assumptions(guesses_scanner=False, may_assume_band=False)
    had_band = bool(first.sparsity.of_surroundings) or has_guessed_band(signals)
    words = "with no band assumed" if had_band else "with sources of another thickness"
    if signals.detectors.shape[1] == 3 or signals.acoustic_model or signals.element_height:
        yield from [Rival(plain, words)] * had_band
        return
    if had_band or not first.scanner.long:
        yield Rival(plain._replace(model="long"), words)
    if had_band or first.scanner.long or first.scanner.get(ElementHeight):
        yield Rival(plain._replace(model="slice"), words)


def _other_speeds(signals: Signals, first: Attempt) -> Iterator[Rival]:
    """An unusual speed may be a false focus, or the end of a search that the true one lies beyond."""
    speed = mean_speed(first.scanner)
    outward = np.sign(excess := speed - usual_speed(signals))
    is_open = signals.speed_of_sound is None and not signals.coupling_speed
    is_in_doubt = abs(excess) > (TISSUE_SPEED_SD if first.unexplained > POOR else UNUSUAL_SPEED)
    if is_open and is_in_doubt and surrounds(first.scanner.detectors):
        for middle in (speed - outward * (SEARCHED + TISSUE_SPEED_SD / 2), speed + outward * SEARCHED / 2):
            yield Rival(Assumptions(speeds_round=float(middle)), "at another speed of sound")


def rivals_of(signals: Signals, first: Attempt) -> Iterator[Rival]:
    """The likeliest first. A calibration's gain holds only for the kind of image that its phantom had."""
    if first.unexplained < GOOD or calibrated_model(signals):
        return
    if has_guessed_band(signals):
        yield Rival(Assumptions(guesses_scanner=False), "without the band and the elements of a known scanner")
    yield from _other_speeds(signals, first)
    if first.unexplained > (WARNED_OF if first.sparsity.of_surroundings else POOR):
        yield from _other_models(signals, first)
        if any(first.sparsity):  # elsewhere the search has fitted both
            yield Rival(Assumptions(is_inverted=True), "with the other polarity")


def beats(rival: Attempt, first: Attempt) -> bool:
    """A broad band can mimic a narrow one with a pedestal, and then leaves about a tenth. So to drop a band, the rival
    must hold wholly, unless the first image is hopeless."""
    if any(first.sparsity) and not any(rival.sparsity) and first.unexplained < HOPELESS:
        return rival.unexplained < min(HOLDS, FAR_BETTER * first.unexplained)

    def model(attempt: Attempt) -> tuple[object, ...]:
        return attempt.sparsity, attempt.scanner.long, attempt.scanner.get(ElementHeight) is None

    return rival.unexplained < (CLEARLY_BETTER if model(rival) == model(first) else FAR_BETTER) * first.unexplained


def poor_fit_warnings(unexplained: float) -> list[str]:
    share = f"only {1 - unexplained:.0%}" if unexplained < 1 else "none"
    warning = (
        f"The image explains {share} of the signals, so what it shows may not be there. Check the detectors' positions "
        "and order, the sampling rate and --delay, and that the grid holds the sample."
    )
    return [warning] * (unexplained > WARNED_OF)
