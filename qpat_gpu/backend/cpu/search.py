"""The fused search for the Hamiltonian's minimum on the CPU."""

from __future__ import annotations

from functools import partial

import numpy as np

from qpat_gpu.backend.base import Array
from qpat_gpu.backend.cpu.jit import Kernel, Part, inlined, share

BLOCK = 256


@inlined
def _lowest(
    mu: float, prior: float, quadratic: float, linear: float, slope: float, mu_now: float, d_now: float, c: Array
) -> tuple[float, float]:
    """The Hamiltonian at absorption `mu` with the best diffusion, and that diffusion."""
    background, xi1, gamma, xi2, _, epsilon, d_low, d_high = c
    sigma = mu - background
    d = min(max((xi2 * prior - slope + 2 * epsilon * d_now) * (1 / (xi2 + 2 * epsilon)), d_low), d_high)
    cost = (quadratic * mu + linear) * mu + 0.5 * xi1 * sigma * sigma + gamma * abs(sigma) + slope * d
    return cost + 0.5 * xi2 * (d - prior) ** 2 + epsilon * ((d - d_now) ** 2 + (mu - mu_now) ** 2), d


@partial(Kernel, allocates=True)
def _search(part: Part, constants: Array, candidates: Array, terms: Array, out: Array) -> None:
    for block in share(-(-terms.shape[1] // BLOCK), part):
        c = constants
        low = block * BLOCK
        high = low + BLOCK
        quadratic, linear, slope = terms[0, low:high], terms[1, low:high], terms[2, low:high]
        mu_now, d_now = terms[3, low:high], terms[4, low:high]
        best_mu, best_d = out[0, low:high], out[1, low:high]
        best = np.empty(len(best_mu))
        for k in range(len(best)):
            mu = best_mu[k] = mu_now[k]
            best[k] = _lowest(mu, c[4] / mu, quadratic[k], linear[k], slope[k], mu, d_now[k], c)[0]
        # Nodes run innermost, so that each vector lane holds one node and no reduction crosses lanes.
        for index in range(len(candidates)):
            mu = candidates[index]
            prior = c[4] / mu
            for k in range(len(best)):
                cost = _lowest(mu, prior, quadratic[k], linear[k], slope[k], mu_now[k], d_now[k], c)[0]
                old_cost, old_mu = best[k], best_mu[k]
                best_mu[k] = mu if cost < old_cost else old_mu
                best[k] = cost if cost < old_cost else old_cost
        for k in range(len(best)):
            mu = best_mu[k]
            best_d[k] = _lowest(mu, c[4] / mu, quadratic[k], linear[k], slope[k], mu_now[k], d_now[k], c)[1]


def search(constants: tuple[float, ...], candidates: Array, terms: Array, out: Array) -> None:
    """out = (absorption, diffusion) that minimise the Hamiltonian at each node; see `tissue.sqh.hamiltonian`."""
    _search[out.size * len(candidates) // 8](tuple(map(float, constants)), candidates, terms, out)
