"""The calibration's steps for detectors that surround the sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.imaging.calibration import speeds
from qpat_gpu.imaging.calibration.diagnosis import check_set_up, delay_from_opposite_detectors
from qpat_gpu.imaging.calibration.gains import fit_gains
from qpat_gpu.imaging.calibration.listening import COARSE_NODES, FINE_NODES, Listening, grid_over
from qpat_gpu.imaging.calibration.models import (
    choose_high_pass,
    choose_model,
    is_turned,
    keeping_edges_only,
    may_hear_unstated_band,
    turned_by,
)
from qpat_gpu.imaging.calibration.speeds import SEARCHED, usual_speed
from qpat_gpu.imaging.calibration.state import ScannerFindings, Step
from qpat_gpu.imaging.calibration.tissue_path import attenuation_of, with_attenuation, with_tissue_speed
from qpat_gpu.imaging.field import box_round, bright_places, joined
from qpat_gpu.imaging.fit import Sparsity
from qpat_gpu.imaging.outline import find_outline
from qpat_gpu.scanner.effects import Coupling, Delay

HALF_EDGES = Sparsity(of_surroundings=0.5)
SAME_FIELD = 1.1  # a field that has grown by less than this needs no new search for the speed
UNUSUAL_SPEED = SEARCHED * 2 / 3  # from the usual one


def _speed_is_open(listening: Listening) -> bool:
    """Whether the speed in the water round the sample is still to be found."""
    return listening.signals.speed_of_sound is None and not listening.signals.coupling_speed


def guess_delay(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    if listening.signals.delay != "auto":
        return found
    return replace(found, scanner=found.scanner.having(Delay(delay_from_opposite_detectors(listening, found.scanner))))


def find_field_and_rough_speed(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """Each needs the other: the field grows to hold all that is bright, and the speed is searched for in it."""
    scanner, field, grid = found.scanner, found.field, grid_over(found.widest_field, FINE_NODES)
    for _ in range(2):
        if _speed_is_open(listening):
            middle = found.assumptions.speeds_round or scanner.speed
            scanner = speeds.rough_speed(listening, replace(scanner, speed=middle), field)
        bright = bright_places(listening.envelope(scanner, grid), grid, scanner.detectors)
        width_before, field = np.ptp(field, axis=0).max(), joined(field, box_round(bright, grid))
        if np.ptp(field, axis=0).max() < SAME_FIELD * width_before:
            break
    return replace(found, scanner=scanner, field=field)


def refine_delay(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    if listening.signals.delay != "auto":
        return found
    scanner, _ = speeds.with_best_delay(listening, found.scanner, found.field, not _speed_is_open(listening))
    return replace(found, scanner=scanner)


def refine_speed_at_any_phase(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    focus = listening.focus(found.scanner, grid_over(found.field, FINE_NODES), SEARCHED / 4)
    scanner = speeds.fine_speed(focus, found.scanner, None) if _speed_is_open(listening) else found.scanner
    return replace(found, scanner=scanner, focus=focus)


def propose_phase(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """A turn of the phase can pass for a change of speed. So there are two rivals, each with its own best speed."""
    assert found.focus is not None
    phase = found.focus.phase(found.scanner)
    unturned = speeds.fine_speed(found.focus, found.scanner, 0.0) if _speed_is_open(listening) else found.scanner
    grid = grid_over(found.field, COARSE_NODES)
    return replace(found, scanner=unturned, phase_left=phase, turned=turned_by(found.scanner, phase), coarse_grid=grid)


def find_sample(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    grid, detectors = found.coarse_grid, found.scanner.detectors
    assert grid is not None and found.coarse_image is not None
    outline = find_outline(found.coarse_image[None], grid, detectors).mask
    bright = bright_places(listening.envelope(found.scanner, grid), grid, detectors)
    sample = box_round(bright if outline is None else bright | outline, grid)
    return replace(found, outline=outline, bright=bright, sample=sample)


def find_lowest_frequency(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    # What turns the phase at all frequencies must also cut the band.
    if is_turned(found.scanner.phase) and may_hear_unstated_band(found):
        return keeping_edges_only(found, HALF_EDGES)
    return choose_high_pass(found, listening, None if found.outline is None else found.outline | found.bright)


def trace_paths(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """How much of each ray lies in the tissue, which attenuates it."""
    signals, grid, scanner = listening.signals, found.coarse_grid, found.scanner
    assert grid is not None and found.coarse_image is not None
    if found.outline is None or not (signals.coupling_speed or _speed_is_open(listening) or attenuation_of(signals)):
        return found
    paths = Coupling.around(found.outline, grid, scanner.detectors, scanner.speed)
    return replace(found, paths=paths, scanner=with_attenuation(scanner, signals, paths, found.coarse_image, grid))


def find_final_speeds(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """On the sample alone, and with a second speed inside it if that focuses better."""
    assert found.sample is not None
    behind_stated_medium = found.paths is not None and listening.signals.coupling_speed
    if not (behind_stated_medium or _speed_is_open(listening)):
        return found
    focus = listening.focus(found.scanner, grid_over(found.sample, FINE_NODES), SEARCHED)
    if behind_stated_medium:
        return with_tissue_speed(found, listening.signals, focus)
    scanner = speeds.fine_speed(focus, found.scanner, 0.0)
    return replace(found, scanner=scanner if found.paths is None else speeds.two_speeds(focus, scanner, found.paths))


def check_speed(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    usual, speed = usual_speed(listening.signals), speeds.mean_speed(found.scanner)
    if not _speed_is_open(listening) or abs(speed - usual) <= UNUSUAL_SPEED or found.set_up_is_wrong:
        return found
    delay = delay_from_opposite_detectors(listening, replace(found.scanner, speed=usual))
    return found.warning(
        f"The image needs sound at {speed:.0f} m/s, which is unusual, so it may be out of place. A delay of "
        f"{1e6 * delay:.2g} µs would explain that: give --delay auto with --speed-of-sound. Also check the detectors' "
        "radius and the sampling rate."
    )


RING_STEPS: list[Step] = [
    guess_delay,
    find_field_and_rough_speed,
    refine_delay,
    refine_speed_at_any_phase,
    check_set_up,
    propose_phase,
    choose_model,
    fit_gains,
    find_sample,
    find_lowest_frequency,
    trace_paths,
    find_final_speeds,
    check_speed,
]
