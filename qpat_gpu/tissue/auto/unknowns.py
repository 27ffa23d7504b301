"""The unknowns of the node-by-node fit, as one vector: the contrast, the departure, then four scalars, then
the weights of the light's modes if it has any.

    log absorption = bulk absorption + contrast
    log scattering = bulk scattering + exponent × contrast + departure × sqrt(contrast² + FLOOR²)

An exponent of 1 is the Kubelka-Munk prior and 0 is constant scattering. The departure is measured against the
contrast, so an inclusion whose scattering is off the prior still has a flat departure, and its two edges coincide.
"""

from __future__ import annotations

from functools import cached_property
from math import prod

from qpat_gpu.backend import Array, array_module
from qpat_gpu.tissue.model.forward import Medium
from qpat_gpu.tissue.model.problem import Channel

FLOOR = 0.15
SCALARS = 4
"""The bulk's log absorption and log scattering, the log scale, and the exponent."""
BULK_WIDTH = 0.05


def _commonest(values: Array, weight: Array, guess: Array) -> Array:
    for _ in range(4):
        near = weight / (BULK_WIDTH**2 + (values - guess) ** 2) ** 2
        guess = (near * values).sum() / near.sum()
    return guess


class Unknowns:
    """`light` is the shape of the light modes' weights. `few` holds them behind the `scalars`."""

    def __init__(self, vector: Array, light: tuple[int, int] = (0, 1)) -> None:
        self._xp, nodes = array_module(vector), (len(vector) - SCALARS - prod(light)) // 2
        self.vector, self._light = vector, light
        self.contrast, self.departure, self.few = vector[:nodes], vector[nodes : 2 * nodes], vector[2 * nodes :]
        self.scalars, self.light = self.few[:SCALARS], self.few[SCALARS:].reshape(light) if light[0] else 0.0

    def like(self, vector: Array) -> Unknowns:
        return Unknowns(vector, self._light)

    @classmethod
    def from_medium(cls, medium: Medium, exponent: Array | float, channel: Channel, tied: bool = False) -> Unknowns:
        """Describe `medium` about its commonest values. If `tied`, the scattering follows the prior exactly."""
        xp, tissue = channel.model.backend.xp, channel.model.tissue
        sample = xp.flatnonzero(tissue)
        sample = sample[:: 1 + len(sample) // 5000]
        absorption = _commonest(medium.absorption[sample], 1.0, xp.median(medium.absorption[sample]))
        contrast = (medium.absorption - absorption) * tissue
        rest = medium.scattering - exponent * contrast
        scattering = _commonest(rest[sample], 1 / (BULK_WIDTH**2 + contrast[sample] ** 2), xp.median(rest[sample]))
        departure = (rest - scattering) * tissue * (not tied) / xp.sqrt(contrast**2 + FLOOR**2)
        scalars = xp.stack([absorption, scattering, 0 * absorption + medium.scale, 0 * absorption + exponent])
        light = (xp.zeros(channel.light_shape) + medium.light).reshape(-1)
        return cls(xp.concatenate([contrast, departure, scalars, light]), channel.light_shape)

    @property
    def exponent(self) -> Array:
        return self.scalars[3]

    @cached_property
    def leverage(self) -> Array:
        """The change in log scattering per unit of departure."""
        return self._xp.sqrt(self.contrast**2 + FLOOR**2)

    @cached_property
    def _following(self) -> Array:
        return self.exponent + self.departure * self.contrast / self.leverage

    def overall_exponent(self) -> float:
        """The power that the scattering follows best. A departure can stand in for part of `exponent`."""
        following = (self.contrast * self.departure * self.leverage).sum() / ((self.contrast**2).sum() + 1)
        return float(self.exponent + following)

    def medium(self) -> Medium:
        scattering = self.scalars[1] + self.exponent * self.contrast + self.departure * self.leverage
        return Medium(self.scalars[0] + self.contrast, scattering, self.scalars[2], self.light)

    def derivative(self, vector: Array) -> Medium:
        change = self.like(vector)
        scattering = self._following * change.contrast + self.leverage * change.departure
        scattering += change.scalars[1] + change.exponent * self.contrast
        return Medium(change.scalars[0] + change.contrast, scattering, change.scalars[2], change.light)

    def adjoint(self, by: Medium) -> Array:
        scalars = [by.absorption.sum(), by.scattering.sum(), by.scale, (by.scattering * self.contrast).sum()]
        fields = [by.absorption + self._following * by.scattering, self.leverage * by.scattering]
        return self._xp.concatenate(
            [*fields, self._xp.stack(scalars), *([by.light.reshape(-1)] if self._light[0] else [])]
        )

    def moved(self, vector: Array) -> Unknowns:
        """These unknowns after a Newton step, whose largest entries are tamed node by node."""
        xp, step = self._xp, self.like(vector)
        # A step that asks for many times more absorption means that multiple, not its exponential.
        contrast = xp.clip(step.contrast, -1.5, 0.5) + xp.log1p(xp.maximum(step.contrast - 0.5, 0))
        departure = xp.clip(step.departure * self.leverage, -1, 1) / self.leverage
        return self.like(self.vector + xp.concatenate([contrast, departure, step.few]))
