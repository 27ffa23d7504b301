"""A phantom is a medium and its lights as functions of position, so that it can be sampled on any grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

Points: TypeAlias = Sequence[np.ndarray]
"""One array of coordinates per axis."""
Region: TypeAlias = Callable[[Points], np.ndarray]
Medium: TypeAlias = Callable[[Points], tuple[np.ndarray, np.ndarray]]
"""Points to (absorption, diffusion), behind a wavelength axis if the phantom has wavelengths."""


def ellipsoid(centre: Sequence[float], radii: Sequence[float] | np.ndarray, degrees: float = 0.0) -> Region:
    """An ellipse or an ellipsoid, turned anticlockwise in the x-y plane."""
    cos, sin = float(np.cos(np.radians(degrees))), float(np.sin(np.radians(degrees)))

    def inside(points: Points) -> np.ndarray:
        x, y, *rest = (axis - float(middle) for axis, middle in zip(points, centre))
        turned = (cos * x + sin * y, cos * y - sin * x, *rest)
        # The margin keeps nodes that lie exactly on the outline inside, on every grid.
        return np.less_equal(sum((axis / float(radius)) ** 2 for axis, radius in zip(turned, radii)), 1 + 1e-9)

    return inside


def smooth_field(rng: np.random.Generator, length: float, ndim: int = 2, waves: int = 24) -> Region:
    """A random field of unit variance, which varies over `length`. Its points must lie on a rectangular grid."""
    numbers, phases = rng.normal(0, 1 / length, (waves, ndim)), rng.uniform(0, 2 * np.pi, waves)

    def field(points: Points) -> np.ndarray:
        # A plane wave is a product of one factor for each axis, so their sum is a product of two matrices.
        one_line: Any = (slice(None), *[0] * (ndim - 1))
        axes = [np.moveaxis(coordinates, axis, 0)[one_line] for axis, coordinates in enumerate(points)]
        first, *others = (np.exp(1j * np.outer(k, axis)) for k, axis in zip(numbers.T, axes))
        rest = np.exp(1j * phases)[:, None] * np.sqrt(2 / waves)
        for factor in others:
            rest = (rest[:, :, None] * factor[:, None]).reshape(waves, -1)
        left, right = np.concatenate([first.real, -first.imag]), np.concatenate([rest.real, rest.imag])
        return (left.T.astype(points[0].dtype) @ right.astype(points[0].dtype)).reshape(*map(len, axes))

    return field


def paint(background: Any, regions: Sequence[tuple[Region, Any]], points: Points) -> np.ndarray:
    """The background's value, overlaid with each region's in turn. The values' own axes come first."""
    values = np.empty((*np.shape(background), *points[0].shape))
    values[...] = np.reshape(background, np.shape(background) + (1,) * len(points))
    for region, value in regions:
        values[..., region(points)] = np.asarray(value)[..., None]
    return values


def piecewise(background: Any, regions: Sequence[tuple[Region, Any]]) -> Medium:
    """A medium from (absorption, diffusion) pairs."""

    def medium(points: Points) -> tuple[np.ndarray, np.ndarray]:
        absorption, diffusion = paint(background, regions, points)
        return absorption, diffusion

    return medium


def exponential_lights(points: Points) -> np.ndarray:
    """The paper's lights, eˣ and eʸ, and eᶻ in a volume."""
    return np.exp(np.stack(points))


@dataclass(frozen=True)
class Phantom:
    """A box from -half_sides to +half_sides. `known` holds the keys of `Measurement` that its owner would know."""

    medium: Medium
    known: dict[str, Any]
    half_sides: tuple[float, ...] = (1.0, 1.0)
    lights: Callable[[Points], np.ndarray] = exponential_lights
    tissue: Region | None = None
    face_mean: str = "harmonic"
    cells: int = 100
    noise: float = 0.05
    additive_noise: float = 0.0
    blur: float = 0.0
    """The scanner's point spread in nodes. It blurs the images and the truth alike."""
    extras: dict[str, Region] = field(default_factory=dict)
    """Further true maps, such as the oxygen saturation."""
