"""A limb under a probe, which looks toward high y. The image is a crop of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body, Part, random_body, small_vessels, tube
from qpat_gpu.phantoms.bodies.tissue import Tissue, living, whole_blood
from qpat_gpu.phantoms.shapes import Points, Region, smooth_field

SKIN_AT = -1.05  # the y of its top
HALF_SIDES, CROP = (2.0, 1.3), (1.4, 1.3)
EPIDERMIS_ENDS, DERMIS_ENDS = 0.0133, 0.14
PALE_TO_BROWN, BROWN_TO_BLACK = (0.006, 0.09), (0.045, 0.16)  # the epidermis's share of melanosomes

DERMIS = Tissue(scattering=16, slope=1.4, speed=1620, blood=0.015, saturation=0.65, water=0.6)
FAT = Tissue(scattering=11, slope=0.7, speed=1460, blood=0.008, saturation=0.7, water=0.15, fat=0.75)
MUSCLE = Tissue(scattering=7, slope=1.2, speed=1585, blood=0.047, saturation=0.62, water=0.72)


class _Layers:
    """The skin is a little bent and tilted, and the fat is uneven."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._bend, self._tilt, self.fat_ends = rng.uniform((0.0, -0.04, 0.25), (0.05, 0.04, 0.6)).tolist()
        self._waviness = smooth_field(rng, 0.45, 3)

    def skin(self, x: np.ndarray) -> np.ndarray:
        return SKIN_AT + self._bend * x**2 + self._tilt * x

    def depth(self, points: Points) -> np.ndarray:
        return points[1] - self.skin(points[0])

    def above(self, depth: float) -> Region:
        return lambda points: self.depth(points) < depth

    def fat(self, points: Points) -> np.ndarray:
        return self.depth(points) < self.fat_ends + 0.03 * self._waviness(points)

    def place(self, x: np.ndarray, depth: np.ndarray) -> np.ndarray:
        return np.column_stack([x, self.skin(x) + depth])


def _limb(
    rng: np.random.Generator, layers: _Layers, flesh: list[Part], melanin: tuple[float, float], name_vessels: bool
) -> Body:
    """`flesh` is the muscle. The rest is laid over it."""
    dermis = living(DERMIS, rng)
    depths = rng.permutation(np.linspace(0.25, 0.95, 5)) + rng.uniform(-0.04, 0.04, 5)
    places = layers.place(np.linspace(-1, 1, 5) + rng.normal(0, 0.05, 5), depths)
    saturations = rng.permutation(rng.uniform((0.92, 0.9, 0.7, 0.6, 0.5), (0.99, 0.99, 0.82, 0.72, 0.62)))
    vessels = [
        Part(tube(rng, place, rng.uniform(0.06, 0.13), 0.15), whole_blood(saturation), f"vessel {number}")
        for number, (place, saturation) in enumerate(zip(places, saturations.tolist()), 1)
    ]
    parts = [
        *flesh,
        Part(layers.fat, living(FAT, rng)),
        Part(layers.above(DERMIS_ENDS), dermis),
        *small_vessels(rng, layers.place(rng.uniform(-2, 2, 30), rng.uniform(0.05, 1.5, 30))),
        *(vessel if name_vessels else vessel._replace(name=None) for vessel in vessels),
        Part(layers.above(EPIDERMIS_ENDS), dermis._replace(melanin=np.exp(rng.uniform(*np.log(melanin))))),
    ]
    return replace(random_body(rng, parts, "limb", HALF_SIDES), crop=CROP)


def forearm(rng: np.random.Generator, melanin: tuple[float, float] = PALE_TO_BROWN) -> Body:
    """Skin, fat, muscle and small vessels. The targets are two arteries and three veins, down to 1 cm."""
    layers = _Layers(rng)
    flesh = Part(lambda points: layers.depth(points) > 0, living(MUSCLE, rng))
    return _limb(rng, layers, [flesh], melanin, name_vessels=True)


def wrist(rng: np.random.Generator) -> Body:
    """The forearm with dark skin, whose own sound comes back from the layers and the grain below it."""
    return replace(forearm(rng, BROWN_TO_BLACK), echoes=True)


def muscle(rng: np.random.Generator) -> Body:
    """The forearm, anywhere between rested and starved by a cuff. The targets are its muscle's first two 4 mm."""
    layers, tissue = _Layers(rng), living(MUSCLE, rng)._replace(saturation=rng.uniform(0.2, 0.85))

    def band(top: float) -> Region:
        return lambda p: (abs(layers.depth(p) - layers.fat_ends - top - 0.2) < 0.2) & (abs(p[0]) < 1)

    flesh = [
        Part(lambda points: layers.depth(points) > 0, tissue),
        Part(band(0.04), tissue, "upper muscle"),
        Part(band(0.44), tissue, "lower muscle"),
    ]
    return _limb(rng, layers, flesh, PALE_TO_BROWN, name_vessels=False)
