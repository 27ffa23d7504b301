"""From the images to the absorption: μa = image / fluence, with the corrections that a real image needs.

Each step takes the last one's output and the `Pixels`, and its docstring gives its reason. Before `divide_by_light`
the values are images (wavelengths, lights, pixels), and from there on absorptions (wavelengths, pixels), per cm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.artefacts import SKIN_ECHO
from qpat_gpu.tissue.unknown_light.maps.denoising import denoise
from qpat_gpu.tissue.unknown_light.maps.neighbours import restore_organs_colour
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels

WELL_LIT = 4.0  # the squared signal-to-noise ratio from which a pixel counts in its region's median

Correction = Callable[[Array, Pixels], Array]


def remove_background(images: Array, pixels: Pixels) -> Array:
    """The artefacts that add to the image are not absorbed light."""
    return images - pixels.background


def restore_lost_bulk(images: Array, pixels: Pixels) -> Array:
    """A scanner that hears only a high band shows what stands out from the bulk, so the bulk's energy is added."""
    return images + pixels.lost_bulk


def fill_in_clipped_pixels(images: Array, pixels: Pixels) -> Array:
    """In a ring's image, streaks leave dim pixels at zero, or in a random colour.

    So as far as the clutter outshines a pixel, it takes the clutter's colour, which is that of the tissue round it.
    Its brightness stays, except that zero becomes a floor, of at most half the bulk. Under a probe, the clutter has
    the skin's colour, and this would tint the vessels.
    """
    if pixels.scan.under_probe:
        return images
    xp, clutter = pixels.xp, pixels.clutter.sum(axis=0) + TINY
    brightness = xp.maximum(images.sum(axis=0), 0)
    floor = xp.minimum(clutter, (pixels.bulk[:, None] * pixels.light).sum(axis=0) / 2)
    colour = (xp.maximum(images, 0) + 2 * pixels.clutter) / (xp.maximum(images, 0).sum(axis=0) + 2 * clutter)
    filled = colour * (brightness + floor * xp.exp(-brightness / floor))
    # White noise is left to `denoise`, which needs its negative values.
    has_streaks = pixels.scan.formed_from_signals * soft_step(clutter, pixels.noise.sum(axis=0), 2)
    return images + has_streaks * (filled - images)


def divide_by_light(images: Array, pixels: Pixels) -> Array:
    """μa = image / fluence. Several lights are pooled by least squares."""
    return (pixels.valid * pixels.light / pixels.noise**2 * images).sum(axis=1) / pixels.precision


def keep_positive(absorption: Array, pixels: Pixels) -> Array:
    """Noise and side lobes can leave a pixel at or below zero. No tissue is that clear."""
    return pixels.xp.maximum(absorption, priors.faintest * pixels.bulk)


def take_colour_from_edges(absorption: Array, pixels: Pixels) -> Array:
    """A vessel's inside has the wrong colour where only a high band is heard, or where the skin's echo may lie over it.

    There, what stands out from the bulk takes the colour of its edges, as far as those are clear of the noise. That
    colour is the local covariance of each wavelength's edges with those of the mean image, in which noise averages out.
    """
    xp, lattice, heard = pixels.xp, pixels.lattice, pixels.scan.losses.bulk_heard
    below_skin = pixels.tissue & (pixels.depth > 2 * priors.skin_depth)
    if len(absorption) == 1 or (heard == 1 and SKIN_ECHO not in pixels.scatter) or not below_skin.any():
        return absorption
    inside_is_wrong = 1 - heard * (1 - pixels.scan.formed_from_signals * (SKIN_ECHO in pixels.scatter))

    width = max(priors.edge_length / min(lattice.spacing), 1)
    images = (pixels.images * pixels.valid).sum(axis=1)
    edges = (images - lattice.blur(images, width, "reflect")) * below_skin
    edge_energy = lattice.blur(edges * edges.mean(axis=0), 2 * width, "reflect")
    noise_energy = abs(xp.median(edge_energy[:, below_skin], axis=1))[:, None] + TINY
    edge_colour = xp.maximum(edge_energy - noise_energy, noise_energy / 4) / pixels.light.sum(axis=1)

    base = heard * pixels.bulk
    excess = xp.maximum((absorption - base).mean(axis=0), 0)
    recoloured = base + excess * edge_colour / edge_colour.mean(axis=0)
    edge_weight = soft_step(edge_energy.mean(axis=0), priors.edge_to_noise * noise_energy.mean())
    stands_out = xp.maximum(1 - (pixels.bulk.mean() / absorption.mean(axis=0)) ** 2, 0)
    return absorption + inside_is_wrong * below_skin * edge_weight * stands_out * (recoloured - absorption)


def apply_priors(absorption: Array, pixels: Pixels) -> Array:
    """The objective's terms act on coarse cells. One that should act on the pixels too has an `on_pixels`."""
    for prior in pixels.priors:
        absorption = prior(absorption, pixels)
    return absorption


def flatten_uniform_regions(absorption: Array, pixels: Pixels) -> Array:
    """With shape="labels" the user says that each region is uniform. It takes the median of its well-lit pixels."""
    if pixels.settings.shape != "labels":
        return absorption
    xp, flattened = pixels.xp, absorption.copy()
    labels = pixels.problem.measurement.labels.reshape(-1)
    for label in np.unique(labels[labels > 0]).tolist():
        region = xp.asarray(np.flatnonzero(labels == label))
        signal_to_noise = (pixels.precision[:, region] * absorption[:, region] ** 2).min(axis=0)
        well_lit = region[signal_to_noise >= xp.minimum(xp.median(signal_to_noise), WELL_LIT)]
        flattened[:, region] = xp.median(absorption[:, well_lit], axis=1)[:, None]
    return flattened


def allow_for_streaming(absorption: Array, pixels: Pixels) -> Array:
    """A strong absorber has less light in it than diffusion says, so it absorbs more than it seems to."""
    return absorption * pixels.streaming_at(absorption)


def keep_within_bounds(absorption: Array, pixels: Pixels) -> Array:
    """The user's `absorption_bounds`."""
    bounds, centimetres = pixels.settings.absorption_bounds, pixels.problem.centimetres_per_unit
    return absorption if bounds is None else absorption.clip(bounds[0] / centimetres, bounds[1] / centimetres)


def shrink_toward_bulk(absorption: Array, pixels: Pixels) -> Array:
    """A quick stand-in for `denoise`: each pixel on its own moves to the bulk as far as it is dark."""
    signal_to_noise = pixels.precision * pixels.bulk**2
    return (signal_to_noise * absorption + pixels.bulk) / (signal_to_noise + 1)


CORRECTIONS: list[Correction] = [
    remove_background,
    restore_lost_bulk,
    fill_in_clipped_pixels,
    divide_by_light,
    denoise,
    keep_positive,
    take_colour_from_edges,
    restore_organs_colour,
    apply_priors,
    flatten_uniform_regions,
    allow_for_streaming,
    keep_within_bounds,
]
# For a fit that was interrupted.
ROUGH_CORRECTIONS: list[Correction] = [
    remove_background,
    restore_lost_bulk,
    divide_by_light,
    shrink_toward_bulk,
    keep_positive,
    allow_for_streaming,
    keep_within_bounds,
]


class Corrected(NamedTuple):
    """Each is (wavelengths, pixels)."""

    absorption: Array
    apparent: Array  # before `allow_for_streaming`: times diffusion's fluence, this gives the image
    unflattened: Array  # before `flatten_uniform_regions`
    recolouring: Array  # what `restore_organs_colour` has added


def _run(corrections: Iterable[Correction], pixels: Pixels) -> Corrected:
    values, before, recolouring = pixels.images, {}, 0.0
    for correction in corrections:
        given, values = values, correction(values, pixels)
        if correction in (allow_for_streaming, flatten_uniform_regions):
            before[correction] = given
        elif correction is restore_organs_colour:
            recolouring = values - given
    apparent = before.get(allow_for_streaming, values)
    return Corrected(values, apparent, before.get(flatten_uniform_regions, apparent), recolouring)


def corrected_maps(pixels: Pixels) -> Corrected:
    return _run(CORRECTIONS, pixels)


def rough_maps(pixels: Pixels) -> Corrected:
    return _run(ROUGH_CORRECTIONS, pixels)
