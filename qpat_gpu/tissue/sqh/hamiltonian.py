"""The minimum of the augmented Hamiltonian at each node, by the paper's tensor search or by the fused kernel.

    H(μ, D) = (quadratic μ + linear) μ + slope D + cost(μ, D) + ε ((μ − μ_now)² + (D − D_now)²)

The rows of `terms` are quadratic, linear, slope, μ_now and D_now. Both searches also try the current point. The tensor
search takes any cost. The fused kernel has the paper's compiled in, and a test holds the two together.
"""

from __future__ import annotations

from dataclasses import astuple

from qpat_gpu.backend import Array, backend_of
from qpat_gpu.tissue.sqh.costs import Cost, PaperCost

# Beyond this the CPU's chunks leave its cache, and the GPU's gain nothing.
CHUNK_BYTES = {"cpu": 2**21, "gpu": 2**29}


def _without_cost(penalty: float, terms: Array, absorption: Array, diffusion: Array) -> Array:
    quadratic, linear, slope, absorption_now, diffusion_now = terms
    by_absorption = (quadratic * absorption + linear) * absorption + penalty * (absorption - absorption_now) ** 2
    return by_absorption + (slope * diffusion + penalty * (diffusion - diffusion_now) ** 2)


def hamiltonian(cost: Cost, penalty: float, terms: Array, absorption: Array, diffusion: Array) -> Array:
    return _without_cost(penalty, terms, absorption, diffusion) + cost(absorption, diffusion)


def tensor_search(cost: Cost, penalty: float, absorptions: Array, diffusions: Array, terms: Array) -> Array:
    """(absorption, diffusion) from the (node, diffusion, absorption) tensor, built in chunks of bounded memory."""
    backend = backend_of(terms)
    xp, count = backend.xp, len(absorptions)
    budget = min(CHUNK_BYTES[backend.name], backend.free_memory() // 8)
    nodes = max(1, budget // (8 * count * len(diffusions)))
    costs, best = cost(absorptions[None], diffusions[:, None]), xp.empty((2, terms.shape[1]))
    for start in range(0, terms.shape[1], nodes):
        tensor = _without_cost(penalty, terms[:, start : start + nodes, None, None], absorptions, diffusions[:, None])
        tensor += costs
        winner = tensor.reshape(len(tensor), -1).argmin(axis=1)
        best[0, start : start + nodes] = absorptions[winner % count]
        best[1, start : start + nodes] = diffusions[winner // count]
    is_lower = hamiltonian(cost, penalty, terms, *best) < hamiltonian(cost, penalty, terms, *terms[3:])
    return xp.where(is_lower, best, terms[3:])


def fused_search(
    cost: PaperCost, penalty: float, absorptions: Array, diffusion_bounds: tuple[float, float], terms: Array
) -> Array:
    """(absorption, diffusion) in one kernel. H is a parabola in D, so only the absorption needs candidates."""
    backend = backend_of(terms)
    best = backend.xp.empty((2, terms.shape[1]))
    backend.kernels.search((*astuple(cost), penalty, *diffusion_bounds), absorptions, terms, best)
    return best
