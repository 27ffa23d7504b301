"""Find what a recording does not state about its scanner. The focus proposes, and a coarse image's misfit judges."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.imaging import speeds
from qpat_gpu.imaging.diagnosis import opposite_delay, wrong_set_up
from qpat_gpu.imaging.field import Box, box_round, bright_places, joined, without_water
from qpat_gpu.imaging.fit import ImageFit, Sparsity
from qpat_gpu.imaging.focus import Focus, climb
from qpat_gpu.imaging.gains import fit_gains
from qpat_gpu.imaging.outline import find_outline
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.response import USUAL_SPEED, Stated
from qpat_gpu.imaging.speeds import COARSE_NODES, FINE_NODES, SEARCHED, Listening
from qpat_gpu.scanner.arrays import facing_axis
from qpat_gpu.scanner.effects import (
    Attenuation,
    Coupling,
    Delay,
    ElementHeight,
    ElementWidth,
    HighPass,
    Phase,
    Resonance,
    TabulatedResponse,
)
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

STEPS = 12
BLUR = 0.8  # nodes; more than for the image, so that the misfit does not ripple as edges pass between nodes
CLEARLY_BETTER = 0.8  # the share of the misfit that the less usual choice must get below
MODEL_HOLDS = 0.04  # the most that a scanner which is well described leaves unexplained
BAND_LIMITED, HALF_EDGES, EDGES_ONLY = (
    Sparsity(of_noise=0.5),
    Sparsity(of_surroundings=0.5),
    Sparsity(of_surroundings=1.5),
)
CORNERS = (0.0, 20e3, 55e3, 140e3)
SMALLEST_TURN = np.radians(35)
BELOW_SKIN = 1.5e-3  # metres, from where the tissue's speed is judged
SLOWEST_SAMPLE = 1470.0  # m/s, of water at 16 °C
TISSUE_ATTENUATION = 0.5  # dB per cm and MHz, of soft tissue


def _is_turned(radians: float) -> bool:
    return bool(abs(np.sin(radians)) > np.sin(SMALLEST_TURN))


class Calibration:
    """Runs on construction. `fields` are where the array hears well, and where it hears at all."""

    def __init__(self, recording: Recording, stated: Stated, fields: tuple[Box, Box], backend: Backend) -> None:
        self._listening, self._signals, self._stated = Listening(recording, backend), recording.signals, stated
        self.scanner, self.notes, self.warnings = stated.scanner, list(stated.notes), list[str]()
        self._held, self._focused = self._signals.speed_of_sound is not None, True
        self._response_stated = any(map(self.scanner.get, (TabulatedResponse, Resonance)))
        self.sample: Box | None = None
        """Round the sample, if the detectors surround it."""
        self.field, self.sparsity = fields[0], Sparsity()
        if self._listening.all_round:
            self._all_round(fields[1])
        else:
            self._from_one_side(fields[1])
        self._tell()

    def _envelope(self, box: Box, nodes: dict[int, int]) -> tuple[np.ndarray, Grid]:
        grid = self._listening.grid(box, nodes)
        return abs(self._listening.focus(self.scanner, grid).image(self.scanner)), grid

    def _all_round(self, widest: Box) -> None:
        listening, signals = self._listening, self._signals
        if signals.delay == "auto":
            self.scanner = self.scanner.having(Delay(opposite_delay(listening, self.scanner)))
        open_ = not (self._held or signals.coupling_speed)
        for _ in range(2):
            self.scanner = speeds.rough_speed(listening, self.scanner, self.field) if open_ else self.scanner
            envelope, grid = self._envelope(widest, FINE_NODES)
            before, self.field = (
                self.field,
                joined(self.field, box_round(bright_places(envelope, grid, self.scanner.detectors), grid)),
            )
            if np.ptp(self.field, axis=0).max() < 1.1 * np.ptp(before, axis=0).max():
                break
        if signals.delay == "auto":
            self.scanner = speeds.with_delay(listening, self.scanner, self.field, not open_)[0]
        focus = listening.focus(self.scanner, listening.grid(self.field, FINE_NODES), SEARCHED / 4)
        free = speeds.fine_speed(focus, self.scanner, None) if open_ else self.scanner
        self.warnings += wrong_set_up(listening, free, self.field)
        turn, self.scanner = focus.phase(free), speeds.fine_speed(focus, free, 0.0) if open_ else free
        grid = listening.grid(self.field, COARSE_NODES)
        self._choose_model(grid, speeds.turned(free, turn) if _is_turned(turn) else None)
        image = self._fit_gains(grid)
        mask = find_outline(image[None], grid, self.scanner.detectors).mask
        bright = bright_places(
            abs(listening.focus(self.scanner, grid).image(self.scanner)), grid, self.scanner.detectors
        )
        # What turns the phase at all frequencies must also cut the band.
        if _is_turned((self.scanner.get(Phase) or Phase(0)).radians) and not self._response_stated:
            self._keep_edges_only(HALF_EDGES)
        else:
            self._choose_high_pass(grid, None if mask is None else mask | bright)
        self.sample = box_round(bright if mask is None else bright | mask, grid)
        if mask is not None and (signals.coupling_speed or open_ or self._attenuation()):
            coupling = Coupling.around(mask, grid, self.scanner.detectors, self.scanner.speed)
            self._attenuate(coupling, image, grid)
        focus = listening.focus(self.scanner, listening.grid(self.sample, FINE_NODES), SEARCHED)
        if mask is not None and signals.coupling_speed:
            self._speed_behind(focus, coupling, 1.0)
        elif open_:
            self.scanner = speeds.fine_speed(focus, self.scanner, 0.0)
            self.scanner = self.scanner if mask is None else speeds.two_speeds(focus, self.scanner, coupling)
            if abs(self.scanner.speed - (signals.speed_guess or USUAL_SPEED)) > SEARCHED * 2 / 3 and not self.warnings:
                usual = replace(self.scanner, speed=signals.speed_guess or USUAL_SPEED)
                self.warnings.append(
                    f"The image needs sound at {self.scanner.speed:.0f} m/s, which is unusual, so it may be out of "
                    f"place. A delay of {1e6 * opposite_delay(listening, usual):.2g} µs would explain that: give "
                    "--delay auto with --speed-of-sound. Also check the detectors' radius and the sampling rate."
                )

    def _from_one_side(self, widest: Box) -> None:
        from scipy import ndimage

        listening, signals, detectors = self._listening, self._signals, self.scanner.detectors
        usual = self.field
        envelope, grid = self._envelope(widest, FINE_NODES if len(widest[0]) == 2 else COARSE_NODES)
        bright = bright_places(envelope, grid, detectors)
        places = grid.positions(np.flatnonzero(bright))
        missed = not (places == places.clip(*usual)).all(axis=1).any()
        # A volume is costly, so it grows only if it misses all that is bright.
        if len(grid.shape) == 2 or missed:
            self.field = joined(usual, box_round(bright, grid))
        self.warnings += wrong_set_up(listening, self.scanner, self.field)
        if signals.delay == "auto":
            self.scanner = speeds.with_delay(listening, self.scanner, self.field, True)[0]
        grid = listening.probe_grid(self.field if missed else usual)
        focus = listening.focus(self.scanner, grid, SEARCHED)
        envelope = abs(focus.image(self.scanner))
        # A few planes of a volume show no skin.
        skinned = len(grid.shape) == 2 or signals.coupling_speed
        mask = find_outline(envelope[None] ** 2, grid, detectors).mask if skinned else None
        judged, coupling = np.ones(grid.shape), None
        if mask is not None and not mask.all():
            judged = (ndimage.distance_transform_edt(mask, grid.spacing) / BELOW_SKIN - 1).clip(0, 1)
            lit = ndimage.gaussian_filter(envelope, 2 * BELOW_SKIN / grid.spacing) * mask
            coupling = Coupling.around(mask, grid, detectors, self.scanner.speed, lit > np.median(lit[mask]))
            self._attenuate(coupling, envelope**2, grid)
            self.field = without_water(self.field, mask, grid, detectors)
        self._speed_behind(focus, coupling if signals.coupling_speed else None, judged)
        turn = focus.phase(self.scanner)
        if self.scanner.get(Resonance):
            # Its band is too high for a coarse image to judge, and it hears little but points and sheets.
            self.scanner = speeds.turned(self.scanner, turn) if abs(turn) > SMALLEST_TURN else self.scanner
            self.sparsity = BAND_LIMITED
            return
        grid = listening.grid(self.field, FINE_NODES if len(grid.shape) == 2 else COARSE_NODES)
        typical = replace(self.scanner, speed=signals.speed_guess or speeds.TISSUE_SPEED)
        # Round vessels have a false focus, where their edges gather.
        if (
            coupling
            and signals.coupling_speed
            and not self._held
            and abs(self.scanner.speed - typical.speed) > speeds.TISSUE_SPREAD
        ):
            found, other = (
                self._misfits(one, grid, [(1.0, 0.0), (-1.0, 0.0)]).min() for one in (self.scanner, typical)
            )
            if other < found:
                self.scanner, self._focused, turn = typical, False, focus.phase(typical)
        turned = speeds.turned(self.scanner, turn)
        left = self._choose_model(grid, turned if _is_turned(turn) else None)
        if (
            left > MODEL_HOLDS
            and (len(grid.shape) == 3 or facing_axis(detectors) is not None)
            and not self._response_stated
        ):
            self.scanner = turned
            self._keep_edges_only(EDGES_ONLY)
            return
        self._choose_high_pass(grid, None)
        if left < MODEL_HOLDS and len(grid.shape) == 2 and not self._held:
            self._speed_by_misfit(grid)
        if coupling and not (signals.coupling_speed or self._held) and self.scanner.speed < SLOWEST_SAMPLE:
            self.warnings.append(
                f"Sound seems to travel at {self.scanner.speed:.0f} m/s, which is slower than in water or tissue. If "
                "the probe holds heavy water or oil, give --coupling-speed: without it, deep vessels are blurred."
            )
        self._fit_gains(grid)

    def _speed_by_misfit(self, grid: Grid) -> None:
        """Round things have false foci, where their edges gather. Where the model holds, its misfit has none."""
        usual = self._signals.speed_guess or (speeds.TISSUE_SPEED if self._signals.coupling_speed else USUAL_SPEED)
        band = self._listening.band(self.scanner, grid, BLUR, (SEARCHED + abs(usual - self.scanner.speed), 0))
        detail = band.backend.xp.asarray(np.minimum(3 * band.share, 1).astype(np.float32))

        @cache
        def misfit(speed: float) -> float:
            fit = ImageFit(band, replace(self.scanner, speed=speed))
            return float(fit.unexplained(fit.solve(STEPS), detail)[0])

        step, start = SEARCHED / 8, min(self.scanner.speed, usual, key=misfit)
        found = climb(lambda speed: -misfit(speed), start, step, SEARCHED)
        nearest = start + step * round((found - start) / step)
        if abs(found - start) < SEARCHED and misfit(nearest + step) + misfit(nearest - step) > 2.05 * misfit(nearest):
            self.scanner, self._focused = replace(self.scanner, speed=found), True
        elif misfit(nearest) < CLEARLY_BETTER * misfit(self.scanner.speed):
            self.scanner, self._focused = replace(self.scanner, speed=found), False

    def _speed_behind(self, focus: Focus, coupling: Coupling | None, judged: np.ndarray | float) -> None:
        signals = self._signals
        scanner = self.scanner.having(coupling) if coupling else self.scanner
        if self._held:
            self.scanner = replace(scanner, speed=signals.speed_of_sound)
            return
        guess = signals.speed_guess or (speeds.TISSUE_SPEED if coupling else USUAL_SPEED)
        self.scanner, self._focused = speeds.one_sided_speed(focus, scanner, guess, judged)

    def _attenuation(self) -> float:
        if self._signals.attenuation is not None:
            return float(self._signals.attenuation)
        return TISSUE_ATTENUATION * (self._signals.specimen not in (None, "phantom"))

    def _attenuate(self, coupling: Coupling, image: np.ndarray, grid: Grid) -> None:
        """Along each detector's typical path to what is bright."""
        if decibels := self._attenuation():
            weights = image[tuple(np.rint((coupling.points - grid.origin) / grid.spacing).astype(int).T)] + 1e-30
            self.scanner = self.scanner.having(Attenuation(decibels, coupling.inside @ weights / weights.sum()))

    def _misfits(
        self, scanner: Scanner, grid: Grid, variants: list[tuple[float, float]], water: np.ndarray | None = None
    ) -> np.ndarray:
        """With each of these signs and corners of a high-pass, under the weights of the scanner so far.
        Nothing may light the `water`."""
        band = self._listening.band(replace(scanner, speed=self.scanner.speed), grid, BLUR)
        frequencies, upload = band.window.frequencies, band.backend.xp.asarray
        fit = ImageFit(
            band,
            scanner,
            np.array([sign * HighPass(corner).spectrum(frequencies) + 0j * frequencies for sign, corner in variants]),
        )
        common = np.ones(len(frequencies))
        if scanner.effects != self.scanner.effects or scanner.long != self.scanner.long:
            usual = self._listening.band(self.scanner, grid, BLUR)
            common = np.interp(frequencies, usual.window.frequencies, usual.weights) / (band.weights + 1e-30)
        toll = None if water is None else upload(np.where(water, np.inf, 0).reshape(-1).astype(np.float32))
        return fit.unexplained(fit.solve(STEPS, toll=toll), upload(common.astype(np.float32)))

    def _choose_model(self, grid: Grid, turned: Scanner | None) -> float:
        """The polarity, the slice's thickness, and whether the phase is `turned`. The less usual must be clearly
        better. Returns the share of the signals that is left unexplained."""
        signals, first = self._signals, self.scanner
        # A high-pass can pass for an inverted polarity.
        signs = [(sign, corner) for corner in (0.0, CORNERS[2]) for sign in (1.0, -1.0)]
        models = [(first, 1.0)]
        if len(grid.shape) == 2 and signals.acoustic_model is None and not self._stated.height_stated:
            thin = first.without(ElementHeight, *([] if signals.element_width else [ElementWidth]))
            models.append((thin if first.get(ElementHeight) else replace(thin, long=True), CLEARLY_BETTER))
        models += [(turned, CLEARLY_BETTER**0.5)] if turned else []
        misfits = np.full((len(models), len(signs)), np.inf)
        for k, (candidate, _) in enumerate(models):
            # Only a model that holds can overrule a known scanner's elements, and none does if they are far off.
            overrules = first.get(ElementHeight) and not candidate.get(ElementHeight)
            if not overrules or misfits[0].min() < 4 * MODEL_HOLDS:
                own = self._misfits(candidate, grid, signs)
                misfits[k] = np.inf if overrules and own.min() > MODEL_HOLDS else own
        model, sign = np.unravel_index((misfits.T / [share for _, share in models]).T.argmin(), misfits.shape)
        self.scanner = speeds.turned(models[model][0], np.pi * (signs[sign][0] < 0)).having(HighPass(signs[sign][1]))
        return float(misfits[model, sign])

    def _choose_high_pass(self, grid: Grid, mask: np.ndarray | None) -> None:
        """A haze could stand in for what is lost, so none is allowed round the sample."""
        from scipy import ndimage

        water = None if mask is None else ~ndimage.binary_dilation(mask, iterations=2)
        self.scanner = self.scanner.without(HighPass)
        misfits = self._misfits(self.scanner, grid, [(1.0, corner) for corner in CORNERS], water)
        best = int(misfits.argmin())
        if best:
            near = slice(min(best, len(CORNERS) - 2) - 1, min(best, len(CORNERS) - 2) + 2)
            bend, slope, _ = np.polyfit(np.sqrt(CORNERS[near]), misfits[near], 2)
            corner = np.clip(-slope / (2 * max(bend, 1e-30)), 0, CORNERS[-1] ** 0.5) ** 2
            self.scanner = self.scanner.having(HighPass(float(corner)))

    def _keep_edges_only(self, sparsity: Sparsity) -> None:
        self.sparsity = sparsity
        self.warnings.append(
            "The detectors hear only a band, which is not stated. So the image keeps only points and edges. Give "
            "--centre-frequency and --bandwidth, or --detector-response."
        )

    def _fit_gains(self, grid: Grid) -> np.ndarray:
        """Returns the last image."""
        self.scanner, image, notes = fit_gains(self._listening.band(self.scanner, grid, BLUR), self.scanner)
        self.notes += notes
        return to_host(image).reshape(grid.shape)

    def _tell(self) -> None:
        scanner, signals, say = self.scanner, self._signals, self.notes.append
        if self._stated.scanner.get(ElementHeight) and not scanner.get(ElementHeight):
            say(
                "The signals fit points that hear a thin slice better than that scanner's elements, so those were used."
            )
        if scanner.long and signals.acoustic_model is None:
            say("The signals fit an object that is long across the slice better than a thin slice.")
        degrees = np.degrees((scanner.get(Phase) or Phase(0)).radians)
        if abs(degrees) > 179:
            say("The signals' polarity is inverted, and was turned round.")
        elif abs(degrees) > 1:
            say(f"The detectors turn the signals' phase by {degrees:.0f}°, which was allowed for.")
        if corner := (scanner.get(HighPass) or HighPass(0)).corner:
            say(f"The signals lack what lies below about {corner / 1e3:.0f} kHz, which was allowed for.")
        if signals.delay == "auto":
            say(f"The delay was found to be {1e6 * scanner.delay:.2f} µs.")
        if not self._focused:
            self.warnings.append(
                f"The signals hardly tell one speed of sound from another, so {scanner.speed:.0f} m/s may be off by "
                "tens, and small things may be blurred and too faint. Give --speed-of-sound if you know it."
            )
        if not self._held:
            coupling, guess = scanner.get(Coupling), signals.speed_guess
            split = f": {scanner.speed:.0f} in the sample and {coupling.speed:.0f} round it" if coupling else ""
            found = f"The speed of sound was found to be {reported_speed(scanner, signals.coupling_speed):.0f} m/s"
            say(found + ("" if signals.coupling_speed else split) + (f"; the file says {guess:.0f}." if guess else "."))


def reported_speed(scanner: Scanner, coupling_speed: float | None) -> float:
    """The value that `speed_of_sound` would have to be given: the tissue's if the medium's is stated, else the mean."""
    return scanner.speed if coupling_speed else speeds.mean_speed(scanner)
