"""Find the speed of sound, the polarity and the channels' gains: those with which a coarse image explains the most."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from qpat_gpu.acoustics.arrays import surrounds
from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.backend import Backend, to_host
from qpat_gpu.imaging.field import Box, sample_box
from qpat_gpu.imaging.fit import Band, ImageFit
from qpat_gpu.imaging.recording import Recording, counted
from qpat_gpu.imaging.setup import Coupling, Setup
from qpat_gpu.light.outline import find_tissue

USUAL_SPEED = 1500.0
SEARCHED = 160.0  # m/s, on either side of the guess
COARSE_STEP, FINE_STEP = 20.0, 5.0  # m/s
COARSE_NODES, FINE_NODES = {2: 64, 3: 24}, {2: 112, 3: 40}  # along the longest side
STEPS = 10
BLUR = 0.8  # nodes; more than for the image, so that the misfit does not ripple as edges pass between nodes
CLEARLY_BETTER = 0.8  # the share of the misfit that the less usual choice must get below
SHARP_FOCUS = 1.1  # the least by which the misfit rises at two coarse steps from the right speed
DEAD, NEIGHBOURS = 0.3, 15


def _parabola(misfit: Callable[[float], float], speed: float, step: float, limits: tuple[float, float]) -> float:
    """Walk downhill from `speed`, and return the vertex through the lowest three points."""
    while True:
        low, middle, high = (misfit(speed + shift) for shift in (-step, 0, step))
        if middle <= min(low, high):
            return speed + step * (low - high) / (2 * (low + high - 2 * middle) + 1e-300)
        speed += step if high < low else -step
        if not limits[0] < speed < limits[1]:
            return speed


class Calibration:
    """Runs on construction. All images of the frame are summed, since they share their set-up."""

    def __init__(self, recording: Recording, field: Box, backend: Backend) -> None:
        signals = recording.signals
        self._recording, self._backend, self._ndim = recording, backend, len(field[0])
        self._sum = recording.samples.sum(axis=0, keepdims=True)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._held = signals.speed_of_sound is not None
        # The outline is heard through the coupling medium alone.
        speed = signals.coupling_speed or signals.speed_of_sound or signals.speed_guess or USUAL_SPEED
        self.setup = Setup(speed, recording.usable.astype(float), signals.acoustic_model == "long")
        # Opposite detectors disagree at a wrong speed even about the coarsest image. A limited view needs detail.
        self._all_round = surrounds(recording.detectors)
        searching = self._all_round and not (self._held or signals.coupling_speed)
        band = self._band(field, COARSE_NODES, SEARCHED * searching)
        if searching:
            self._scan_speeds(band)
            band = self._band(field, COARSE_NODES, 0)
        self._choose_physics(band)
        self.sample = sample_box(self._fit_gains(band), band.grid, recording.detectors)
        if signals.coupling_speed:
            self._add_coupling(self._band(self.sample or field, FINE_NODES, 0), signals.coupling_speed)
        if not self._held:
            self._refine_speed(self.sample or field)

    def _band(self, box: Box, nodes: dict[int, int], reach: float) -> Band:
        grid = Grid.covering(*box, (box[1] - box[0]).max() / nodes[self._ndim])
        speeds = self.setup.speed - reach, self.setup.speed + reach
        return Band(self._recording, self._sum, grid, speeds, self._backend, BLUR)

    def _misfits(self, band: Band, detail: bool = False, **changes: float) -> np.ndarray:
        """With the polarity as it is, and inverted."""
        fit = ImageFit(band, replace(self.setup, **changes), both_signs=True)  # type: ignore[arg-type]
        return fit.unexplained(fit.solve(STEPS), detail)

    def _scan_speeds(self, band: Band) -> None:
        guess = self.setup.speed
        misfit = cache(lambda speed: float(self._misfits(band, speed=speed).min()))
        start = min(guess + 2 * COARSE_STEP * np.arange(-2, 3), key=misfit)
        limits = guess - SEARCHED, guess + SEARCHED
        self.setup = replace(self.setup, speed=_parabola(misfit, start, COARSE_STEP, limits))

    def _choose_physics(self, band: Band) -> None:
        misfits = self._misfits(band)
        open_question = self._ndim == 2 and self._recording.signals.acoustic_model is None
        if open_question and (other := self._misfits(band, long=True)).min() < CLEARLY_BETTER * misfits.min():
            misfits, self.setup = other, replace(self.setup, long=True)
            self.notes.append("The signals fit an object that is long across the slice better than a thin slice.")
        if misfits[1] < misfits[0]:
            self.setup = replace(self.setup, gains=-self.setup.gains)
            self.notes.append("The signals' polarity is inverted, and was turned round.")

    def _fit_gains(self, band: Band) -> np.ndarray:
        """Each channel against its neighbours: a slow trend could be the image's. Returns the last image."""
        first = self.setup.gains
        for _ in range(2):
            fit = ImageFit(band, self.setup)
            solution = fit.solve(STEPS + 5)
            predicted, data = (to_host(spectra[0]).astype(complex) for spectra in (solution.predicted, fit.data))
            live, energy = self.setup.gains != 0, (abs(predicted) ** 2).sum(axis=1) + 1e-300
            gains = (predicted.conj() * data).real.sum(axis=1) / energy
            # A residual's frequencies are not independent: about one in four counts.
            doubt = 2 * (abs(data - gains[:, None] * predicted) ** 2).mean(axis=1)[live] / energy[live]
            around = np.lib.stride_tricks.sliding_window_view(
                np.pad(gains[live], NEIGHBOURS // 2, "reflect"), NEIGHBOURS
            )
            ratio = gains[live] / np.median(around, axis=1).clip(0.5, 2)
            sure = abs(ratio - 1) > 4 * np.sqrt(doubt)
            spread = max((1.48 * np.median(abs(abs(ratio) - 1))) ** 2 - np.median(doubt), 0)
            gains[live] = np.where(
                sure, ratio * (abs(ratio) > DEAD), 1 + (ratio - 1) * spread / (spread + doubt + 1e-30)
            )
            self.setup = replace(self.setup, gains=self.setup.gains * gains)
        found = self.setup.gains * first
        for channels, what in (
            ((found == 0) & (first != 0), "hear no sound, and were left out"),
            (found < 0, "are inverted"),
        ):
            if channels.any():
                self.notes.append(f"{counted(channels)} {what}.")
        if (spread := np.std(abs(found[found != 0]))) > 0.02:
            self.notes.append(f"The channels' gains differ by {spread:.0%}, which was corrected.")
        return to_host(solution.images[0])

    def _add_coupling(self, band: Band, speed: float) -> None:
        image = to_host(ImageFit(band, self.setup).solve(2 * STEPS).images).reshape(1, *band.grid.shape)
        coupling = Coupling.around(find_tissue(image), band.grid, self._recording.detectors, speed)
        signals = self._recording.signals
        self.setup = replace(
            self.setup, coupling=coupling, speed=signals.speed_of_sound or signals.speed_guess or speed
        )

    def _refine_speed(self, box: Box) -> None:
        start, near = self.setup.speed, self._all_round and not self.setup.coupling
        reach = 2 * COARSE_STEP if near else SEARCHED
        band = self._band(box, FINE_NODES, reach)
        misfit = cache(lambda speed: float(self._misfits(band, True, speed=speed)[0]))
        # A limited view leaves a broad minimum, whose middle is better known from its sides.
        # A shallow dip far from the guess is more likely the grid's than the focus.
        shifts = 2 * COARSE_STEP * np.arange(-2, 3)
        best = (
            start
            if near
            else start + min(shifts, key=lambda shift: misfit(start + shift) * (1 + (shift / SEARCHED) ** 2))
        )
        speed = _parabola(misfit, best, FINE_STEP if near else COARSE_STEP, (start - reach, start + reach))
        self.setup = replace(self.setup, speed=speed)
        guess = self._recording.signals.speed_guess
        self.notes.append(
            f"The speed of sound was found to be {speed:.0f} m/s" + (f"; the file says {guess:.0f}." if guess else ".")
        )
        if abs(speed - start) >= reach or abs(speed - (guess or USUAL_SPEED)) >= SEARCHED:
            self.warnings.append(
                f"No speed of sound brings the image into focus; {speed:.0f} m/s was used. Give --speed-of-sound, and "
                "check the detectors' positions, the sampling rate and --delay."
            )
        elif not near and min(misfit(speed + shift) for shift in shifts[1:4:2]) < SHARP_FOCUS * misfit(speed):
            self.warnings.append(
                f"The signals hardly tell one speed of sound from another, so {speed:.0f} m/s may be off by tens, and "
                "small things may be blurred and too faint. Give --speed-of-sound if you know it."
            )
