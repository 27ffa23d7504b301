"""Where the intervals come from: one variance of log absorption for each cause.

Only the first is read from the objective's curvature. The others are errors that no fit can see. Their sizes were
tuned so that 90% intervals hold about that often on simulated scans of mice, limbs and gels, and on four discs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.estimate import Variance
from qpat_gpu.tissue.unknown_light.fluence import streaming_factor
from qpat_gpu.tissue.unknown_light.haze import CLIPPED_SHARE
from qpat_gpu.tissue.unknown_light.maps.corrections import Corrected
from qpat_gpu.tissue.unknown_light.maps.echo import echo_left_sd
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.posterior import Posterior
from qpat_gpu.tissue.unknown_light.scene import first_layer_profile

# Most errors are nearly the same at all wavelengths. This share of their variance is not.
COLOUR_SHARE = (priors.DIFFUSION_MODEL_COLOUR_SD / priors.DIFFUSION_MODEL_SD) ** 2
THICK_SLICE_COLOUR_SHARE = 1 / 16  # what lies beside the slice is other tissue, of another colour
EDGES_ONLY_SD = 0.25  # of a vessel's brightness, where only its edges are heard
EDGE_PLACE_SD = 0.25  # pixels, in a sharp image

ECHO_LEVEL_SD = 0.9  # of the echo's size; tuned on simulated limbs with dark skin


class Findings(NamedTuple):
    pixels: Pixels
    maps: Corrected
    posterior: Posterior


def _mostly_grey(variance: Array) -> Variance:
    return Variance(shared=variance, colour_shared=COLOUR_SHARE * variance)


def _noise_variance(found: Findings) -> Array:
    """Of one pixel's log absorption, before it is smoothed."""
    pixels = found.pixels
    additive = 1 / (pixels.precision * found.maps.absorption**2)
    return additive + (pixels.relative_noise**2).mean(axis=1) / pixels.problem.lights


def fitted_light(found: Findings) -> Variance:
    """The light, the scattering, the haze and the other weights are known only so well."""
    pixels = found.pixels
    brightness, colour = pixels.cells.on_pixels(pixels.xp.asarray(found.posterior.variances))
    return Variance(shared=brightness, colour_shared=colour)


def diffusion_model(found: Findings) -> Variance:
    """Diffusion is not photon transport, least of all at the surface and in strong absorbers."""
    pixels = found.pixels
    at_surface = priors.FIRST_LAYER_LOSS_SD * first_layer_profile(pixels.depth, pixels.scattering[:, 0])
    in_absorbers = streaming_factor(found.maps.absorption, pixels.scattering) - 1
    return _mostly_grey(priors.DIFFUSION_MODEL_SD**2 + at_surface**2 + in_absorbers**2)


def thick_slice(found: Findings) -> Variance:
    """A slice also hears what lies beside it. A phantom's rods run on across it, but a body's organs end."""
    losses, may_live = found.pixels.losses, found.pixels.knowledge.specimen.may_live
    sd = priors.THICK_SLICE_SD * max(losses.slice_sd, losses.possible_slice_sd) * (1 if may_live else 1 / 3)
    colour_share = COLOUR_SHARE + THICK_SLICE_COLOUR_SHARE * (1 if losses.hears_bulk else 3)
    return Variance(shared=sd**2, colour_shared=colour_share * sd**2)


def unexplained_signals(found: Findings) -> Variance:
    """An image that leaves some of its signals unexplained is wrong by about half as much."""
    return _mostly_grey((found.pixels.losses.slow_error / 2) ** 2)


def lost_band(found: Findings) -> Variance:
    """Where only edges are heard, whatever is dimmer than blood may be a vessel whose inside was lost."""
    if found.pixels.losses.hears_bulk:
        return Variance()
    log_dimmer = found.pixels.xp.log(priors.WHOLE_BLOOD_ABSORPTION / found.maps.absorption.mean(axis=0)).clip(0, None)
    vessel = _mostly_grey(EDGES_ONLY_SD**2)
    return vessel._replace(shared=vessel.shared + (log_dimmer / 3) ** 2)


def other_program(found: Findings) -> Variance:
    """A program that has clipped or cropped an image has probably filtered it too."""
    pixels = found.pixels
    is_foreign = pixels.problem.measurement.image_losses is None
    is_processed = is_foreign and float((pixels.images == 0).mean()) > CLIPPED_SHARE
    return _mostly_grey(priors.PROCESSED_IMAGE_SD**2 * is_processed)


def laser_jitter(found: Findings) -> Variance:
    """A frame that takes its series' light has pulses of its own. Unless they are logged, they tint it."""
    variance = found.pixels.unlogged_jitter**2
    return Variance(shared=variance, colour_shared=variance)


def skin_echo(found: Findings) -> Variance:
    """The echo is told from blood only by the bump that deoxyhaemoglobin has at 760 nm, so some of it stays unknown."""
    pixels = found.pixels
    if pixels.echo_size is None:
        return Variance()
    left = echo_left_sd(pixels.images - pixels.haze, pixels)
    # The level also loses what was taken for clutter, so it is as doubtful as the echo is large.
    size = ECHO_LEVEL_SD * pixels.echo_size.sum(axis=1) / pixels.light.sum(axis=1)
    return Variance(shared=((left**2 + size**2) / found.maps.absorption**2).clip(0, 1), spectrum=left)


def darkness(found: Findings) -> Variance:
    """Where even a patch of pixels is lost in the noise, the map shows the bulk, and the tissue may be anything."""
    lattice, prior_variance = found.pixels.lattice, priors.DARK_TISSUE_SD**2
    patch_precision = lattice.blur(1 / _noise_variance(found), 2.0, "nearest") * lattice.nodes_averaged(1.0)
    variance = 1 / (patch_precision + 1 / prior_variance)
    return Variance(shared=variance / 2, own=variance / 2, colour_shared=variance / 16, colour_own=variance / 4)


def noise(found: Findings) -> Variance:
    """What the smoothing leaves of it, which is never more than the texture between pixels."""
    variance = 1 / (1 / _noise_variance(found) + 1 / priors.PIXEL_TEXTURE_SD**2)
    return Variance(own=variance, colour_own=variance)


def edges(found: Findings) -> Variance:
    """An edge's place is known only to a part of a pixel, so a pixel beside it may be either tissue."""
    pixels, lattice = found.pixels, found.pixels.lattice
    log_brightness = pixels.xp.log(found.maps.absorption.mean(axis=0))
    squared_steps = lattice.differences(log_brightness) ** 2 * lattice.links(pixels.tissue)
    variance = (EDGE_PLACE_SD * (1 + pixels.point_spread)) ** 2 * lattice.collect(squared_steps, squared_steps)
    return Variance(own=variance, colour_own=COLOUR_SHARE * variance)


def uneven_regions(found: Findings) -> Variance:
    """A region that was stated to be uniform keeps what its pixels say against that."""
    if found.pixels.settings.shape != "labels":
        return Variance()
    return Variance(own=(found.pixels.xp.log(found.maps.unflattened / found.maps.apparent) / 2) ** 2)


CAUSES: dict[str, Callable[[Findings], Variance]] = {
    "the fitted light": fitted_light,
    "the diffusion model": diffusion_model,
    "the slice's thickness": thick_slice,
    "unexplained signals": unexplained_signals,
    "the scanner's lost band": lost_band,
    "another program's processing": other_program,
    "the laser's jitter": laser_jitter,
    "the skin's echo": skin_echo,
    "too little light": darkness,
    "noise": noise,
    "edges between pixels": edges,
    "uneven regions": uneven_regions,
}


def variance_budget(pixels: Pixels, maps: Corrected, posterior: Posterior) -> dict[str, Variance]:
    found = Findings(pixels, maps, posterior)
    return {name: cause(found) for name, cause in CAUSES.items()}
