"""The photon kernel's plain reference, one photon at a time in double precision, and a trial of a backend against it.

It draws the kernels' random numbers, so it must find their very paths.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.backend.transport import EXITS, FAINT, FULL_WEIGHT, HALVINGS, SPARED, Emitters, Voxels

PHOTON_TOLERANCE = 2e-5
TRIAL_RUNS = 3


def _random_numbers(seed: int, photon: int) -> Iterator[float]:
    """xoshiro128+, seeded by SplitMix64."""
    words: list[int] = []
    for count in (seed + 2 * photon + 1, seed + 2 * photon + 2):
        value = count * 0x9E3779B97F4A7C15 % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        words += divmod(value ^ value >> 31, 2**32)[::-1]
    a, b, c, d = words
    while True:
        yield ((a + d) % 2**32 // 2**9 + 0.5) / 2**23
        a, b, c, d = a ^ b ^ d, a ^ b ^ c, (a ^ c ^ b << 9) % 2**32, ((b ^ d) << 11 | (b ^ d) >> 21) % 2**32


def _deflected(direction: np.ndarray, cosine: float, number: float) -> np.ndarray:
    pole = np.array([0, 0, 1.0 if direction[2] >= 0 else -1.0])
    # The mirror that takes -pole to the direction takes x and y to two axes across it.
    mirror = np.eye(3) - np.outer(direction + pole, direction + pole) / (1 + direction @ pole)
    azimuth = 2 * np.pi * (number - 0.5)
    across = np.cos(azimuth) * mirror[0] + np.sin(azimuth) * pole[2] * mirror[1]
    turned = cosine * direction + np.sqrt(1 - cosine**2) * across
    return turned / np.linalg.norm(turned)


def _henyey_greenstein(number: float, g: float) -> float:
    return (1 + g**2 - ((1 - g**2) / (1 - g + 2 * g * number)) ** 2) / (2 * g) if g else 2 * number - 1


def _fresnel(cosine: float, index: float) -> float:
    inner = np.arccos(min(cosine, 1 - 1e-12))
    if index * np.sin(inner) >= 1:
        return 1.0
    outer = np.arcsin(index * np.sin(inner))
    perpendicular, parallel = (ratio(inner - outer) / ratio(inner + outer) for ratio in (np.sin, np.tan))
    return float(perpendicular**2 + parallel**2) / 2


def _voxel(place: np.ndarray, voxels: Voxels) -> int:
    return int(np.ravel_multi_index(tuple(place.astype(int)), voxels.shape, mode="clip"))


def _surface(start: np.ndarray, end: np.ndarray, voxels: Voxels) -> tuple[np.ndarray, int]:
    """Where a flight that ended outside was last in the tissue, and its exit."""
    walls = end.clip(0.5, np.array(voxels.shape) - 0.5)
    exit = EXITS - 1
    if (walls != end).any():
        crossed = np.flatnonzero(walls != end)
        shares = (walls - start)[crossed] / (end - start)[crossed]
        axis = crossed[shares.argmin()]
        end, exit = start + shares.min() * (end - start), 2 * axis + (end[axis] > walls[axis])
    if voxels.optics[_voxel(end, voxels), 0, 0] >= 0:
        return end, exit
    for _ in range(HALVINGS):
        middle = (start + end) / 2
        start, end = (middle, end) if voxels.optics[_voxel(middle, voxels), 0, 0] >= 0 else (start, middle)
    return start, EXITS - 1


def follow_photons(voxels: Voxels, emitters: Emitters, photons: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """As the kernels' own, but with a whole photon's weight as 1."""
    nodes, wavelengths = voxels.optics.shape[:2]
    tally, escapes = np.zeros((nodes, wavelengths)), np.zeros((EXITS, wavelengths))
    for photon in range(photons):
        numbers = _random_numbers(seed, photon)
        emitter = emitters.table[np.searchsorted(emitters.ends, photon, side="right")].astype(float)
        *offsets, tilt, azimuth = (next(numbers) for _ in range(5))
        place = emitter[:3] + emitter[3:6] * offsets
        direction = _deflected(emitter[6:9], np.sqrt(tilt), azimuth) if emitter[9] else emitter[6:9]
        weight, odds = np.ones((2, wavelengths))
        while True:
            for_flight, for_event, for_deflection, for_azimuth, for_roulette = (next(numbers) for _ in range(5))
            if weight.max() < FAINT:
                if for_roulette >= SPARED:
                    break
                weight = weight / SPARED
            start, place = place, place - np.log(for_flight) * direction * voxels.flight
            survival, chance = voxels.optics[_voxel(place, voxels)].astype(float).T
            if survival[0] >= 0 and (place >= 0.5).all() and (place + 0.5 <= voxels.shape).all():
                tally[_voxel(place, voxels)] += weight * odds
                scatters = for_event < chance[photon % wavelengths]
                weight, odds = weight * survival, odds * (chance if scatters else 1 - chance)
                odds /= odds.mean()
                if scatters:
                    deflection = _henyey_greenstein(for_deflection, voxels.anisotropy)
                    direction = _deflected(direction, deflection, for_azimuth)
                continue
            place, exit = _surface(start, place, voxels)
            on_mask = exit == EXITS - 1
            normal = voxels.normals[_voxel(place, voxels)] if on_mask else np.eye(3)[exit // 2] * (exit % 2 * 2 - 1)
            cosine = float(normal @ direction)
            if voxels.refractive_index == 1 or (cosine > 0 and for_event >= _fresnel(cosine, voxels.refractive_index)):
                escapes[exit] += weight * odds
                break
            if cosine > 0:
                direction = direction - 2 * cosine * normal
            else:
                place = (place + np.floor(place) + 0.5) / 2
    return tally, escapes


def _random_problem(
    shape: tuple[int, ...], wavelengths: int, photons: int, rng: np.random.Generator
) -> tuple[Voxels, Emitters]:
    """A dark medium with holes in it, where photons meet every kind of surface, and roulette too."""
    n0, n1, n2 = sides = (*shape, 1)[:3]
    optics = rng.uniform((0.5, 0.3), (1, 0.9), (n0 * n1 * n2, wavelengths, 2))
    optics[1:][rng.random(len(optics) - 1) < 0.1] = -1

    def directions(count: int) -> np.ndarray:
        vectors = rng.standard_normal((count, 3))
        return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    # Each emitter fills the part of one voxel of tissue that lies within the box.
    cells = np.transpose(np.unravel_index(rng.choice(np.flatnonzero(optics[:, 0, 0] > 0), 4), sides))
    low, high = (np.clip(corner, 0.5, np.array(sides) - 0.5) for corner in (cells + 0.01, cells + 0.99))
    table = np.column_stack([low, high - low, directions(4), [0, 1, 1, 0]])
    x, y, z = rng.uniform(0.1, 0.2, 3) * (np.array(sides) - 1)
    anisotropy, index = rng.choice([0, 0.75, -0.25]), rng.choice([1, 1.375, 1.375, 0.75])
    normals = directions(len(optics)).astype("f4")
    voxels = Voxels((n0, n1, n2), (x, y, z), optics.astype("f4"), normals, anisotropy, index)
    return voxels, Emitters(table.astype("f4"), np.array([3, 3, 25, photons]))


def photon_error(
    backend: Backend, shape: tuple[int, ...], wavelengths: int = 3, seed: int = 0, photons: int = 40
) -> float:
    """The kernel's greatest error in any tally, as a share of the largest.

    Single precision now and then turns one photon's path, so this is the median of a few runs. A mistake spoils all.
    """
    rng, upload, errors = np.random.default_rng(seed), backend.xp.asarray, []
    voxels, emitters = _random_problem(shape, wavelengths, photons, rng)
    on_device = voxels._replace(optics=upload(voxels.optics), normals=upload(voxels.normals))
    for run_seed in rng.integers(2**62, size=TRIAL_RUNS).tolist():
        found = backend.kernels.follow_photons(on_device, Emitters(*map(upload, emitters)), photons, run_seed)
        expected = np.concatenate(follow_photons(voxels, emitters, photons, run_seed))
        weights = np.concatenate([to_host(part) for part in found]) / FULL_WEIGHT
        errors.append(abs(weights - expected).max() / expected.max())
    return float(np.median(errors))
