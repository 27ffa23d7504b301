"""Scanners get an image's fine detail right. These are the ways in which its slow part is wrong."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.smooth_modes import smooth_modes
from qpat_gpu.tissue.common.soft_step import ramp
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.artefacts.base import Artefact
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs

ROUNDS, SMOOTH_MODES = 6, 6
DARKEST_QUANTILE = 0.02
SPREAD_OF_WIDTHS = np.array([0.6, 1.18, 1.9])  # the mean of these three Gaussians is nearly 1 / (1 + k²)


def _slow_part(scan: Acquisition, signal: np.ndarray) -> np.ndarray:
    return abs(scan.cells.smoothed(signal, scan.judged, priors.thick_length)) * scan.cells.tissue


def _gain_on_slow_part(scan: Acquisition, signal: np.ndarray, shapes: np.ndarray) -> Artefact:
    """It acts on the share of each cell's signal that is slow: all of it in the bulk, and little in a vessel."""
    slow = _slow_part(scan, signal).mean(axis=0)
    slow_share = slow / (np.maximum(slow, signal.mean(axis=0)) + TINY)
    return Artefact.of(np.broadcast_to(slow_share, signal.shape), shapes=shapes)._replace(is_gain=True)


def heard_width_ratio(scan: Acquisition, beliefs: Beliefs) -> np.ndarray:
    """(cells,): how much wider the light that is heard is, across the slice, than the beam that entered.

    A beam of SD s has the variance s² + depth / μeff once it has diffused to that depth. The elements hear a Gaussian
    slice of SD t, and the product of the two has the width 1 / sqrt(1 / variance + 1 / t²).
    """
    beam_variance, slice_variance = (beliefs.slice.beam_sd or priors.usual_beam_sd) ** 2, scan.losses.slice_sd**2
    attenuation = np.sqrt(3 * np.exp(beliefs.log_bulk.mean + beliefs.log_scattering.mean).mean())

    def heard_width(variance: np.ndarray | float) -> np.ndarray:
        return np.sqrt(variance / (variance + slice_variance))

    return heard_width(beam_variance + scan.cells.depth.clip(0) / attenuation) / heard_width(beam_variance)


def beside_slice(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """A focused element hears a thin slice at high frequencies, and a thick one at low ones. The image was formed
    for the beam as it enters. Deeper down the light is wider, and that much more is heard:

        beside = blur((width ratio − 1) × (signal − beside))

    The blur's spectrum is 1 / (1 + k² L²). What lies beside the slice is other tissue, so the slow part scatters too.
    """
    losses, lattice = scan.losses, scan.cells.lattice
    if not (losses.slice_sd or losses.possible_slice_sd):
        return None
    excess = priors.beside_size * losses.bulk_heard * (heard_width_ratio(scan, beliefs) - 1)
    widths = priors.thick_length * SPREAD_OF_WIDTHS / min(lattice.spacing)
    beside, signal = np.zeros_like(signal), signal.clip(0)
    for _ in range(ROUNDS):
        blurred = np.mean([lattice.blur(excess * (signal - beside), width) for width in widths], axis=0)
        beside += (blurred - beside) / (1 + excess.max())
    # Streaks leave some cells darker than the blur round them.
    beside *= np.minimum(priors.most_beside * signal.mean(axis=0) / (beside.mean(axis=0).clip(0) + TINY), 1)

    # A probe's streaks hide the bulk, from which the fit would tell the size.
    modes = Artefact.of(beside, shapes=[] if scan.under_probe else [priors.beside_sd]).modes
    per_thickness = priors.beside_scatter if beliefs.specimen.may_live else priors.beside_scatter_in_phantom
    scatter = per_thickness * max(losses.slice_sd, losses.possible_slice_sd) * _slow_part(scan, signal)
    return Artefact(beside, modes, scatter)


def unexplained_signals(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """An image that leaves some of its signals unexplained is wrong by about as much: smoothly, and more with depth."""
    cells, error = scan.cells, scan.losses.slow_error
    if not error:
        return None
    smooth = smooth_modes(cells.positions, {2 * priors.haze_length * cells.width: 0.5}, SMOOTH_MODES)
    shapes = priors.slow_error_size * error * np.vstack([smooth, 2 * np.tanh(cells.depth.clip(0))])
    scatter = priors.slow_error_scatter * error * _slow_part(scan, signal)
    return _gain_on_slow_part(scan, signal, shapes)._replace(scatter=scatter)


def one_sided_view(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """A probe hears from one side only, which leaves the bulk's brightness and its fading in doubt. Vessels show
    both better, and without this gain the bulk's many cells would outvote them."""
    cells, heard = scan.cells, scan.losses.bulk_heard * scan.formed_from_signals
    if not (scan.under_probe and heard):
        return None
    below_middle = np.minimum(cells.depth, 2 * priors.light_gone) - priors.light_gone / 2
    shapes = np.vstack([np.ones_like(below_middle), below_middle / priors.light_gone])
    return _gain_on_slow_part(scan, signal, priors.one_sided_sd * heard * cells.below_skin * shapes)


def lost_slow_part(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """Another program may have filtered its image, so that the middle has sunk.

    A fit that did not allow for this would explain it by strong scattering and a lopsided light. Tissue that is darker
    than the water has surely sunk. Without water nothing tells, and the slowest part may be off either way.
    """
    cells, water = scan.cells, scan.water
    if scan.under_probe or not scan.is_foreign:
        return None
    slowest = cells.smoothed(signal, scan.judged, priors.haze_length * cells.width / 2) * cells.tissue
    if water is None:
        above_darkest = (slowest - slowest[:, scan.judged].min(axis=1, keepdims=True)) * cells.tissue
        return Artefact.of(above_darkest, shapes=[priors.lost_slow_part_sd])
    darkest = max(np.quantile(scan.values.mean(axis=0)[scan.judged], DARKEST_QUANTILE), TINY)
    has_sunk = ramp(water.brightness / darkest, *priors.sunken_water)
    inward = np.tanh(3 * cells.depth.clip(0) / cells.depth.max())
    return Artefact.of(has_sunk * inward * slowest, -priors.lost_slow_part, [priors.lost_slow_part_sd])
