"""The image that a medium predicts, with its derivative and adjoint, in logarithmic unknowns."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import log
from typing import NamedTuple

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.operator import LightField
from qpat_gpu.tissue.model.problem import Channel

FORWARD_RTOL = 1e-8
# Keeps a wild trial step from overflowing; no tissue comes near it.
LOG_LIMIT = 14.0
BLOCK = 2**16  # nodes at a time, in double precision


class Medium(NamedTuple):
    """The logarithms of the absorption, the reduced scattering and the image's scale; or a change in them.

    `light` holds the weights of the channel's light modes, if it has any.
    """

    absorption: Array
    scattering: Array
    scale: Array
    light: Array = 0.0


def absorption_share(channel: Channel) -> float:
    """f in D = 1 / (3 (f mu + scattering)). It is 1, unless the given background leaves no room for scattering."""
    absorption, diffusion = channel.absorption, channel.diffusion
    return 0.0 if absorption and diffusion and 3 * absorption * diffusion > 0.5 else 1.0


def diffusion_of(channel: Channel, absorption: Array, scattering: Array) -> Array:
    return 1 / (3 * (absorption_share(channel) * absorption + scattering))


def log_scattering_of(channel: Channel, absorption: Array, diffusion: Array) -> Array:
    xp, total = channel.model.backend.xp, 1 / (3 * diffusion)
    return xp.log(xp.maximum(total - absorption_share(channel) * absorption, 1e-3 * total))


def within_bounds(channel: Channel, medium: Medium) -> Medium:
    xp = array_module(medium.absorption)
    low, high = map(log, channel.absorption_bounds) if channel.absorption_bounds else (-LOG_LIMIT, LOG_LIMIT)
    absorption = xp.clip(medium.absorption, low, high)
    scattering = xp.clip(medium.scattering, -LOG_LIMIT, LOG_LIMIT)
    if channel.diffusion_bounds:
        most, least = (log_scattering_of(channel, xp.exp(absorption), bound) for bound in channel.diffusion_bounds)
        scattering = xp.clip(scattering, least, most)
    return Medium(absorption, scattering, *medium[2:])


def through_scanner(channel: Channel, field: Array) -> Array:
    """`field` blurred by the scanner's point spread. The blur is its own transpose."""
    return channel.model.lattice.blur(field, channel.point_spread, "reflect") if channel.point_spread else field


class Prediction:
    """image = scale × mu × fluence, seen through the scanner, for one medium.

    A strong absorber takes its light within a node or two, where the plain stencil is off by several percent. In one
    dimension the stencil is exact for D x / tanh x and mu sinh 2x / 2x, with its solution multiplied by cosh x, where
    x is half a cell in decay lengths. The leading terms of these three factors, averaged over directions, are applied.
    """

    def __init__(self, channel: Channel, medium: Medium, start: Array | None = None) -> None:
        model, xp, lattice = channel.model, channel.model.backend.xp, channel.model.lattice
        self.channel, self.medium = channel, medium
        self.absorption = xp.exp(medium.absorption)
        self.diffusion = diffusion_of(channel, self.absorption, xp.exp(medium.scattering))
        cell2 = sum(h**2 for h in lattice.spacing) / lattice.ndim * 3 / (lattice.ndim + 2)
        x2 = cell2 / 4 * self.absorption / self.diffusion
        self._x2 = x2 / (1 + x2)
        self._cosh = 1 + self._x2 / 2
        self._moves_surface = model.dirichlet
        gain = 1 / (self._cosh if channel.light_known else self._cosh * self.absorption)
        gain, brightness = gain[model.surface] if model.dirichlet else None, xp.exp(medium.scale)
        if channel.light_modes is not None:
            overall, shape = self._light_change(medium.light)
            gain, brightness = xp.exp(shape) * (1.0 if gain is None else gain), brightness * xp.exp(overall)
        self.light = LightField(
            model,
            self.absorption * (1 + 2 * self._x2 / 3),
            self.diffusion * (1 + self._x2 / 3),
            FORWARD_RTOL,
            None if start is None else start / self._cosh,
            gain,
            many_solves=True,
            edge_width=channel.edge_width,
        )
        self._brightness = brightness * self.absorption * self._cosh
        self.sharp_image = self._brightness * self.light.fluence
        self.image = through_scanner(channel, self.sharp_image)

    def _light_change(self, weights: Array) -> tuple[Array, Array]:
        """The log of each image's gain, and of its light on the surface."""
        modes = self.channel.light_modes
        assert modes is not None
        weights = (array_module(modes).zeros(self.channel.light_shape) + weights).T
        return weights[:, :1] * modes[0, 0], weights[:, 1:] @ modes[1:]

    @property
    def fluence(self) -> Array:
        return self._cosh * self.light.fluence

    @property
    def absorbed_share(self) -> Array:
        """The absorption's part of 1 / (3 D) at each node; the scattering has the rest."""
        return 3 * absorption_share(self.channel) * self.absorption * self.diffusion

    @cached_property
    def _slopes(self) -> Array:
        """Of the stencil's absorption and diffusion, and of log cosh x, by log absorption and log scattering."""
        xp, x2 = array_module(self._x2), self._x2
        share = self.absorbed_share
        log_mu, log_d = xp.stack([xp.ones_like(share), xp.zeros_like(share)]), xp.stack([-share, share - 1])
        by_x2 = x2 * (1 - x2) * (log_mu - log_d)
        return xp.stack(
            [
                self.light.absorption * log_mu + self.absorption * 2 / 3 * by_x2,
                self.light.diffusion * log_d + self.diffusion / 3 * by_x2,
                by_x2 / (2 * self._cosh),
            ]
        )

    def product_rtol(self, curvature: Array) -> float:
        """A tolerance for `derivative` and `adjoint` that keeps them accurate in the darkest nodes that count."""
        xp = array_module(curvature)
        fluence = self.light.fluence
        counts = curvature * self.image**2 > 1
        return min(max(1e-2 * float(xp.where(counts, fluence, fluence.max()).min() / fluence.max()), 1e-8), 1e-3)

    def derivative(self, change: Medium, rtol: float) -> Array:
        surface = self.channel.model.surface
        mu, d, cosh = self._slopes[:, 0] * change.absorption + self._slopes[:, 1] * change.scattering
        gain = None
        if self._moves_surface:
            gain = -cosh[surface] if self.channel.light_known else -cosh[surface] - change.absorption[surface]
        direct = cosh + change.absorption + change.scale
        if self.channel.light_modes is not None:
            overall, shape = self._light_change(change.light)
            gain, direct = shape if gain is None else gain + shape, direct + overall
        out = self.light.derivative(mu, d, gain, rtol)
        out *= self._brightness
        out += self.sharp_image * direct
        return through_scanner(self.channel, out)

    def light_columns(self, rtol: float) -> Iterator[Array]:
        """The image's derivative by each light mode. A light moves only its own image, so one solve serves them all."""
        if self.channel.light_modes is not None:
            nothing = 0 * self.absorption
            yield self.image * self.channel.light_modes[0, 0]
            for mode in self.channel.light_modes[1:]:
                yield through_scanner(
                    self.channel, self._brightness * self.light.derivative(nothing, nothing, mode, rtol)
                )

    def adjoint(self, weight: Array, rtol: float) -> Medium:
        surface, slopes = self.channel.model.surface, self._slopes
        weight = through_scanner(self.channel, weight)
        modes, light = self.channel.light_modes, 0.0
        mu, d, gains = self.light.adjoint(weight * self._brightness, rtol, self._moves_surface or modes is not None)
        by_light = weight * self.sharp_image
        local = by_light.sum(axis=0)
        scale, cosh = local.sum(), local.copy()
        if modes is not None:
            light = array_module(modes).concatenate([by_light.sum(axis=1)[None] * modes[0, 0], modes[1:] @ gains.T])
        if self._moves_surface:
            gain = gains.sum(axis=0)
            cosh[surface] -= gain
            if not self.channel.light_known:
                local[surface] -= gain
        absorption, scattering = slopes[0] * mu + slopes[1] * d + slopes[2] * cosh
        return Medium(absorption + local, scattering, scale, light)


def normal_matrix(prediction: Prediction, root: Array, columns: Array, rtol: float) -> Array:
    """JᵀJ, for the `columns` (count, lights, nodes) and then the light modes. `root` weights the latter."""
    xp, (modes, lights) = array_module(root), prediction.channel.light_shape
    by_modes = xp.empty((modes, *root.shape), xp.float32)
    for mode, column in enumerate(prediction.light_columns(rtol)):
        by_modes[mode] = root * column
    count = len(columns)
    matrix = xp.zeros((count + modes * lights,) * 2)
    for light, low in product(range(lights), range(0, root.shape[1], BLOCK)):
        block = xp.concatenate([part[:, light, low : low + BLOCK] for part in (columns, by_modes)]).astype(xp.float64)
        own = xp.concatenate([xp.arange(count), count + light + lights * xp.arange(modes)])
        matrix[own[:, None], own] += block @ block.T
    return matrix
