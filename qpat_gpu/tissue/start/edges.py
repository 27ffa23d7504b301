"""A start from the image's edges. The fluence is continuous, so a jump in the log image is a jump in log absorption."""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend import Array, array_module
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue.model.misfit import DARKEST
from qpat_gpu.tissue.model.problem import Channel

SIGNIFICANCE = 3.5  # standard deviations
SMALLEST_JUMP = 0.12  # in the logarithm; below it, the fluence's own error could pass for an edge
# An edge holds its two sides apart less firmly than a flat face holds them together, so a contour's jumps average.
EDGE_WEIGHT = 0.25
POISSON_RTOL = 1e-5


class Jumps(NamedTuple):
    """The differences of log(image / fluence) across faces, averaged over the lights, and their inverse variance."""

    size: Array
    precision: Array


def _log_ratio(channel: Channel, fluence: Array) -> tuple[Array, Array]:
    """log(image / fluence) and its variance, per light."""
    xp = array_module(fluence)
    floor = xp.maximum(channel.additive_noise, DARKEST * channel.data.max())
    signal = xp.maximum(channel.data, floor)
    # Correlated noise differs less between neighbours.
    variance = (channel.relative_noise**2 + (floor / signal) ** 2) / (1 + channel.noise_width**2) + 1e-4
    return xp.log(signal / xp.maximum(fluence, 1e-30)), xp.where(channel.valid & (signal > floor), variance, 1e6)


def measure_jumps(channel: Channel, fluence: Array) -> Jumps:
    lattice = channel.model.lattice
    weighted = precision = 0.0
    for ratio, variance in zip(*_log_ratio(channel, fluence)):
        weight = 1 / (variance + lattice.ahead(variance))
        weighted, precision = weighted + weight * lattice.differences(ratio), precision + weight
    return Jumps(weighted / precision * channel.model.links, precision * channel.model.links)


def without_ramps(lattice: Lattice, jumps: Array, point_spread: float = 0.0) -> Array:
    """Each jump less the median of five in a row. What is left is a step, not a fading that the fluence missed."""
    xp, reach = array_module(jumps), 1 + round(2 * point_spread)
    steps = xp.empty_like(jumps)
    for axis, stride in enumerate(lattice.strides):
        a, b, c, d = (xp.roll(jumps[axis], shift * reach * stride) for shift in (-2, -1, 1, 2))
        low, high = xp.maximum(xp.minimum(a, b), xp.minimum(c, d)), xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
        steps[axis] = jumps[axis] - xp.clip(jumps[axis], xp.minimum(low, high), xp.maximum(low, high))
    return steps


def _in_shadow(lattice: Lattice, jumps: Array) -> Array:
    """The faces just behind a far larger jump the other way: there the light fades, not the absorption."""
    xp = array_module(jumps)
    shadowed = xp.zeros(jumps.shape, bool)
    for axis, stride in enumerate(lattice.strides):
        own = jumps[axis]
        falls, rises, opposite = own < 0, own > 0, -2 * own
        for distance in (1, 2, 3):
            # The bright side of a rise lies ahead of it, and of a drop behind it.
            shadowed[axis] |= falls & (xp.roll(own, distance * stride) > opposite)
            shadowed[axis] |= rises & (xp.roll(own, -distance * stride) < opposite)
    return shadowed


def find_edges(lattice: Lattice, jumps: list[Jumps], point_spread: float) -> Array:
    """Which faces are edges, from all wavelengths together."""
    xp = array_module(jumps[0].size)
    evidence = 0.0
    for size, precision in jumps:
        step = xp.minimum(xp.abs(size), 2 * xp.abs(without_ramps(lattice, size, point_spread)))
        step *= ~_in_shadow(lattice, size)
        evidence = evidence + step**2 * precision / (1 + precision * (SMALLEST_JUMP / SIGNIFICANCE) ** 2)
    return evidence > SIGNIFICANCE**2 + 2 * (len(jumps) - 1)


class EdgeIntegrator:
    """Builds maps that jump across `edges` and are flat elsewhere, by a weighted Poisson solve."""

    def __init__(self, channel: Channel, edges: Array) -> None:
        model = channel.model
        xp, self._edges, self._lattice = model.backend.xp, edges, model.lattice
        self._weights = xp.where(edges, EDGE_WEIGHT, 1.0) * model.links
        # The surface sets the level, too weakly to bend the map.
        self._anchor = xp.zeros(model.lattice.size)
        self._anchor[model.surface] = 0.003 / max(model.lattice.shape)
        self._solver = LinearSolver(Stencil(model.lattice, self._weights, self._anchor), model.optics.solver, True)

    def log_contrast(self, jumps: Jumps) -> Array:
        """The logarithm of the absorption over its mean on the surface."""
        flow = self._weights * self._edges * jumps.size
        return self._solver.solve(self._lattice.collect(-flow, flow)[None], POISSON_RTOL)[0]
