"""A mouse's abdomen, with its back toward high y."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body, Part, random_body, small_vessels, tube
from qpat_gpu.phantoms.bodies.tissue import Tissue, living, whole_blood
from qpat_gpu.phantoms.shapes import Points, Region, ellipsoid

ORGANS = ("left kidney", "right kidney", "spleen", "gut", "artery", "vein")
SKIN_THICKNESS = 0.035

MUSCLE = Tissue(scattering=9, slope=1.2, speed=1560, blood=0.035, saturation=0.66, water=0.7, fat=0.08)
SKIN = Tissue(scattering=15, slope=1.3, speed=1610, blood=0.045, saturation=0.7, water=0.55, fat=0.1, melanin=0.0005)
KIDNEY = Tissue(scattering=12, slope=1.4, speed=1565, blood=0.14, saturation=0.75, water=0.8)
SPLEEN = Tissue(scattering=8, slope=1.05, speed=1570, blood=0.3, saturation=0.62, water=0.7)
GUT = Tissue(scattering=10, slope=1.1, speed=1550, blood=0.07, saturation=0.62, water=0.75, fat=0.05)
LIVER = Tissue(scattering=7, slope=1.05, speed=1590, blood=0.2, saturation=0.6, water=0.7)
BONE = Tissue(scattering=19, slope=1.4, speed=1750, blood=0.04, saturation=0.75, water=0.15)

# In the order of ORGANS: the centre, as shares of the body's radii, and the half axes in the plane.
_ORGANS = (
    (KIDNEY, (-0.5, 0.3), (0.23, 0.17)),
    (KIDNEY, (0.5, 0.32), (0.23, 0.17)),
    (SPLEEN, (-0.5, -0.42), (0.25, 0.11)),
    (GUT, (0.35, -0.35), (0.3, 0.22)),
)


def _prism(centre: tuple[float, float], radii: np.ndarray) -> Region:
    return lambda points: ellipsoid(centre, radii)(points[:2])


def _organs(rng: np.random.Generator, radii: np.ndarray) -> list[Part]:
    """Each has one saturation throughout."""
    parts = []
    for name, (usual, centre, half_axes) in zip(ORGANS, _ORGANS):
        middle = *((centre + rng.uniform(-0.02, 0.02, 2)) * radii), rng.uniform(-0.12, 0.12)
        size = *np.multiply(half_axes, rng.uniform(0.85, 1.1)), rng.uniform(0.4, 0.7)
        tissue = living(usual, rng)._replace(saturation_sd=0.0)
        parts.append(Part(ellipsoid(middle, size, rng.uniform(-40, 0)), tissue, name))
    return parts


def _abdomen(rng: np.random.Generator, radii: np.ndarray, vessel_radii: tuple[float, float]) -> list[Part]:
    inner = _prism((0, 0), radii - SKIN_THICKNESS)
    # The liver lies toward the head, where it shades the slice and is heard from beside it.
    liver = ellipsoid((rng.uniform(-0.1, 0.2), -0.3, rng.uniform(0.2, 0.8)), (*(radii * (0.8, 0.55)), 0.6))
    scattered = np.sqrt(rng.uniform(0.05, 0.85, 30)) * np.exp(2j * np.pi * rng.random(30))
    artery, vein = (
        tube(rng, (centre + rng.uniform(-0.015, 0.015, 2)) * radii, radius * rng.uniform(0.9, 1.1), 0.05)
        for centre, radius in zip([(-0.1, 0.1), (0.13, 0.04)], vessel_radii)
    )
    return [
        Part(_prism((0, 0), radii), living(MUSCLE, rng)),
        Part(liver, living(LIVER, rng)),
        Part(lambda points: ~inner(points), living(SKIN, rng)),
        *small_vessels(rng, np.column_stack([scattered.real, scattered.imag]) * radii),
        Part(_prism((0, 0.55 * radii[1]), np.array([0.14, 0.12])), living(BONE, rng)),
        *_organs(rng, radii),
        Part(artery, whole_blood(rng.uniform(0.9, 0.99)), "artery"),
        Part(vein, whole_blood(rng.uniform(0.5, 0.72)), "vein"),
    ]


def _radii(rng: np.random.Generator) -> np.ndarray:
    return rng.uniform((1.0, 0.85), (1.15, 1.0))


def mouse(rng: np.random.Generator) -> Body:
    """Skin, muscle, spine, liver and small vessels. The targets are `ORGANS`."""
    return random_body(rng, _abdomen(rng, _radii(rng), (0.055, 0.075)), "mouse", (1.3, 1.2))


def tumour(rng: np.random.Generator) -> Body:
    """The mouse, with a tumour under its skin whose core is short of blood and oxygen. Rim and core are targets,
    in place of the kidneys."""
    radii, turn, radius = _radii(rng), rng.uniform(-1.9, -1.2), rng.uniform(0.36, 0.46)
    bulk, *others = _abdomen(rng, radii, (0.055, 0.075))
    centre, length = (*(1.04 * radii * (np.cos(turn), np.sin(turn))), 0.0), rng.uniform(0.9, 1.5)
    covered, rim, core = (
        ellipsoid(centre, (size, size, size * length)) for size in (radius + SKIN_THICKNESS, radius, 0.62 * radius)
    )

    def mottled(blood: tuple[float, float], saturation: tuple[float, float]) -> Tissue:
        drawn = {"blood": rng.uniform(*blood), "saturation": rng.uniform(*saturation)}
        return Tissue(rng.uniform(5, 9), 1.1, 1545, water=0.8, mottling=0.42, saturation_sd=0.04, **drawn)

    parts = [
        bulk._replace(region=lambda points: bulk.region(points) | covered(points)),
        *(part._replace(name=None) if part.name in ORGANS[:2] else part for part in others),
        Part(rim, mottled((0.03, 0.07), (0.45, 0.65)), "tumour's rim"),
        Part(core, mottled((0.01, 0.03), (0.1, 0.4)), "tumour's core"),
    ]
    return random_body(rng, parts, "mouse", (1.3, 1.6))


def trunk(rng: np.random.Generator) -> Body:
    """The mouse as a volume, which runs on beyond the image. Its vessels are targets where they are lit."""

    def well_lit(vessel: Region) -> Region:
        def inside(points: Points) -> np.ndarray:
            return vessel(points) & (abs(points[2]) < 0.5)

        return inside

    *parts, artery, vein = _abdomen(rng, _radii(rng), (0.065, 0.085))
    for vessel in (artery, vein):
        parts += [vessel._replace(name=None), vessel._replace(region=well_lit(vessel.region))]
    return replace(random_body(rng, parts, "mouse", (1.2, 1.1, 1.1)), crop=(1.2, 1.1, 0.9))
