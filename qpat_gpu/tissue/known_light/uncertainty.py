"""The variances of each node's log absorption and log diffusion, by their cause.

The shares were tuned on random media, so that 90% intervals hold about 90% of the truth. Each pair of values is for
the absorption and for the diffusion.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.assessment import TEST_CONTRAST, visibility
from qpat_gpu.tissue.common.forward import Prediction, absorption_share, through_scanner
from qpat_gpu.tissue.common.misfit import Misfit
from qpat_gpu.tissue.common.model_error import FULL_EDGE, squared_fading
from qpat_gpu.tissue.common.noise import MAD_TO_SD
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.common.region_fit import RegionFit
from qpat_gpu.tissue.estimate import Uncertainty, Variance
from qpat_gpu.tissue.known_light.newton import NewtonSystem

SAMPLES, SAMPLE_RTOL, SAMPLE_ITERATIONS = 3, 0.01, 8
POOLING_WIDTH = 2.0  # nodes
# The discretisation's error as a share of the fluence's fading per node: in an inclusion, and spread over the whole.
INCLUSION_SHARES, BULK_SHARES = (0.09, 0.2), (0.07, 0.16)
SMOOTH_SHARE = 0.2  # of the first, for an inclusion with no edges
EDGE_JUMP, EDGE_REACH, EDGE_GAIN = 0.3, 6.0, 30  # an edge in log absorption counts wholly within about 6 nodes
# The misfit corrects a bias of half the squared relative noise, and the estimate of that noise is itself uncertain.
BIAS_SHARE = 0.2
MODEL_SHARES, TEXTURE_SHARES = (0.7, 0.7), (0.12, 0.4)


class VariancePair(NamedTuple):
    absorption: Array
    diffusion: Array


Causes = dict[str, VariancePair]


def _local_causes(prediction: Prediction, misfit: Misfit, noise: VariancePair, contrast: Array) -> Causes:
    """`noise` is what the fit carries through, and `contrast` is that of the inclusions which have edges."""
    channel = prediction.channel
    xp, lattice = array_module(contrast), channel.model.lattice
    hidden = (TEST_CONTRAST * (1 - visibility(lattice, prediction.image, misfit)) ** 2) ** 2
    fading = lattice.blur(squared_fading(channel.model, prediction.fluence), POOLING_WIDTH, "nearest")
    in_inclusion = xp.minimum((contrast / FULL_EDGE) ** 2, 1)
    causes = {
        "noise": noise,
        "too little light": VariancePair(hidden, hidden),
        "edges between pixels": VariancePair(*(share**2 * fading * in_inclusion for share in INCLUSION_SHARES)),
    }
    return {name: VariancePair(*(through_scanner(channel, part) for part in pair)) for name, pair in causes.items()}


def region_causes(fit: RegionFit, misfit: Misfit, covariance: np.ndarray) -> Causes:
    """From the `covariance` of the regions' parameters."""
    count, model, upload = fit.count, fit.channel.model, array_module(fit.labels).asarray
    # log D = −log(3 (μa + μs′)), so each of the two moves it by its share of that sum.
    parts = np.exp(fit.parameters[:-1]).reshape(2, count) * [[absorption_share(fit.channel)], [1]]
    diffusion_slopes = np.hstack([*map(np.diag, parts / parts.sum(axis=0)), np.zeros((count, 1))])
    by_region = np.diag(covariance)[:count], np.diag(diffusion_slopes @ covariance @ diffusion_slopes.T)
    bias_variance = (BIAS_SHARE * (fit.channel.relative_noise**2).mean()) ** 2
    noise = VariancePair(*(upload(variance.copy())[fit.labels] + bias_variance for variance in by_region))

    contrast = upload(fit.parameters[:count] - fit.parameters[0])[fit.labels]
    in_inclusions = (squared_fading(model, fit.prediction.fluence) * (fit.labels > 0)).sum() / model.tissue.sum()
    from_grid = VariancePair(*(share**2 * in_inclusions for share in BULK_SHARES))
    return _local_causes(fit.prediction, misfit, noise, contrast) | {"the size of the pixels": from_grid}


def _random_signs(like: Array, seed: int) -> Array:
    """Scattered values of +1 and -1 from a hash of the index: the same on every backend, with no transfer."""
    xp = array_module(like)
    bits = xp.arange(like.size, dtype=xp.uint32) + np.uint32(seed * 0x9E3779B9 % 2**32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(multiplier)
    return (2.0 * (bits >> np.uint32(31)) - 1).reshape(like.shape)


def _random_field(stencil: Stencil, seed: int) -> Array:
    """A field whose covariance is the stencil. It uses two seeds."""
    flux = stencil.weights**0.5 * _random_signs(stencil.weights, seed)
    return stencil.lattice.collect(flux, -flux) + stencil.shunt**0.5 * _random_signs(stencil.shunt, seed + 1)


def _posterior_sample(system: NewtonSystem, seed: int) -> Array:
    """H⁻¹ b, where b is random with the covariance H, has the covariance H⁻¹. It uses six seeds."""
    from_globals = _random_signs(system.scalar_rows[:, 0], seed + 4) @ system.scalar_rows
    from_penalty = [_random_field(system.contrast, seed), _random_field(system.departure, seed + 2), from_globals]
    from_data = system.adjoint(system.curvature**0.5 * _random_signs(system.curvature, seed + 5))
    right_side = array_module(from_data).concatenate(from_penalty) + from_data
    return system.solve(right_side, SAMPLE_RTOL, SAMPLE_ITERATIONS)[0]


def node_causes(system: NewtonSystem) -> Causes:
    """From a few samples of the Gaussian that approximates the posterior, pooled over neighbouring nodes."""
    prediction, model = system.prediction, system.prediction.channel.model
    xp, lattice, share = model.backend.xp, model.lattice, prediction.absorbed_share
    squares = 0.0
    for sample in range(SAMPLES):
        change = system.point.derivative(_posterior_sample(system, 6 * sample))
        diffusion_change = share * change.absorption + (1 - share) * change.scattering
        squares = squares + xp.stack([change.absorption, diffusion_change]) ** 2
    noise = VariancePair(*lattice.blur(squares / SAMPLES, POOLING_WIDTH, "nearest"))

    edges = (abs(lattice.differences(system.point.contrast)) > EDGE_JUMP) & model.links
    near_edge = (EDGE_GAIN * lattice.blur(1.0 * edges.sum(axis=0), EDGE_REACH)).clip(SMOOTH_SHARE, 1)
    return _local_causes(prediction, system.misfit, noise, system.point.contrast * near_edge)


def _texture_sd(prediction: Prediction) -> float:
    """The typical spread of the log absorption about its commonest value, beyond noise."""
    model, xp = prediction.channel.model, prediction.channel.model.backend.xp
    values = model.lattice.blur(prediction.medium.absorption, 1.0, "nearest")[model.tissue]
    return round(float(MAD_TO_SD * xp.median(abs(values - xp.median(values)))), 6)


def common_causes(prediction: Prediction, problem: Problem, model_error: float) -> Causes:
    """What no fit can see, and what is the same in all nodes."""
    channel, texture = prediction.channel, _texture_sd(prediction)
    anchor_variance = gain_variance = 0.0
    if channel.needs_anchor:
        usual_sd = specimen_named(problem.measurement.specimen).scattering.sd
        anchor_variance = (usual_sd if problem.stated_bulk.scattering_assumed else priors.stated_scattering_sd) ** 2
    if channel.light_modes is not None:
        log_gains = prediction.medium.light[0] * channel.light_modes[0, 0]
        gain_variance = float((log_gains**2).mean()) / channel.model.lights

    # Uniform regions in a box, which explain sharp images under a stated light down to white noise, bear the model out.
    is_ideal = not (texture or channel.point_spread or channel.noise_width or channel.light_modes is not None)
    if is_ideal and problem.measurement.geometry.mask.all():
        model_error = 0.0
    return {
        "the stated or usual scattering": VariancePair(anchor_variance, anchor_variance),
        "the fitted light": VariancePair(gain_variance, gain_variance),
        "the diffusion model": VariancePair(*((share * model_error) ** 2 for share in MODEL_SHARES)),
        "the scattering's texture": VariancePair(*((share * texture) ** 2 for share in TEXTURE_SHARES)),
    }


def as_uncertainty(by_wavelength: list[Causes], problem: Problem) -> Uncertainty:
    """Each wavelength is fitted on its own, so all of its error counts as colour too. None is taken to average away."""
    xp, budget, diffusion_variance = problem.backend.xp, {}, 0.0
    zeros = xp.zeros(problem.model.lattice.size)
    for name in by_wavelength[0]:
        variance = xp.stack([causes[name].absorption + zeros for causes in by_wavelength])
        budget[name] = Variance(shared=variance, colour_shared=variance)
        diffusion_variance = diffusion_variance + xp.stack([causes[name].diffusion + zeros for causes in by_wavelength])
    return Uncertainty(budget, xp.sqrt(diffusion_variance), tells_shared_from_own=False)
