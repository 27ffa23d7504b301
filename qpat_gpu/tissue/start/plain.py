"""What SQH and the fixed point share: the paper's plain scheme, with the light and the scale fixed at the start."""

from __future__ import annotations

from math import prod

from qpat_gpu.backend import Array
from qpat_gpu.light.operator import LightField
from qpat_gpu.tissue.model.forward import FORWARD_RTOL
from qpat_gpu.tissue.model.priors import EXPONENT
from qpat_gpu.tissue.model.problem import Channel, Problem
from qpat_gpu.tissue.start.bulk import Bulk, fit_bulk, is_stated, refit_bulk
from qpat_gpu.tissue.start.first_maps import find_start
from qpat_gpu.tissue.state import Choices, State


def integral(channel: Channel, density: Array) -> float:
    return float((channel.model.volume * density).sum()) * prod(channel.model.lattice.spacing)


def plain_light(
    channel: Channel, background: float, absorption: Array, diffusion: Array, start: Array | None = None
) -> LightField:
    gain = None if channel.light_known else 1 / background
    return LightField(channel.model, absorption, diffusion, FORWARD_RTOL, start, gain, many_solves=True)


def clipped(values: Array, bounds: tuple[float, float] | None) -> Array:
    return values if bounds is None else values.clip(*bounds)


def prior_product(problem: Problem, channel: Channel, bulk: Bulk) -> float:
    """1 / (3 c), the product of absorption and diffusion that the Kubelka-Munk prior expects."""
    ratio = problem.settings.scattering_ratio
    return bulk.absorption * bulk.diffusion(channel) if ratio is None else 1 / (3 * ratio)


def first_state(problem: Problem, stage: str, from_edges: bool) -> State:
    """The start, with the diffusion on the prior unless the user gave a map."""
    bulks = [fit_bulk(channel) for channel in problem.channels]
    if not all(map(is_stated, problem.channels)):
        bulks = list(map(refit_bulk, find_start(problem, bulks, EXPONENT, True), bulks))
    predictions = find_start(problem, bulks, 1.0, from_edges)
    products = [prior_product(problem, channel, bulk) for channel, bulk in zip(problem.channels, bulks)]
    diffusions = [
        clipped(product / p.absorption if c.initial_diffusion is None else c.initial_diffusion, c.diffusion_bounds)
        for c, p, product in zip(problem.channels, predictions, products)
    ]
    choices: Choices = {
        "background_absorption": [bulk.absorption for bulk in bulks],
        "background_diffusion": [bulk.diffusion(channel) for channel, bulk in zip(problem.channels, bulks)],
        "scattering_ratio": [1 / (3 * product) for product in products],
    }
    absorptions, fluences = [p.absorption for p in predictions], [p.fluence for p in predictions]
    return State(absorptions, diffusions, fluences, [bulk.scale for bulk in bulks], stage, choices=choices)
