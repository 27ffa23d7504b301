"""The gel cylinders with which labs check a scanner."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body, Part, random_body, tube
from qpat_gpu.phantoms.bodies.limbs import CROP, HALF_SIDES, SKIN_AT
from qpat_gpu.phantoms.bodies.tissue import Tissue, whole_blood
from qpat_gpu.phantoms.shapes import Region, ellipsoid


def _cylinder(rng: np.random.Generator, radius: float) -> Region:
    """Some end within the band of light, and some run on beyond it."""
    half_length = rng.uniform(0.7, 1.2)
    return lambda points: ellipsoid((0, 0), (radius, radius))(points[:2]) & (abs(points[2]) < half_length)


def _round_the_middle(rng: np.random.Generator, reaches: np.ndarray) -> np.ndarray:
    places = reaches * np.exp(2j * np.pi * (rng.random() + np.arange(len(reaches)) / len(reaches)))
    return np.column_stack([places.real, places.imag])


def rods(rng: np.random.Generator) -> Body:
    """Three inked rods, at one wavelength."""
    gel = Tissue(rng.uniform(5, 12), slope=0, speed=rng.uniform(1470, 1560), ink=rng.uniform(0.08, 0.3))
    parts = [Part(_cylinder(rng, rng.uniform(1.0, 1.3)), gel)]
    for number, place in enumerate(_round_the_middle(rng, rng.uniform(0.3, 0.8, 3)), 1):
        inked = gel._replace(ink=gel.ink * rng.uniform(2.5, 10), scattering=gel.scattering * rng.uniform(0.8, 1.25))
        parts.append(Part(tube(rng, place, rng.uniform(0.12, 0.22), 0), inked, f"rod {number}"))
    return replace(random_body(rng, parts, "phantom", (1.4, 1.4)), wavelengths=(800.0,))


def tubes(rng: np.random.Generator) -> Body:
    """Three tubes of blood in a tinted gel: nearly without oxygen, half saturated, and nearly full."""
    tint = {"melanin": rng.uniform(2e-4, 8e-4), "ink": rng.uniform(0, 0.05)}
    gel, radius = Tissue(rng.uniform(5, 9), rng.uniform(1, 2), 1505, water=0.97, **tint), rng.uniform(0.95, 1.3)
    places = _round_the_middle(rng, radius * rng.uniform((0, 0.4, 0.5), (0.15, 0.55, 0.65)))
    saturations = rng.permutation(rng.uniform((0.05, 0.45, 0.9), (0.2, 0.6, 1.0)))
    parts = [Part(_cylinder(rng, radius), gel)]
    for number, (place, saturation) in enumerate(zip(places, saturations.tolist()), 1):
        parts.append(Part(tube(rng, place, rng.uniform(0.07, 0.1), 0.02), whole_blood(saturation), f"tube {number}"))
    # An anticoagulant dilutes the blood.
    return replace(random_body(rng, parts, "phantom", (1.4, 1.4)), haemoglobin=rng.uniform(0.7, 1.0))


def _reference_gel(rng: np.random.Generator) -> Tissue:
    tint = {"melanin": rng.uniform(5e-4, 1.2e-3), "ink": rng.uniform(0.15, 0.3)}
    return Tissue(rng.uniform(7, 11), rng.uniform(0.8, 1.4), rng.uniform(1480, 1530), **tint)


def uniform_cylinder(rng: np.random.Generator) -> Body:
    """For calibrating a ring."""
    radius = rng.uniform(0.95, 1.2)
    cylinder = Part(lambda points: ellipsoid((0, 0), (radius, radius))(points[:2]), _reference_gel(rng))
    return random_body(rng, [cylinder], "phantom", (1.4, 1.4))


def uniform_slab(rng: np.random.Generator) -> Body:
    """For calibrating a probe."""
    top = SKIN_AT + rng.uniform(-0.05, 0.05)
    slab = Part(lambda points: points[1] > top, _reference_gel(rng))
    return replace(random_body(rng, [slab], "phantom", HALF_SIDES), crop=CROP)
