"""Where the intervals come from: one variance of log absorption for each cause.

The fit's curvature gives the first, and each artefact's scatter one more. The others are errors that no fit can see.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.estimate import Variance
from qpat_gpu.tissue.unknown_light.fluence import streaming_factor
from qpat_gpu.tissue.unknown_light.maps.corrections import Corrected
from qpat_gpu.tissue.unknown_light.maps.neighbours import with_own_colour
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.posterior import Posterior
from qpat_gpu.tissue.unknown_light.scene import first_layer_profile


class Solved(NamedTuple):
    pixels: Pixels
    maps: Corrected
    posterior: Posterior


def _mostly_grey(variance: Array) -> Variance:
    """Most errors are nearly the same at all wavelengths."""
    return Variance(shared=variance, colour_shared=(priors.diffusion_colour_sd / priors.diffusion_sd) ** 2 * variance)


def _noise_variance(found: Solved) -> Array:
    """Of one pixel's log absorption, before it is smoothed."""
    pixels = found.pixels
    additive = 1 / (pixels.precision * found.maps.absorption**2)
    return additive + (pixels.relative_noise**2).mean(axis=1) / pixels.problem.lights


def fitted_light(found: Solved) -> Variance:
    """The light, the scattering, the artefacts and the other weights are known only so well."""
    pixels = found.pixels
    brightness, colour = pixels.cells.on_pixels(pixels.xp.asarray(found.posterior.variances))
    return Variance(shared=brightness, colour_shared=colour)


def diffusion_model(found: Solved) -> Variance:
    """Diffusion is not photon transport, least of all at the surface and in strong absorbers."""
    pixels = found.pixels
    at_surface = priors.first_layer_loss_sd * first_layer_profile(pixels.depth, pixels.scattering[:, 0])
    in_absorbers = streaming_factor(found.maps.absorption, pixels.scattering) - 1
    return _mostly_grey(priors.diffusion_sd**2 + at_surface**2 + in_absorbers**2)


def lost_band(found: Solved) -> Variance:
    """Where only edges are heard, whatever is dimmer than blood may be a vessel whose inside was lost."""
    lost = 1 - found.pixels.scan.losses.bulk_heard
    log_dimmer = found.pixels.xp.log(priors.whole_blood_absorption / found.maps.absorption.mean(axis=0)).clip(0, None)
    variance = priors.edges_only_sd**2 + (log_dimmer / 3) ** 2
    return Variance(shared=lost * variance, colour_shared=lost * priors.edges_only_colour_sd**2)


def other_program(found: Solved) -> Variance:
    """No image shows all that another program has done to it."""
    return _mostly_grey(priors.processed_image_sd**2 * found.pixels.scan.is_foreign)


def laser_jitter(found: Solved) -> Variance:
    """A frame that takes its series' light has pulses of its own. Unless they are logged, they tint it."""
    variance = found.pixels.unlogged_jitter**2
    return Variance(shared=variance, colour_shared=variance)


def organs_length(found: Solved) -> Variance:
    """How much of its neighbours' colour an organ has depends on how far it runs across the slice. In a slice that
    was only assumed to be thin, none of that colour was taken out, and all of it is in doubt."""
    pixels, absorption = found.pixels, found.maps.absorption
    not_made = with_own_colour(absorption, pixels, pixels.scan.losses.possible_slice_sd) - absorption
    return Variance(spectrum=priors.recolouring_sd * found.maps.recolouring + not_made)


def darkness(found: Solved) -> Variance:
    """Where even a patch of pixels is lost in the noise, the map shows the bulk, and the tissue may be anything."""
    lattice, prior_variance = found.pixels.lattice, priors.dark_tissue_sd**2
    patch_precision = lattice.blur(1 / _noise_variance(found), 2.0, "nearest") * lattice.nodes_averaged(1.0)
    variance = 1 / (patch_precision + 1 / prior_variance)
    return Variance(shared=variance / 2, own=variance / 2, colour_shared=variance / 16, colour_own=variance / 4)


def noise(found: Solved) -> Variance:
    """What the smoothing leaves of it, which is never more than the texture between pixels."""
    variance = 1 / (1 / _noise_variance(found) + 1 / priors.pixel_texture_sd**2)
    return Variance(own=variance, colour_own=variance)


def edges(found: Solved) -> Variance:
    """An edge's place is known only to a part of a pixel, so a pixel beside it may be either tissue."""
    pixels, lattice = found.pixels, found.pixels.lattice
    log_brightness = pixels.xp.log(found.maps.absorption.mean(axis=0))
    squared_steps = lattice.differences(log_brightness) ** 2 * lattice.links(pixels.tissue)
    variance = (priors.edge_place_sd * (1 + pixels.point_spread)) ** 2 * lattice.collect(squared_steps, squared_steps)
    return Variance(own=variance, colour_own=_mostly_grey(variance).colour_shared)


def uneven_regions(found: Solved) -> Variance:
    """A region that was stated to be uniform keeps what its pixels say against that."""
    if found.pixels.settings.shape != "labels":
        return Variance()
    return Variance(own=(found.pixels.xp.log(found.maps.unflattened / found.maps.apparent) / 2) ** 2)


CAUSES: dict[str, Callable[[Solved], Variance]] = {
    "the fitted light": fitted_light,
    "the diffusion model": diffusion_model,
    "the scanner's lost band": lost_band,
    "another program's processing": other_program,
    "the laser's jitter": laser_jitter,
    "the organs' length across the slice": organs_length,
    "too little light": darkness,
    "noise": noise,
    "edges between pixels": edges,
    "uneven regions": uneven_regions,
}


@fused
def _limited(error: Array, mean_error: Array, absorption: Array, mean_absorption: Array) -> tuple[Array, Array]:
    """The error, so that it is at most all of the absorption; and the variance that it gives the logarithm."""
    limited = error / (1 + (mean_error / mean_absorption) ** 2) ** 0.5
    return limited, (limited / absorption) ** 2


def _of_scatter(found: Solved, scatter: Array) -> Variance:
    """An artefact's scatter, divided by the light as the image was, is an error of the absorption with its spectrum."""
    error = priors.clutter_shared * scatter.sum(axis=1) / found.pixels.light.sum(axis=1)
    absorption = found.maps.absorption
    error, relative = _limited(error, error.mean(axis=0), absorption, absorption.mean(axis=0))
    return Variance(shared=relative, colour_shared=priors.clutter_colour_share**2 * relative, spectrum=error)


def _in_less_memory(variance: Variance) -> Variance:
    """The budget holds some twenty maps for each wavelength, and none needs more than three digits."""
    return Variance(*(part.astype(np.float32) if getattr(part, "ndim", 0) > 1 else part for part in variance))


def variance_budget(pixels: Pixels, maps: Corrected, posterior: Posterior) -> dict[str, Variance]:
    found = Solved(pixels, maps, posterior)
    causes = CAUSES | {name: partial(_of_scatter, scatter=scatter) for name, scatter in pixels.scatter.items()}
    return dict(zip(causes, pixels.problem.backend.each(lambda cause: _in_less_memory(cause(found)), causes.values())))
