"""The image that a medium predicts, with its derivative and adjoint, in logarithmic unknowns."""

from __future__ import annotations

from functools import cached_property
from math import log
from typing import NamedTuple

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.operator import LightField
from qpat_gpu.tissue.model.problem import Channel

FORWARD_RTOL = 1e-8
# Keeps a wild trial step from overflowing; no tissue comes near it.
LOG_LIMIT = 14.0


class Medium(NamedTuple):
    """The logarithms of the absorption, the reduced scattering and the image's scale; or a change in them."""

    absorption: Array
    scattering: Array
    scale: Array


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
    return Medium(absorption, scattering, medium.scale)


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
        self.light = LightField(
            model,
            self.absorption * (1 + 2 * self._x2 / 3),
            self.diffusion * (1 + self._x2 / 3),
            FORWARD_RTOL,
            None if start is None else start / self._cosh,
            gain[model.surface] if model.dirichlet else None,
            many_solves=True,
            edge_width=channel.edge_width,
        )
        self._brightness = xp.exp(medium.scale) * self.absorption * self._cosh
        self.sharp_image = self._brightness * self.light.fluence
        self.image = through_scanner(channel, self.sharp_image)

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
        out = self.light.derivative(mu, d, gain, rtol)
        out *= self._brightness
        out += self.sharp_image * (cosh + change.absorption + change.scale)
        return through_scanner(self.channel, out)

    def adjoint(self, weight: Array, rtol: float) -> Medium:
        surface, slopes = self.channel.model.surface, self._slopes
        weight = through_scanner(self.channel, weight)
        mu, d, gain = self.light.adjoint(weight * self._brightness, rtol, with_gain=self._moves_surface)
        local = (weight * self.sharp_image).sum(axis=0)
        scale, cosh = local.sum(), local.copy()
        if gain is not None:
            cosh[surface] -= gain
            if not self.channel.light_known:
                local[surface] -= gain
        absorption, scattering = slopes[0] * mu + slopes[1] * d + slopes[2] * cosh
        return Medium(absorption + local, scattering, scale)
