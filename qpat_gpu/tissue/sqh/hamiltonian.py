"""The minimum of the augmented Hamiltonian at each node, by the paper's tensor search or by the fused kernel.

    H(mu, D) = (quadratic mu + linear) mu + slope D + xi1 / 2 sigma² + gamma |sigma| + xi2 / 2 (D - 1 / (3 c mu))²
               + epsilon ((mu - mu_now)² + (D - D_now)²),        sigma = mu - background

The rows of `terms` are quadratic, linear, slope, mu_now and D_now. Both searches also try the current point.
"""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend import Array, backend_of

# Beyond this the CPU's chunks leave its cache, and the GPU's gain nothing.
CHUNK_BYTES = {"cpu": 2**21, "gpu": 2**29}


class Constants(NamedTuple):
    background: float
    absorption_weight: float
    sparsity_weight: float
    prior_weight: float
    prior_product: float  # 1 / (3 c)
    penalty: float
    lowest_diffusion: float
    highest_diffusion: float


def running_cost(c: Constants, absorption: Array, diffusion: Array) -> Array:
    """The functional's integrand, less the misfit."""
    sigma = absorption - c.background
    sparse = c.absorption_weight / 2 * sigma**2 + c.sparsity_weight * abs(sigma)
    return sparse + c.prior_weight / 2 * (diffusion - c.prior_product / absorption) ** 2


def hamiltonian(c: Constants, terms: Array, absorption: Array, diffusion: Array) -> Array:
    quadratic, linear, slope, absorption_now, diffusion_now = terms
    by_absorption = (quadratic * absorption + linear) * absorption + c.penalty * (absorption - absorption_now) ** 2
    by_diffusion = slope * diffusion + c.penalty * (diffusion - diffusion_now) ** 2
    return by_absorption + by_diffusion + running_cost(c, absorption, diffusion)


def tensor_search(c: Constants, absorptions: Array, diffusions: Array, terms: Array) -> Array:
    """(absorption, diffusion) from the (node, diffusion, absorption) tensor, built in chunks of bounded memory."""
    backend = backend_of(terms)
    xp, count = backend.xp, len(absorptions)
    budget = min(CHUNK_BYTES[backend.name], backend.free_memory() // 8)
    nodes = max(1, budget // (8 * count * len(diffusions)))
    best = xp.empty((2, terms.shape[1]))
    for start in range(0, terms.shape[1], nodes):
        chunk = terms[:, start : start + nodes]
        costs = hamiltonian(c, chunk[:, :, None, None], absorptions, diffusions[:, None])
        winner = costs.reshape(len(costs), -1).argmin(axis=1)
        best[0, start : start + nodes] = absorptions[winner % count]
        best[1, start : start + nodes] = diffusions[winner // count]
    return xp.where(hamiltonian(c, terms, *best) < hamiltonian(c, terms, *terms[3:]), best, terms[3:])


def fused_search(c: Constants, absorptions: Array, terms: Array) -> Array:
    """(absorption, diffusion) in one kernel. H is a parabola in D, so only the absorption needs candidates."""
    backend = backend_of(terms)
    best = backend.xp.empty((2, terms.shape[1]))
    backend.kernels.search(c, absorptions, terms, best)
    return best
