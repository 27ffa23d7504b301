"""The calibration's steps for detectors on one side of the sample: a line, an arc, a plane or a bowl."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from qpat_gpu.imaging.calibration import speeds
from qpat_gpu.imaging.calibration.diagnosis import check_set_up
from qpat_gpu.imaging.calibration.focus import climb
from qpat_gpu.imaging.calibration.gains import fit_gains
from qpat_gpu.imaging.calibration.listening import COARSE_NODES, FINE_NODES, Listening, grid_over
from qpat_gpu.imaging.calibration.models import (
    CLEARLY_BETTER,
    MODEL_HOLDS,
    SMALLEST_TURN,
    STEPS,
    choose_high_pass,
    choose_model,
    keeping_edges_only,
    may_hear_unstated_band,
    try_model,
    turned_by,
)
from qpat_gpu.imaging.calibration.speeds import SEARCHED, TISSUE_SPEED, TISSUE_SPEED_SD, usual_speed
from qpat_gpu.imaging.calibration.state import ScannerFindings, Step
from qpat_gpu.imaging.calibration.tissue_path import with_attenuation, with_tissue_speed
from qpat_gpu.imaging.field import Box, box_round, bright_places, joined, without_water
from qpat_gpu.imaging.fit import ImageFit, Sparsity
from qpat_gpu.imaging.outline import find_outline
from qpat_gpu.scanner.arrays import facing_axis
from qpat_gpu.scanner.effects import Coupling, Resonance
from qpat_gpu.scanner.grid import Grid

BAND_LIMITED, EDGES_ONLY = Sparsity(of_noise=0.5), Sparsity(of_surroundings=1.5)
NARROWING = 0.644  # tuned on simulated linear probes
BELOW_SKIN = 1.5e-3  # from where the tissue's speed is judged
SLOWEST_SAMPLE = 1470.0  # water at 16 °C
CLEAR_MINIMUM = 1.025  # the misfit one step from its minimum over that minimum, if it shows the speed clearly


def _coarse_grid(box: Box) -> Grid:
    return grid_over(box, FINE_NODES if len(box[0]) == 2 else COARSE_NODES)


def steepen_skirts(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """A data sheet tells where a band ends, but not how steeply. Two resonators fall gently, and a fit that expects
    sound where none comes tints the vessels. One that expects too little hardly suffers, so the band is narrowed."""
    if (band := found.scanner.get(Resonance)) is None:
        return found
    return replace(found, scanner=found.scanner.having(replace(band, bandwidth=NARROWING * band.bandwidth)))


def find_field(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """The field grows to hold all that is bright. A volume is costly, so it grows only if it misses all of that."""
    usual, grid = found.field, _coarse_grid(found.widest_field)
    bright = bright_places(listening.envelope(found.scanner, grid), grid, found.scanner.detectors)
    places = grid.positions(np.flatnonzero(bright))
    misses_all = not (places == places.clip(*usual)).all(axis=1).any()
    field = joined(usual, box_round(bright, grid)) if listening.ndim == 2 or misses_all else usual
    return replace(found, field=field, focus_field=field if misses_all else usual)


def find_delay(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    if listening.signals.delay != "auto":
        return found
    return replace(found, scanner=speeds.with_best_delay(listening, found.scanner, found.field, speed_held=True)[0])


def find_skin(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """The skin tells how much of each ray lies in tissue. A sheet is in focus at any speed, so it is not judged."""
    from scipy import ndimage

    assert found.focus_field is not None
    scanner, signals, grid = found.scanner, listening.signals, listening.probe_grid(found.focus_field)
    focus = listening.focus(scanner, grid, SEARCHED)
    found, envelope = replace(found, focus=focus), abs(focus.image(scanner))
    if listening.ndim == 3 and not signals.coupling_speed:  # a few planes of a volume show no skin
        return found
    mask = find_outline(envelope[None] ** 2, grid, scanner.detectors).mask
    if mask is None or mask.all():
        return found

    depth = ndimage.distance_transform_edt(mask, grid.spacing)
    brightness = ndimage.gaussian_filter(envelope, 2 * BELOW_SKIN / grid.spacing) * mask
    paths = Coupling.around(mask, grid, scanner.detectors, scanner.speed, brightness > np.median(brightness[mask]))
    return replace(
        found,
        scanner=with_attenuation(scanner, signals, paths, envelope**2, grid),
        field=without_water(found.field, mask, grid, scanner.detectors),
        judged=(depth / BELOW_SKIN - 1).clip(0, 1),
        paths=paths,
    )


def find_speed_by_focus(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    assert found.focus is not None
    found = with_tissue_speed(found, listening.signals, focus := found.focus)
    return replace(found, phase_left=focus.phase(found.scanner), coarse_grid=_coarse_grid(found.field))


def accept_stated_band(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """A probe with a stated band hears little but points and sheets, too fine for a coarse image to judge."""
    if not found.scanner.get(Resonance):
        return found
    scanner = turned_by(found.scanner, found.phase_left) if abs(found.phase_left) > SMALLEST_TURN else found.scanner
    return replace(found, scanner=scanner, sparsity=BAND_LIMITED)


def reject_false_focus(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """Round vessels have a false focus, where their edges gather. So an unusual speed must beat the usual misfit."""
    signals = listening.signals
    assert found.focus is not None
    usual = replace(found.scanner, speed=usual_speed(signals, in_tissue=True))
    was_searched = found.paths and signals.coupling_speed and signals.speed_of_sound is None
    if not was_searched or abs(found.scanner.speed - usual.speed) <= TISSUE_SPEED_SD:
        return found
    at_usual, at_focus = (try_model(found, listening, rival) for rival in (usual, found.scanner))
    if at_usual.unexplained.min() >= at_focus.unexplained.min():
        return replace(found, tried=at_focus)
    return replace(found, scanner=usual, tried=at_usual, speed_is_clear=False, phase_left=found.focus.phase(usual))


def propose_phase(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    return replace(found, turned=turned_by(found.scanner, found.phase_left))


def detect_unstated_band(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """A flat array or a bowl that no model explains hears only a band, as most such arrays do."""
    assert found.turned is not None
    usually_narrow = listening.ndim == 3 or facing_axis(found.scanner.detectors) is not None
    if found.unexplained <= MODEL_HOLDS or not usually_narrow or not may_hear_unstated_band(found):
        return found
    return keeping_edges_only(replace(found, scanner=found.turned), EDGES_ONLY)


def find_speed_by_misfit(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """Where the model holds, its misfit has no false foci.

    Behind a medium of another speed it has: there the skin, by far the brightest thing, is fitted better or worse as
    the speed shifts it between the coarse nodes.
    """
    signals, scanner = listening.signals, found.scanner
    if found.unexplained >= MODEL_HOLDS or listening.ndim == 3 or signals.speed_of_sound is not None:
        return found
    if scanner.get(Coupling):
        return found
    assert found.coarse_grid is not None
    usual = usual_speed(signals, in_tissue=bool(signals.coupling_speed))
    band = listening.band(scanner, found.coarse_grid, SEARCHED + abs(usual - scanner.speed))
    detail = band.backend.xp.asarray(np.minimum(3 * band.relative_frequencies, 1).astype(np.float32))

    @cache
    def misfit(speed: float) -> float:
        fit = ImageFit(band, replace(scanner, speed=speed))
        return float(fit.unexplained(fit.solve(STEPS), detail)[0])

    step, start = SEARCHED / 8, min(scanner.speed, usual, key=misfit)
    speed = climb(lambda speed: -misfit(speed), start, step, SEARCHED)
    tried = start + step * round((speed - start) / step)
    is_inside = abs(speed - start) < SEARCHED
    is_clear = is_inside and (misfit(tried + step) + misfit(tried - step)) / 2 > CLEAR_MINIMUM * misfit(tried)
    if is_clear or (is_inside and misfit(tried) < CLEARLY_BETTER * misfit(scanner.speed)):
        overrules_focus = found.speed_is_clear and abs(speed - scanner.speed) > TISSUE_SPEED_SD
        is_usual = abs(speed - usual) <= TISSUE_SPEED_SD
        is_clear &= is_usual or not overrules_focus
        return replace(found, scanner=replace(scanner, speed=speed), speed_is_clear=is_clear, rough_image=None)
    return found


def check_speed(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    signals = listening.signals
    if not found.paths or signals.coupling_speed or signals.speed_of_sound or found.scanner.speed >= SLOWEST_SAMPLE:
        return found
    return found.warning(
        f"Sound seems to travel at {found.scanner.speed:.0f} m/s, which is slower than in water or tissue. If "
        "the probe holds heavy water or oil, give --coupling-speed: without it, deep vessels are blurred."
    )


def doubt_high_speed(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """A high band hears only a round vessel's edges. Its near edge sounds like a point at a higher speed."""
    signals, speed = listening.signals, found.scanner.speed
    if signals.speed_of_sound or not any(found.sparsity) or not found.speed_is_clear:
        return found
    if speed <= max(signals.speed_guess or 0, TISSUE_SPEED) + TISSUE_SPEED_SD / 2:
        return found
    return found.warning(
        f"The speed of sound came out at {speed:.0f} m/s, which is high. A few round vessels can mimic that, and are "
        "then drawn too small and too deep. Give --speed-of-sound if you know it."
    )


def _if_broadband(step: Step) -> Step:
    """A step that needs a coarse image is skipped once the detectors are known to hear only a high band."""
    return lambda found, listening: found if any(found.sparsity) else step(found, listening)


PROBE_STEPS: list[Step] = [
    steepen_skirts,
    find_field,
    check_set_up,
    find_delay,
    find_skin,
    find_speed_by_focus,
    accept_stated_band,
    _if_broadband(reject_false_focus),
    _if_broadband(propose_phase),
    _if_broadband(choose_model),
    _if_broadband(detect_unstated_band),
    _if_broadband(choose_high_pass),
    _if_broadband(find_speed_by_misfit),
    _if_broadband(check_speed),
    _if_broadband(fit_gains),
    doubt_high_speed,
]
