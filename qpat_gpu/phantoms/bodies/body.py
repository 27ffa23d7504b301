"""A body is a list of parts, each painted over those before it. It can be cut on any grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.phantoms.bodies.tissue import Tissue, whole_blood
from qpat_gpu.phantoms.shapes import Points, Region, smooth_field

OUTSIDE = Tissue(scattering=0, slope=0, speed=0)
WAVELENGTHS = (700.0, 730.0, 760.0, 800.0, 850.0)


class Part(NamedTuple):
    region: Region
    tissue: Tissue
    name: str | None = None  # a part with a name is a target, on which methods are scored


class Textures(NamedTuple):
    """Random fields of unit variance."""

    patches: Region
    grain: Region  # of capillaries, finer than a pixel
    saturation: Region
    scattering: Region


class Cut(NamedTuple):
    """A body's layout on one grid, which holds for every state of that body."""

    parts: np.ndarray  # 0 outside, 1 in the first part, and so on
    blood_texture: np.ndarray
    saturation_texture: np.ndarray
    scattering_texture: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        return self.parts > 0


@dataclass(frozen=True)
class Body:
    """The first part is the bulk, and the others reach no farther than it."""

    parts: tuple[Part, ...]
    textures: Textures
    haemoglobin: float  # in its blood, over the tables' 150 g/l; it follows the haematocrit
    toward_cope: float  # where its blood lies between Prahl's table and Cope's
    specimen: str
    half_sides: tuple[float, ...]  # of the box that is simulated: two for a slice, three for a volume
    crop: tuple[float, ...] | None = None  # those of the part that is imaged
    wavelengths: tuple[float, ...] = WAVELENGTHS
    echoes: bool = False  # its layers send the skin's own sound back

    def changed(self, change: Callable[[Tissue], Tissue], names: Sequence[str] | None = None) -> Body:
        """Another state of this body, in which the named parts have changed; by default, all of them."""
        parts = (p._replace(tissue=change(p.tissue)) if names is None or p.name in names else p for p in self.parts)
        return replace(self, parts=tuple(parts))

    def cut(self, axes: Sequence[np.ndarray]) -> Cut:
        points = np.meshgrid(*(np.asarray(axis, np.float32) for axis in axes), indexing="ij", sparse=True)
        parts = np.zeros(tuple(map(len, axes)), np.uint8)
        for number, part in enumerate(self.parts, 1):
            np.copyto(parts, number, where=part.region(points))
        parts *= self.parts[0].region(points)
        patches, grain, saturation, scattering = (field(points) for field in self.textures)
        return Cut(parts, (patches + grain) * np.float32(0.5**0.5), saturation, scattering)

    def _lookup(self, cut: Cut, value: Callable[[Tissue], float | np.ndarray]) -> np.ndarray:
        table = np.array([value(tissue) for tissue in (OUTSIDE, *(part.tissue for part in self.parts))], np.float32)
        return table.T.take(cut.parts, axis=-1)

    def targets(self, cut: Cut) -> np.ndarray:
        named = np.array([False, *(part.name is not None for part in self.parts)])
        return (np.cumsum(named) * named).astype(np.int32)[cut.parts]

    def speed(self, cut: Cut) -> np.ndarray:
        """Zero outside."""
        return self._lookup(cut, lambda tissue: tissue.speed)

    def melanin(self, cut: Cut) -> np.ndarray:
        return self._lookup(cut, lambda tissue: tissue.melanin)

    def saturation(self, cut: Cut) -> np.ndarray:
        spread = self._lookup(cut, lambda tissue: tissue.saturation_sd)
        return np.clip(self._lookup(cut, lambda tissue: tissue.saturation) + spread * cut.saturation_texture, 0, 1)

    def absorption(self, cut: Cut) -> np.ndarray:
        """(wavelengths, *grid), per cm."""
        wavelengths = np.array(self.wavelengths)
        blood = self._lookup(cut, lambda tissue: tissue.blood * self.haemoglobin)
        blood *= np.exp(self._lookup(cut, lambda tissue: tissue.mottling) * cut.blood_texture)
        oxygenated = blood * self.saturation(cut)
        absorption = self._lookup(cut, lambda tissue: tissue.absorption_besides_blood(wavelengths))
        spectra = haemoglobin_spectra(wavelengths, self.toward_cope).astype(np.float32)
        absorption += np.tensordot(spectra.T, np.stack([oxygenated, blood - oxygenated]), 1)
        return absorption

    def scattering(self, cut: Cut) -> np.ndarray:
        """(wavelengths, *grid), reduced, per cm."""
        scattering = self._lookup(cut, lambda tissue: tissue.scattering_at(np.array(self.wavelengths)))
        scattering *= np.exp(self._lookup(cut, lambda tissue: tissue.mottling / 3) * cut.scattering_texture)
        return scattering


def random_body(rng: np.random.Generator, parts: Sequence[Part], specimen: str, half_sides: tuple[float, ...]) -> Body:
    """Those parts, with blood and textures of their own."""
    textures = Textures(*(smooth_field(rng, length, 3, 96) for length in (0.14, 0.017, 0.21, 0.17)))
    return Body(tuple(parts), textures, rng.uniform(0.75, 1.1), rng.random(), specimen, half_sides)


def tube(rng: np.random.Generator, centre: Sequence[float], radius: float, tilt: float) -> Region:
    """It crosses the slice at that centre, and leans by some `tilt` radians."""
    (x, y), (lean_x, lean_y) = map(float, centre), (rng.normal(0, tilt, 2) * (1, 0.5)).tolist()

    def inside(p: Points) -> np.ndarray:
        return (p[0] - x - lean_x * p[2]) ** 2 < float(radius) ** 2 - (p[1] - y - lean_y * p[2]) ** 2

    return inside


def small_vessels(rng: np.random.Generator, centres: np.ndarray) -> list[Part]:
    """From 0.15 to 0.5 mm across, and too small to be targets."""
    return [Part(tube(rng, at, rng.uniform(0.008, 0.025), 0.3), whole_blood(rng.uniform(0.5, 0.98))) for at in centres]
