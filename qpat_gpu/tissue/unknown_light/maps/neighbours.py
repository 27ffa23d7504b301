"""How much of a pixel's signal comes from the tissue round it.

A body's organs end within a thick slice, so the slow part of each is mixed with the tissue above and below it. That
tissue is not seen, but it is usually like the tissue round the organ in the slice. `restore_organs_colour` undoes the
usual share. `neighbours_of` gives the share that may be left, which is large in dim tissue.
"""

from __future__ import annotations

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.estimate import Neighbours
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels


def _mean_within(length: float, absorption: Array, pixels: Pixels) -> Array:
    """Of the tissue below the skin, under a Gaussian of this SD."""
    cells = pixels.cells
    below_skin = cells.mask & (cells.pixel_depth > priors.skin_depth)
    on_cells = cells.means(to_host(pixels.lattice.unflatten(absorption)) * below_skin)
    share = cells.means(1.0 * below_skin[None])[0]
    return cells.on_pixels(pixels.xp.asarray(cells.smoothed(on_cells / (share + TINY), share, length))) + TINY


def with_own_colour(absorption: Array, pixels: Pixels, slice_sd: float) -> Array:
    """A ring's thick slice mixes an organ's colour with its neighbours'. With a share f of theirs,

        true colour = measured + f / (1 − f) × (measured − theirs)

    That holds for the slow part, which is at most as bright as the neighbours are. So a vessel keeps its own colour.
    """
    xp, scan = pixels.xp, pixels.scan
    odds = priors.neighbour_odds * slice_sd * scan.losses.bulk_heard
    if not odds or scan.under_probe or not pixels.beliefs.specimen.may_live or len(absorption) == 1:
        return absorption
    brightness = absorption.mean(axis=0)
    without_vessels = absorption * xp.minimum(priors.brightest_organ / brightness, 1)
    own, theirs = (_mean_within(sd, without_vessels, pixels) for sd in (priors.organ_length, priors.neighbour_reach))
    difference = own / own.mean(axis=0) - theirs / theirs.mean(axis=0)
    slow_part = xp.minimum(theirs.mean(axis=0), brightness) * (pixels.depth > priors.skin_depth)
    return xp.maximum(absorption + odds * slow_part * difference, absorption / 4)


def restore_organs_colour(absorption: Array, pixels: Pixels) -> Array:
    """Undo the usual share of the neighbours' colour, for the slice's stated thickness."""
    return with_own_colour(absorption, pixels, pixels.scan.losses.slice_sd)


def neighbours_of(absorption: Array, pixels: Pixels) -> Neighbours | None:
    """share = 0.8 r⁴ / (r⁴ + 1.5⁴), with r the mean absorption round the pixel over its own.

    Under a probe, dim tissue lies beneath the streaks of vessels, to the same effect. None where the scanner hears a
    thin slice or a volume from all round, and in a phantom, whose rods run on.
    """
    losses = pixels.scan.losses
    is_mixed = losses.slice_sd or losses.possible_slice_sd or not losses.all_round
    if not (is_mixed and pixels.beliefs.specimen.may_live):
        return None
    surroundings = _mean_within(priors.neighbour_reach, absorption, pixels)
    contrast = surroundings.mean(axis=0) / absorption.mean(axis=0)
    return Neighbours(priors.most_neighbour_share * soft_step(contrast, priors.neighbour_contrast), surroundings)
