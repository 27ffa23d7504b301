"""The standard deviation of each node's log absorption and log diffusion.

Three parts add up: the noise carried through the fit, the unknown position of edges between nodes, and whatever could
hide where too little light arrives.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.auto.newton import NewtonSystem
from qpat_gpu.tissue.model.forward import Prediction, absorption_share, through_scanner
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.model_error import squared_fall
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.model.region_fit import RegionFit
from qpat_gpu.tissue.specimens import specimen_named

SAMPLES, SAMPLE_ITERATIONS = 3, 8
# The discretisation's error in (absorption, diffusion), as a share of the fluence's fall per node, in an inclusion:
# there, and spread over the whole. Set on random media so that 90% intervals hold about 90% of the truth.
EDGE_SHARE, BULK_SHARE = (0.09, 0.2), (0.07, 0.16)
# The misfit corrects a bias of half the squared relative noise, and the estimate of that noise is itself uncertain.
BIAS_SHARE = 0.2
SMOOTH_SHARE = 0.2
MODEL_SHARE, TEXTURE_SHARE = (0.7, 0.7), (0.12, 0.4)  # in (absorption, diffusion)
UNSEEN_SPREAD = 0.5
PROBE_WIDTH = 2.0  # nodes


class Spread(NamedTuple):
    absorption: Array
    diffusion: Array


def visibility(lattice: Lattice, image: Array, misfit: Misfit) -> Array:
    """Near 1 where the data would reveal a small inclusion of modest contrast, and 0 where only the prior speaks."""
    precision = lattice.blur(((misfit.slope(image) * image) ** 2).sum(axis=0), PROBE_WIDTH, "nearest")
    evidence = precision * lattice.nodes_averaged(PROBE_WIDTH) * (UNSEEN_SPREAD / 3) ** 2
    return evidence / (1 + evidence)


def _total(prediction: Prediction, misfit: Misfit, variances: list[Array], contrast: Array) -> Spread:
    """`contrast` is that of the inclusions which have edges."""
    channel = prediction.channel
    xp, lattice = array_module(contrast), channel.model.lattice
    unseen = (UNSEEN_SPREAD * (1 - visibility(lattice, prediction.image, misfit)) ** 2) ** 2
    fall2 = lattice.blur(squared_fall(channel.model, prediction.fluence), 2.0, "nearest")
    apart = xp.minimum(4 * contrast**2, 1)
    totals = [variance + unseen + edge**2 * fall2 * apart for variance, edge in zip(variances, EDGE_SHARE)]
    return Spread(*(xp.sqrt(through_scanner(channel, total)) for total in totals))


def region_spread(fit: RegionFit, misfit: Misfit, covariance: np.ndarray) -> Spread:
    count, upload = fit.count, array_module(fit.labels).asarray
    parts = np.exp(fit.parameters[:-1]).reshape(2, count) * [[absorption_share(fit.channel)], [1]]
    by_diffusion = np.hstack([*map(np.diag, parts / parts.sum(axis=0)), np.zeros((count, 1))])
    variances = np.diag(covariance)[:count], np.diag(by_diffusion @ covariance @ by_diffusion.T)
    absorption, diffusion, contrast = upload(np.stack([*variances, fit.parameters[:count] - fit.parameters[0]]))
    model = fit.channel.model
    fall2 = (squared_fall(model, fit.prediction.fluence) * (fit.labels > 0)).sum() / model.tissue.sum()
    bias2 = (BIAS_SHARE * (fit.channel.relative_noise**2).mean()) ** 2
    totals = [
        variance[fit.labels] + share**2 * fall2 + bias2 for variance, share in zip((absorption, diffusion), BULK_SHARE)
    ]
    return _total(fit.prediction, misfit, totals, contrast[fit.labels])


def _signs(like: Array, seed: int) -> Array:
    """Scattered values of +1 and -1 from a hash of the index: the same on every backend, with no transfer."""
    xp = array_module(like)
    bits = xp.arange(like.size, dtype=xp.uint32) + np.uint32(seed * 0x9E3779B9 % 2**32)
    for multiplier in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ (bits >> np.uint32(15))) * np.uint32(multiplier)
    return (2.0 * (bits >> np.uint32(31)) - 1).reshape(like.shape)


def _random_force(stencil: Stencil, seed: int) -> Array:
    """A field whose covariance is the stencil."""
    flow = stencil.weights**0.5 * _signs(stencil.weights, seed)
    return stencil.lattice.collect(flow, -flow) + stencil.shunt**0.5 * _signs(stencil.shunt, seed + 1)


def _with_edges(system: NewtonSystem) -> Array:
    """The contrast, faded out far from any edge."""
    model, contrast = system.prediction.channel.model, system.point.contrast
    edges = (abs(model.lattice.differences(contrast)) > 0.3) & model.links
    return contrast * (30 * model.lattice.blur(1.0 * edges.sum(axis=0), 6.0)).clip(SMOOTH_SHARE, 1)


def node_spread(system: NewtonSystem) -> Spread:
    """From a few samples of the Gaussian that approximates the posterior, pooled over neighbouring nodes."""
    prediction = system.prediction
    xp, lattice = array_module(prediction.image), prediction.channel.model.lattice
    share = prediction.absorbed_share
    squares = 0.0
    for seed in range(0, 6 * SAMPLES, 6):
        fields = [_random_force(system.contrast, seed), _random_force(system.departure, seed + 2)]
        force = xp.concatenate([*fields, _signs(system.scalar_rows[:, 0], seed + 4) @ system.scalar_rows])
        force += system.adjoint(system.curvature**0.5 * _signs(system.curvature, seed + 5))
        change = system.point.derivative(system.solve(force, 0.01, SAMPLE_ITERATIONS)[0])
        squares = (
            squares + xp.stack([change.absorption, share * change.absorption + (1 - share) * change.scattering]) ** 2
        )
    return _total(prediction, system.misfit, list(lattice.blur(squares / SAMPLES, 2.0, "nearest")), _with_edges(system))


def _texture(prediction: Prediction) -> float:
    """The typical spread of the log absorption about its commonest value, beyond noise."""
    model, field = prediction.channel.model, prediction.medium.absorption
    xp, values = model.backend.xp, model.lattice.blur(field, 1.0, "nearest")[model.tissue]
    return round(float(MAD_TO_SIGMA * xp.median(abs(values - xp.median(values)))), 6)


def with_common_doubts(spread: Spread, prediction: Prediction, problem: Problem, model_error: float) -> Spread:
    """Adds what no fit can see: the model's error, a stated scattering's, the level of unequal gains, and what the
    scattering's own texture does to both maps."""
    channel, texture = prediction.channel, _texture(prediction)
    common = 0.0
    if channel.needs_anchor:
        common += (
            specimen_named(problem.measurement.specimen).scattering.spread
            if problem.scattering_assumed
            else beliefs.STATED_SCATTERING
        ) ** 2
    if channel.light_modes is not None:
        common += float(((prediction.medium.light[0] * channel.light_modes[0, 0]) ** 2).mean()) / channel.model.lights
    # Uniform regions in a box, which explain sharp images under a stated light down to white noise, bear the model out.
    flawed = texture or channel.point_spread or channel.noise_width or channel.light_modes is not None
    model_error *= bool(flawed or not problem.measurement.geometry.mask.all())
    shares = zip(spread, MODEL_SHARE, TEXTURE_SHARE)
    return Spread(
        *(
            (own**2 + common + (model * model_error) ** 2 + (share * texture) ** 2) ** 0.5
            for own, model, share in shares
        )
    )
