"""Seeded random media of several kinds, on which methods are developed and scored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qpat_gpu.phantoms.shapes import Phantom, Points, Region, ellipsoid, piecewise

ABSORPTION, DIFFUSION = 0.15, 0.03
BACKGROUND = (ABSORPTION, DIFFUSION)
KNOWN = {"background_absorption": ABSORPTION, "background_diffusion": DIFFUSION}
Generator = np.random.Generator


def scatter_ellipsoids(
    rng: Generator, count: int, reach: Sequence[float], radii: tuple[float, float], round_ones: bool = False
) -> list[Region]:
    """`count` shapes that do not touch, within the ellipsoid of semi-axes `reach`."""
    placed: list[tuple[np.ndarray, np.ndarray]] = []
    failures = 0
    while len(placed) < count:
        size = np.broadcast_to(rng.uniform(*radii, 1 if round_ones else len(reach)), len(reach))
        room = np.asarray(reach) - size.max()
        centre = rng.uniform(-room, room)
        gaps = [np.linalg.norm(centre - other) / (size.max() + extent.max()) for other, extent in placed]
        if np.linalg.norm(centre / room) <= 1 and min(gaps, default=2) > 1.15:
            placed.append((centre, size))
        elif (failures := failures + 1) % 500 == 0:
            placed.clear()
    return [ellipsoid(centre.tolist(), size.tolist(), rng.uniform(0, 180)) for centre, size in placed]


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def homogeneous(rng: Generator) -> Phantom:
    """No structure at all, under 10% noise."""
    return Phantom(piecewise(BACKGROUND, []), KNOWN, noise=0.1)


def sharp(rng: Generator) -> Phantom:
    """Five ellipses, brighter or darker, whose diffusion is up to twice off the Kubelka-Munk prior."""
    regions = []
    for shape in scatter_ellipsoids(rng, 5, (0.92, 0.92), (0.08, 0.22)):
        contrast = rng.uniform(0.3, 0.5) if rng.random() < 0.4 else rng.uniform(2, 6.5)
        regions.append((shape, (ABSORPTION * contrast, DIFFUSION / contrast * _log_uniform(rng, 0.5, 2))))
    return Phantom(piecewise(BACKGROUND, regions), KNOWN)


def blurred(rng: Generator) -> Phantom:
    """The sharp kind through a scanner that blurs over one node, with mixed noise."""
    return replace(sharp(rng), blur=1.0, noise=0.03, additive_noise=0.002)


def smooth(rng: Generator) -> Phantom:
    """Gaussian bumps with no edges, whose diffusion follows a random power of the absorption."""
    bumps = [(rng.uniform(-0.55, 0.55, 2), rng.uniform(0.1, 0.22), rng.uniform(1, 3.5)) for _ in range(4)]
    power = rng.uniform(0.3, 1.0)

    def medium(points: Points) -> tuple[np.ndarray, np.ndarray]:
        x, y = points
        contrast = np.ones(x.shape)
        for (cx, cy), width, height in bumps:
            contrast += height * np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * width**2))
        return ABSORPTION * contrast, DIFFUSION / contrast**power

    return Phantom(medium, KNOWN, noise=0.02)


def scatterer(rng: Generator) -> Phantom:
    """Two inclusions in diffusion alone and one in absorption alone, under four lights."""
    values = [
        (ABSORPTION, DIFFUSION / rng.uniform(2, 3.5)),
        (ABSORPTION, DIFFUSION * rng.uniform(2, 3)),
        (ABSORPTION * rng.uniform(2, 4), DIFFUSION),
    ]
    regions = list(zip(scatter_ellipsoids(rng, 3, (0.85, 0.85), (0.18, 0.26)), values))

    def lights(points: Points) -> np.ndarray:
        return np.exp(2 * np.stack([sign * axis for axis in points for sign in (1, -1)]))

    return Phantom(piecewise(BACKGROUND, regions), KNOWN, lights=lights, noise=0.01)


def vessels(rng: Generator) -> Phantom:
    """Thin, winding absorbers of 10 to 20 times the background in constant diffusion, with additive noise."""

    def vessel(height: float) -> Region:
        swing, rate, phase = rng.uniform(0.05, 0.13), rng.uniform(1.5, 4), rng.uniform(0, 2 * np.pi)
        radius = rng.uniform(0.02, 0.04)
        return lambda p: (np.abs(p[1] - height - swing * np.sin(rate * p[0] + phase)) < radius) & (np.abs(p[0]) < 1.26)

    regions = [(vessel(y), (ABSORPTION * rng.uniform(10, 20), DIFFUSION)) for y in (-0.6, -0.2, 0.2, 0.6)]
    return Phantom(piecewise(BACKGROUND, regions), KNOWN, (1.5, 1.0), cells=135, noise=0.02, additive_noise=0.003)


def disk(rng: Generator) -> Phantom:
    """A cylinder's slice in water, in mm, lit from four sides, with no background value known."""
    regions = [
        (shape, (0.012 * rng.uniform(3, 8), 0.33 * rng.uniform(0.9, 1.1)))
        for shape in scatter_ellipsoids(rng, 4, (10, 10), (1.2, 2.4))
    ]

    def lights(points: Points) -> np.ndarray:
        angle = np.arctan2(points[1], points[0])
        return np.stack([np.exp(2 * (np.cos(angle - side * np.pi / 2) - 1)) for side in range(4)])

    known = {"length_unit": "mm", "boundary": "robin", "refractive_index": 1.05, "grueneisen": 0.2}
    tissue = ellipsoid((0, 0), (12.6, 12.6))
    medium = piecewise((0.012, 0.33), regions)
    return Phantom(medium, known, (14.0, 14.0), lights, tissue, cells=112, noise=0.03, additive_noise=0.001)


def volume(rng: Generator) -> Phantom:
    """Three balls in a 3D block with a Robin surface."""
    regions = [
        (shape, (ABSORPTION * rng.uniform(3, 5), DIFFUSION * _log_uniform(rng, 0.6, 1.4)))
        for shape in scatter_ellipsoids(rng, 3, (0.9, 0.8, 0.7), (0.18, 0.3), round_ones=True)
    ]
    return Phantom(
        piecewise(BACKGROUND, regions), {**KNOWN, "boundary": "robin"}, (1.0, 0.9, 0.8), cells=40, noise=0.03
    )


KINDS: dict[str, Callable[[Generator], Phantom]] = {
    kind.__name__: kind for kind in (sharp, blurred, smooth, scatterer, vessels, disk, volume, homogeneous)
}
