"""How well the fit knows its weights, by Laplace's approximation: their covariance is the inverse Hessian H⁻¹.

The "level" is the mean log absorption of the visible tissue. With g its gradient by the weights, its variance is
gᵀ H⁻¹ g. The weights change it most cheaply along v = H⁻¹ g, and a term's share in knowing it is vᵀ H_term v / vᵀ H v.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.optimiser import Optimiser
from qpat_gpu.tissue.unknown_light.terms import Term

LEAST_SHARE = 0.01  # keeps evidence that says nothing from seeming to disagree


class Posterior(NamedTuple):
    """On the host."""

    level_sd: float
    level_shares: dict[str, float]  # by the kind of evidence
    disagreement: float  # between those kinds, in standard deviations
    variances: np.ndarray  # (2, cells), of log absorption: in brightness, and along the colour of saturation


def gain_without(optimiser: Optimiser, term: Term) -> float:
    """By how much the other terms would fall if this one were dropped: gᵀ H_others⁻¹ g / 2, with g its gradient."""
    hessians, gradients = to_host(optimiser.curvature.hessians), to_host(optimiser.curvature.gradients)
    own = optimiser.terms.index(term)
    return float(gradients[own] @ np.linalg.solve(hessians.sum(axis=0) - hessians[own], gradients[own]) / 2)


def _saturation_colour(wavelengths: np.ndarray) -> np.ndarray:
    """The unit vector over the images along which blood of 67% changes colour with its saturation."""
    oxy, deoxy = (np.nan_to_num(built_in_spectrum(name).at(wavelengths), nan=1) for name in HAEMOGLOBINS)
    log_change = (oxy - deoxy) / (2 * oxy + deoxy)
    colour = log_change - log_change.mean()
    return colour / (np.linalg.norm(colour) + TINY)


def laplace_posterior(optimiser: Optimiser) -> Posterior:
    scene, xp = optimiser.scene, optimiser.scene.xp
    hessians, gradients = to_host(optimiser.curvature.hessians), to_host(optimiser.curvature.gradients)
    absorption_changes = optimiser.curvature.absorption_changes
    brightness_changes = absorption_changes.mean(axis=1)
    colour_changes = xp.asarray(_saturation_colour(scene.scan.wavelengths)) @ absorption_changes

    counted = scene.below_skin * (scene.visible + 1e-6)
    level_gradient = to_host(brightness_changes @ counted / counted.sum())
    covariance_root = np.linalg.inv(np.linalg.cholesky(hessians.sum(axis=0)))
    cheapest_way = covariance_root.T @ (covariance_root @ level_gradient)
    level_variance = float(level_gradient @ cheapest_way) + TINY

    # Evidence that agrees with the rest has a slope along that way in proportion to its share.
    kinds = np.array([term.evidence for term in optimiser.terms])
    slopes = gradients @ cheapest_way
    shares, chi_square = {}, 0.0
    for kind in dict.fromkeys(kinds.tolist()):
        shares[kind] = float(cheapest_way @ hessians[kinds == kind].sum(axis=0) @ cheapest_way) / level_variance
        excess_slope = slopes[kinds == kind].sum() - shares[kind] * slopes.sum()
        chi_square += excess_slope**2 / ((shares[kind] + LEAST_SHARE) * level_variance)
    disagreement = float(np.sqrt(chi_square / 2))
    widening = float(np.clip(disagreement, 1, priors.most_widening))

    root = xp.asarray(covariance_root)
    variances = xp.stack([((root @ changes) ** 2).sum(axis=0) for changes in (brightness_changes, colour_changes)])
    return Posterior((widening * level_variance) ** 0.5, shares, disagreement, widening * to_host(variances))
