"""How a scanner lights a body. Lengths are in cm."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.measurement import FULL_WIDTHS
from qpat_gpu.phantoms.bodies.limbs import SKIN_AT
from qpat_gpu.phantoms.shapes import Points

RING_AIMS_AT, BAR_REACHES = 1.05, 2.0
DIVERGENCE = 0.12  # radians


class Lamp(NamedTuple):
    """A band of light, either all round the body or along a limb's skin."""

    all_round: bool
    pattern: Callable[[np.ndarray], np.ndarray]  # its brightness by the angle, or by x
    slits: tuple[tuple[float, float], ...]  # each one's z on the skin, and its slope dz / d(depth)
    slit_height: float  # on the skin, at half the brightness

    @property
    def height(self) -> float:
        return self.slit_height + float(np.ptp([z for z, _ in self.slits]))

    def on_surface(self, points: Points) -> np.ndarray:
        """The energy that enters per area, for diffusion. A limb is lit on its skin alone."""
        x, y, *across = points
        light = self.pattern(np.arctan2(y, x)) if self.all_round else self.pattern(x) * (y < SKIN_AT + 0.3)
        if not across:
            return light
        return light * sum(
            np.exp(-((FULL_WIDTHS * (across[0] - z) / self.slit_height) ** 2) / 2) for z, _ in self.slits
        )

    def rays(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A point on each, near the skin, and its direction. They are in order along the band, which suits a cache."""
        along = np.linspace(-1, 1, 2001) * (np.pi if self.all_round else BAR_REACHES)
        energy = np.cumsum(self.pattern(along))
        places = np.interp((np.arange(count) + 0.5) / count, energy / energy[-1], along)
        middles, slopes = np.transpose(self.slits)[:, rng.integers(len(self.slits), size=count)]
        z = rng.normal(middles, self.slit_height / FULL_WIDTHS)
        if self.all_round:
            x, y, aim = RING_AIMS_AT * np.cos(places), RING_AIMS_AT * np.sin(places), places + np.pi
        else:
            x, y, aim = places, np.full(count, SKIN_AT), np.full(count, np.pi / 2)
        aim = rng.normal(aim, DIVERGENCE)
        directions = np.stack([np.cos(aim), np.sin(aim), rng.normal(slopes, DIVERGENCE)])
        return np.stack([x, y, z]), directions / np.linalg.norm(directions, axis=0)


def uneven_ring(rng: np.random.Generator, heights: tuple[float, float] = (0.7, 1.1)) -> Lamp:
    """Five pairs of fibre bundles, on either side of the slice, which are not equally bright."""
    sizes, phases = rng.uniform(0.05, 0.25, 3) / [1, 1, 2], rng.uniform(0, 2 * np.pi, 3)

    def pattern(angle: np.ndarray) -> np.ndarray:
        return np.exp(sum(size * np.cos(n * angle + phase) for n, size, phase in zip((1, 2, 5), sizes, phases)))

    return Lamp(True, pattern, ((0.0, 0.4), (0.0, -0.4)), rng.uniform(*heights))


def _bar(rng: np.random.Generator, half_length: float) -> Callable[[np.ndarray], np.ndarray]:
    middle = rng.uniform(-0.15, 0.15)
    return lambda x: np.exp(-(((x - middle) / half_length) ** 4))


def oblique_slit(rng: np.random.Generator) -> Lamp:
    """From one side of a handheld probe."""
    return Lamp(False, _bar(rng, 1.55), ((rng.uniform(0, 0.2), -0.4),), rng.uniform(0.75, 1.0))


def two_bars(rng: np.random.Generator) -> Lamp:
    """On either side of a linear probe."""
    z = rng.uniform(0.3, 0.45)
    return Lamp(False, _bar(rng, 1.7), ((z, -0.7), (-z, 0.7)), rng.uniform(0.4, 0.55))
