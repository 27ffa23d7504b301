"""Searches for the speeds of sound and the delay with which the signals come into focus."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from qpat_gpu.imaging.calibration.focus import Focus, climb
from qpat_gpu.imaging.calibration.listening import COARSE_NODES, FINE_NODES, Listening, grid_over
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.stated_scanner import USUAL_SPEED
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import Coupling, Delay
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

SEARCHED = 160.0  # m/s, on either side of the guess
TISSUE_SPEED, TISSUE_SPEED_SD = 1540.0, 50.0
ROUGH_STEP, FINE_STEP = 0.6, 0.3  # nodes by which one step of a search moves an arrival
PRIOR_WEIGHT = 0.01  # the gain in log sharpness that outweighs one SD of the speed
VALLEY_PRIOR_WEIGHT = 0.03  # the same, where the delay is open too
CLEAR_FOCUS, SECOND_SPEED = 1.01, 1.015  # the factors in sharpness that show a focus, and two speeds
LONGEST_DELAY = 4e-6


def usual_speed(signals: Signals, in_tissue: bool = False) -> float:
    return signals.speed_guess or (TISSUE_SPEED if in_tissue else USUAL_SPEED)


def _speed_per_node(grid: Grid, scanner: Scanner) -> float:
    """The change of speed that moves an arrival by one node."""
    distance = np.linalg.norm(scanner.detectors - (grid.origin + grid.end) / 2, axis=1).mean()
    return float(scanner.speed * grid.spacing.min() / distance)


def at_speed(scanner: Scanner, speed: float) -> Scanner:
    """With both media faster or slower alike."""
    coupling = scanner.get(Coupling)
    scaled = [replace(coupling, speed=coupling.speed * speed / scanner.speed)] if coupling else []
    return replace(scanner, speed=speed).having(*scaled)


def mean_speed(scanner: Scanner) -> float:
    """The one speed that gives the same times of flight."""
    if (coupling := scanner.get(Coupling)) is None:
        return scanner.speed
    outside, inside = coupling.outside.mean(), coupling.inside.mean()
    return float((outside + inside) / (outside / coupling.speed + inside / scanner.speed))


def rough_speed(listening: Listening, scanner: Scanner, box: Box) -> Scanner:
    """A scan of the whole range. For detectors all round, where even a coarse image tells."""
    grid = grid_over(box, COARSE_NODES)
    focus = listening.focus(scanner, grid, SEARCHED)
    focus.keep_only(listening.detectors_for(grid))
    step = min(ROUGH_STEP * _speed_per_node(grid, scanner), SEARCHED / 4)
    speed = climb(lambda c: focus.sharpness(replace(scanner, speed=c)), scanner.speed, step, SEARCHED, focus.backend)
    return replace(scanner, speed=speed)


def fine_speed(focus: Focus, scanner: Scanner, phase: float | None) -> Scanner:
    """The nearest peak of sharpness, at this phase or at any."""
    step = FINE_STEP * _speed_per_node(focus.grid, scanner)
    speed = climb(lambda c: focus.sharpness(at_speed(scanner, c), phase), scanner.speed, step, 8 * step)
    return at_speed(scanner, speed)


def two_speeds(focus: Focus, scanner: Scanner, paths: Coupling) -> Scanner:
    """All round: the tissue's speed and the medium's, if they focus better than their mean does."""
    tissue_share = paths.inside.mean() / (paths.inside + paths.outside).mean()

    def with_tissue_at(speed: float) -> Scanner:
        """The medium's speed keeps the mean time of flight."""
        medium_speed = (1 - tissue_share) / (1 / scanner.speed - tissue_share / speed)
        return replace(scanner, speed=speed).having(replace(paths, speed=medium_speed))

    tissue_speed = climb(lambda c: focus.sharpness(with_tissue_at(c)), scanner.speed, TISSUE_SPEED_SD / 2, SEARCHED)
    best = fine_speed(focus, with_tissue_at(tissue_speed), 0.0)
    return best if focus.sharpness(best, 0.0) > SECOND_SPEED * focus.sharpness(scanner, 0.0) else scanner


def speed_near_guess(focus: Focus, scanner: Scanner, guess: float, judged: np.ndarray | float) -> tuple[Scanner, bool]:
    """The likeliest peak of sharpness, and whether it is a clear one. With no peak, the guess stays."""

    @cache
    def log_sharpness(speed: float) -> float:
        return float(np.log(focus.sharpness(replace(scanner, speed=speed), None, judged) + TINY))

    step = SEARCHED / 10
    speeds = (guess + step * np.arange(-8, 9)).tolist()
    scores = np.array(focus.backend.each(log_sharpness, speeds))
    peaks = [k for k in range(1, len(scores) - 1) if scores[k] >= max(scores[k - 1], scores[k + 1])]
    if not peaks:
        return replace(scanner, speed=guess), False

    best = max(peaks, key=lambda k: scores[k] - PRIOR_WEIGHT * ((speeds[k] - guess) / TISSUE_SPEED_SD) ** 2)
    shoulders = scores[[max(best - 3, 0), min(best + 3, len(scores) - 1)]].mean()
    speed = climb(log_sharpness, speeds[best], step, step)
    return replace(scanner, speed=speed), bool(scores[best] - shoulders > np.log(CLEAR_FOCUS))


def with_best_delay(
    listening: Listening, scanner: Scanner, box: Box, speed_held: bool, only_if_far: bool = False
) -> tuple[Scanner, float]:
    """The scanner with the delay that focuses best, and the factor that it gains in sharpness.

    A delay and a speed that move the field's middle alike differ only in the wavefronts' curvature. So with the speed
    open, the search runs along that valley. With `only_if_far`, a delay that the first rough search bears out stays.
    """
    grid = grid_over(box, FINE_NODES) if listening.all_round else listening.probe_grid(box)
    focus = listening.focus(scanner, grid, 0 if speed_held else 2 * SEARCHED, LONGEST_DELAY)
    distance = np.linalg.norm(scanner.detectors - (box[0] + box[1]) / 2, axis=1).mean()
    flight = distance / scanner.speed

    def later_by(seconds: float) -> Scanner:
        speed = scanner.speed if speed_held else distance / (flight + seconds)
        return at_speed(scanner, speed).having(Delay(scanner.delay + seconds))

    def sharpness(seconds: float) -> float:
        """Along the valley the sharpness hardly changes, so the speed's prior has a say."""
        rival = later_by(seconds)
        sds_from_usual = (rival.speed - usual_speed(listening.signals)) / TISSUE_SPEED_SD * (not speed_held)
        return focus.sharpness(rival) * float(np.exp(-VALLEY_PRIOR_WEIGHT * sds_from_usual**2))

    reach = LONGEST_DELAY if speed_held else min(LONGEST_DELAY, flight * SEARCHED / scanner.speed)
    step = grid.spacing.min() / scanner.speed if speed_held else reach / 4
    seconds = climb(sharpness, 0.0, step, reach, scan_on=focus.backend if speed_held else None)
    is_far = abs(seconds) > step / 2
    if only_if_far and not is_far:
        return scanner, 1.0
    if speed_held or is_far:
        seconds = climb(sharpness, seconds, step / 3, step)
    best = later_by(seconds)
    if listening.all_round and not speed_held:
        best = fine_speed(focus, best, None)
    return best, focus.sharpness(best) / focus.sharpness(scanner)
