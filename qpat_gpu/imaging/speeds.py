"""Find the speeds of sound, the phase and the delay: those with which the signals come into focus."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qpat_gpu.backend import Backend
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.fit import Band
from qpat_gpu.imaging.focus import Focus, climb
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.effects import Coupling, Delay, Phase
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

SEARCHED = 160.0  # m/s, on either side of the guess
COARSE_NODES, FINE_NODES, PROBE_NODES = {2: 64, 3: 28}, {2: 128, 3: 48}, {2: 220, 3: 80}  # along the longest side
PLANES = 5  # of a volume, in which a one-sided focus is judged
TISSUE_SPEED, TISSUE_SPREAD = 1540.0, 50.0
BELIEF = 0.01  # the share of sharpness that outweighs one such spread
SHARP_FOCUS, SECOND_SPEED = 1.01, 1.015  # the gains in sharpness that show a focus, and two speeds
LONGEST_DELAY = 4e-6


@dataclass(frozen=True)
class Listening:
    """A recording, and the device on which it is looked at."""

    recording: Recording
    backend: Backend

    @property
    def all_round(self) -> bool:
        return surrounds(self.recording.detectors)

    def grid(self, box: Box, nodes: dict[int, int]) -> Grid:
        return Grid.covering(*box, (box[1] - box[0]).max() / nodes[len(box[0])])

    def band(self, scanner: Scanner, grid: Grid, blur: float, reach: tuple[float, float] = (0.0, 0.0)) -> Band:
        return Band(self.recording, self.recording.total, grid, scanner, self.backend, blur, reach)

    def focus(self, scanner: Scanner, grid: Grid, speeds: float = 0.0, delays: float = 0.0) -> Focus:
        return Focus(self.band(scanner, grid, 0.0, (speeds, delays)), self.all_round)

    def probe_grid(self, box: Box) -> Grid:
        """Of a volume, a few planes that hold the direction in which the array looks."""
        grid = self.grid(box, PROBE_NODES)
        if len(grid.shape) == 2:
            return grid
        across = int(abs((box[0] + box[1]) / 2 - self.recording.detectors.mean(axis=0)).argmin())
        chosen, middle = np.arange(3) == across, (box[0] + box[1]) / 2
        half = np.where(chosen, 0.3, 0.5) * (box[1] - box[0])
        return Grid.covering(middle - half, middle + half, np.where(chosen, 2 * half / (PLANES - 1), grid.spacing))


def _period(grid: Grid, scanner: Scanner) -> float:
    """The change of speed that moves an arrival by one node."""
    distance = np.linalg.norm(scanner.detectors - (grid.origin + grid.end) / 2, axis=1).mean()
    return float(scanner.speed * grid.spacing.min() / distance)


def rough_speed(listening: Listening, scanner: Scanner, box: Box) -> Scanner:
    """All round, where even a coarse image tells."""
    grid = listening.grid(box, COARSE_NODES)
    focus = listening.focus(scanner, grid, SEARCHED)
    step = min(0.6 * _period(grid, scanner), SEARCHED / 4)
    found = climb(lambda c: focus.sharpness(replace(scanner, speed=c)), scanner.speed, step, SEARCHED, scan=True)
    return replace(scanner, speed=found)


def at_speed(scanner: Scanner, speed: float) -> Scanner:
    """With both media faster or slower alike."""
    coupling = scanner.get(Coupling)
    scaled = [replace(coupling, speed=coupling.speed * speed / scanner.speed)] if coupling else []
    return replace(scanner, speed=speed).having(*scaled)


def fine_speed(focus: Focus, scanner: Scanner, phase: float | None) -> Scanner:
    step = 0.3 * _period(focus.grid, scanner)
    return at_speed(
        scanner, climb(lambda c: focus.sharpness(at_speed(scanner, c), phase), scanner.speed, step, 8 * step)
    )


def turned(scanner: Scanner, radians: float) -> Scanner:
    return scanner.having(Phase(float(np.angle(np.exp(1j * ((scanner.get(Phase) or Phase(0)).radians + radians))))))


def mean_speed(scanner: Scanner) -> float:
    """The one speed that gives the same times of flight."""
    if (coupling := scanner.get(Coupling)) is None:
        return scanner.speed
    outside, inside = coupling.outside.mean(), coupling.inside.mean()
    return float((outside + inside) / (outside / coupling.speed + inside / scanner.speed))


def two_speeds(focus: Focus, scanner: Scanner, coupling: Coupling) -> Scanner:
    """All round: the tissue's speed and the medium's, if they focus better than their mean does."""
    share = coupling.inside.mean() / (coupling.inside + coupling.outside).mean()

    def split(speed: float) -> Scanner:
        outside = (1 - share) / (1 / scanner.speed - share / speed)
        return replace(scanner, speed=speed).having(replace(coupling, speed=outside))

    best = split(climb(lambda c: focus.sharpness(split(c)), scanner.speed, TISSUE_SPREAD / 2, SEARCHED))
    best = fine_speed(focus, best, 0.0)
    return best if focus.sharpness(best, 0.0) > SECOND_SPEED * focus.sharpness(scanner, 0.0) else scanner


def one_sided_speed(focus: Focus, scanner: Scanner, guess: float, judged: np.ndarray | float) -> tuple[Scanner, bool]:
    """The likeliest peak of sharpness, and whether it is a clear one. With none, the guess stays."""
    step = SEARCHED / 10
    speeds = guess + step * np.arange(-8, 9)
    known = {c: np.log(focus.sharpness(replace(scanner, speed=c), None, judged) + 1e-30) for c in speeds.tolist()}
    logs = np.array(list(known.values()))
    peaks = [k for k in range(1, len(logs) - 1) if logs[k] >= max(logs[k - 1], logs[k + 1])]
    if not peaks:
        return replace(scanner, speed=guess), False
    best = max(peaks, key=lambda k: logs[k] - BELIEF * ((speeds[k] - guess) / TISSUE_SPREAD) ** 2)
    around = logs[[max(best - 3, 0), min(best + 3, len(logs) - 1)]].mean()
    found = climb(lambda c: known[c], float(speeds[best]), step, step)
    return replace(scanner, speed=found), bool(logs[best] - around > np.log(SHARP_FOCUS))


def with_delay(listening: Listening, scanner: Scanner, box: Box, speed_held: bool) -> tuple[Scanner, float]:
    """The delay that focuses best, and the factor that it gains in sharpness.

    A delay and a speed that move the field's middle alike differ only in the wavefronts' curvature. So with the speed
    open, the search runs along that valley.
    """
    grid = listening.grid(box, FINE_NODES) if listening.all_round else listening.probe_grid(box)
    focus = listening.focus(scanner, grid, 0 if speed_held else 2 * SEARCHED, LONGEST_DELAY)
    distance = np.linalg.norm(scanner.detectors - (box[0] + box[1]) / 2, axis=1).mean()

    def shifted(seconds: float) -> Scanner:
        speed = scanner.speed if speed_held else distance / (distance / scanner.speed + seconds)
        return at_speed(scanner, speed).having(Delay(scanner.delay + seconds))

    reach = LONGEST_DELAY if speed_held else min(LONGEST_DELAY, distance / scanner.speed * SEARCHED / scanner.speed)
    step = grid.spacing.min() / scanner.speed if speed_held else reach / 4
    seconds = climb(lambda t: focus.sharpness(shifted(t)), 0.0, step, reach, scan=speed_held)
    best = shifted(
        climb(lambda t: focus.sharpness(shifted(t)), seconds, step / 3, step)
        if abs(seconds) > step / 2 or speed_held
        else seconds
    )
    best = best if speed_held or not listening.all_round else fine_speed(focus, best, None)
    return best, focus.sharpness(best) / focus.sharpness(scanner)
