"""Photon transport on the CPU; backend/transport.py has the rules.

A thread keeps a flock of photons in flight, and takes them all through each stage in turn. Flying and colliding are
vector arithmetic. On a large grid the time would go in waiting for memory, so all of the flock's voxels are asked for
before the first is read.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as single

from qpat_gpu.backend.base import Array
from qpat_gpu.backend.cpu import threads
from qpat_gpu.backend.cpu.jit import Kernel, Part, inlined, share
from qpat_gpu.backend.cpu.lanes import aligned_zeros, prefetch
from qpat_gpu.backend.cpu.sampling import (
    HALF,
    ONE,
    TWO,
    ZERO,
    Vector,
    deflected,
    exponential,
    henyey_greenstein,
    seeded,
    uniform,
)
from qpat_gpu.backend.transport import EXITS, FAINT, FULL_WEIGHT, HALVINGS, MOST_WAVELENGTHS, SPARED, Emitters, Voxels

FLOCK = 128
PHOTONS_PER_THREAD = 4096  # fewer do not repay a thread and its own tally
MOST_SPARE_BYTES = 2e9  # for those tallies
PHOTONS_PER_CALL = 100_000  # on each thread; between calls Ctrl-C is heard
NEGLIGIBLE = single(1e-15)  # smaller weights would become denormal numbers, which are slow
NO_VOXEL = -1

# One record, so that the compiler knows every offset, and that no two fields overlap.
_Flock = np.dtype(
    [("words", "u4", (4, FLOCK))]
    + [(name, "f4", (3, FLOCK)) for name in ("place", "direction")]
    + [(name, "f4", (MOST_WAVELENGTHS, FLOCK)) for name in ("weight", "odds", "survival", "chance")]
    + [(name, "f4", FLOCK) for name in ("flown", "heaviest", "leading_chance", "total_odds")]
    + [(name, "f4", FLOCK) for name in ("for_event", "for_deflection", "for_azimuth", "for_roulette")]
    + [("counted", "i4", (MOST_WAVELENGTHS, FLOCK))]
    + [(name, "i4", FLOCK) for name in ("voxel", "leader", "flying")]
)


@inlined
def _get(vectors: Array, k: int) -> Vector:
    return vectors[0, k], vectors[1, k], vectors[2, k]


@inlined
def _set(vectors: Array, k: int, values: Vector) -> None:
    vectors[0, k], vectors[1, k], vectors[2, k] = values


@inlined
def _moved(place: Vector, direction: Vector, flights: Any, flight: Vector) -> Vector:
    return (
        place[0] + flights * flight[0] * direction[0],
        place[1] + flights * flight[1] * direction[1],
        place[2] + flights * flight[2] * direction[2],
    )


@inlined
def _in_box(coordinate: Any, count: int) -> Any:
    return min(max(coordinate, HALF), single(count) - HALF)


@inlined
def _voxel_at(place: Vector, shape: tuple[int, int, int]) -> Any:
    """The nearest one."""
    i = np.int32(_in_box(place[0], shape[0]))
    j = np.int32(_in_box(place[1], shape[1]))
    k = np.int32(_in_box(place[2], shape[2]))
    return np.int32((i * shape[1] + j) * shape[2] + k)


@inlined
def _launch(flock: Any, k: int, photon: int, seed: int, emitter: Array, wavelengths: int) -> None:
    x, words = uniform(seeded(seed, photon))
    y, words = uniform(words)
    z, words = uniform(words)
    tilt, words = uniform(words)
    azimuth, words = uniform(words)
    flock.words[0, k], flock.words[1, k], flock.words[2, k], flock.words[3, k] = words
    _set(flock.place, k, (emitter[0] + x * emitter[3], emitter[1] + y * emitter[4], emitter[2] + z * emitter[5]))
    aim = emitter[6], emitter[7], emitter[8]
    _set(flock.direction, k, deflected(aim, np.sqrt(tilt), azimuth) if emitter[9] else aim)
    for w in range(wavelengths):
        flock.weight[w, k] = flock.odds[w, k] = ONE
    flock.leader[k] = photon % wavelengths


@inlined
def _fly(flock: Any, shape: tuple[int, int, int], flight: Vector) -> None:
    """Draw this step's random numbers, and move to the next collision."""
    ends = single(shape[0]) - HALF, single(shape[1]) - HALF, single(shape[2]) - HALF
    for k in range(FLOCK):
        for_flight, words = uniform((flock.words[0, k], flock.words[1, k], flock.words[2, k], flock.words[3, k]))
        flock.for_event[k], words = uniform(words)
        flock.for_deflection[k], words = uniform(words)
        flock.for_azimuth[k], words = uniform(words)
        flock.for_roulette[k], words = uniform(words)
        flock.words[0, k], flock.words[1, k], flock.words[2, k], flock.words[3, k] = words
        flock.flown[k] = exponential(for_flight)
        x, y, z = place = _moved(_get(flock.place, k), _get(flock.direction, k), flock.flown[k], flight)
        _set(flock.place, k, place)
        in_box = (min(x, y, z) >= HALF) & (x <= ends[0]) & (y <= ends[1]) & (z <= ends[2])
        voxel = _voxel_at(place, shape)
        flock.voxel[k] = voxel if in_box else np.int32(NO_VOXEL)


@inlined
def _counted(flock: Any, w: int, k: int) -> Any:
    return np.int32(flock.weight[w, k] * flock.odds[w, k] * single(FULL_WEIGHT) + HALF)


@inlined
def _survives_roulette(flock: Any, k: int, wavelengths: int) -> bool:
    for w in range(wavelengths):
        flock.weight[w, k] /= single(SPARED)
    return bool(flock.for_roulette[k] < single(SPARED))


@inlined
def _reflectance(cosine: Any, index: Any) -> Any:
    """Fresnel's, of unpolarised light that meets the surface from within."""
    outer = np.sqrt(max(ONE - index * index * (ONE - cosine * cosine), ZERO))
    parallel = (index * outer - cosine) / (index * outer + cosine)
    perpendicular = (index * cosine - outer) / (index * cosine + outer)
    return HALF * (parallel * parallel + perpendicular * perpendicular)


@inlined
def _crossing(place: Vector, direction: Vector, flown: Any, voxels: Voxels) -> tuple[Any, int]:
    """How far back along its flight a photon was last in the tissue, and by which exit it left."""
    back, exit = ZERO, EXITS - 1
    for axis in range(3):
        beyond = place[axis] - _in_box(place[axis], voxels.shape[axis])
        if beyond != 0 and beyond / (voxels.flight[axis] * direction[axis]) >= back:
            back, exit = beyond / (voxels.flight[axis] * direction[axis]), 2 * axis + (beyond > 0)
    if voxels.optics[_voxel_at(_moved(place, direction, -back, voxels.flight), voxels.shape), 0, 0] >= 0:
        return back, exit
    inside, outside = flown, back
    for _ in range(HALVINGS if voxels.refractive_index != 1 else 0):
        middle = HALF * (inside + outside)
        in_tissue = voxels.optics[_voxel_at(_moved(place, direction, -middle, voxels.flight), voxels.shape), 0, 0] >= 0
        inside, outside = (middle, outside) if in_tissue else (inside, middle)
    return inside, EXITS - 1


@inlined
def _is_reflected(flock: Any, k: int, voxels: Voxels, escapes: Array) -> bool:
    """For a photon whose flight ended outside the tissue. It starts afresh from the surface, or it is counted out."""
    x, y, z = direction = _get(flock.direction, k)
    back, exit = _crossing(_get(flock.place, k), direction, flock.flown[k], voxels)
    if voxels.refractive_index != 1:
        place = _moved(_get(flock.place, k), direction, -back, voxels.flight)
        if exit == EXITS - 1:
            voxel = _voxel_at(place, voxels.shape)
            a, b, c = voxels.normals[voxel, 0], voxels.normals[voxel, 1], voxels.normals[voxel, 2]
        else:
            sign = ONE if exit % 2 else -ONE
            a, b, c = sign * single(exit // 2 == 0), sign * single(exit // 2 == 1), sign * single(exit // 2 == 2)
        cosine = a * x + b * y + c * z
        if cosine <= 0:
            for axis in range(3):
                on_surface = _in_box(place[axis], voxels.shape[axis])
                flock.place[axis, k] = HALF * (on_surface + np.floor(on_surface) + HALF)
            return True
        if flock.for_event[k] < _reflectance(cosine, voxels.refractive_index):
            _set(flock.direction, k, (x - TWO * cosine * a, y - TWO * cosine * b, z - TWO * cosine * c))
            for axis in range(3):
                flock.place[axis, k] = _in_box(place[axis], voxels.shape[axis])
            return True
    for w in range(escapes.shape[1]):
        escapes[exit, w] += _counted(flock, w, k)
    return False


@inlined
def _visit(flock: Any, optics: Array, tally: Array) -> None:
    """Add each weight to its voxel, and look up the optics there. A photon in no voxel meets nothing in this step."""
    for w in range(optics.shape[1]):
        for k in range(FLOCK):
            collides, voxel = flock.voxel[k] != NO_VOXEL, np.uint32(max(flock.voxel[k], 0))
            survival, chance = optics[voxel, w, 0], optics[voxel, w, 1]
            flock.survival[w, k] = survival if collides else ONE
            flock.chance[w, k] = chance if collides else ZERO
        for k in range(FLOCK):
            flock.counted[w, k] = _counted(flock, w, k) if flock.voxel[k] != NO_VOXEL else 0
            flock.leading_chance[k] = flock.chance[w, k] if flock.leader[k] == w else flock.leading_chance[k]
    for k in range(FLOCK):
        voxel = np.uint32(max(flock.voxel[k], 0))
        for w in range(optics.shape[1]):
            tally[voxel, w] += flock.counted[w, k]


@inlined
def _collide(flock: Any, wavelengths: int, anisotropy: Any) -> None:
    for k in range(FLOCK):
        x, y, z = _get(flock.direction, k)
        a, b, c = deflected((x, y, z), henyey_greenstein(flock.for_deflection[k], anisotropy), flock.for_azimuth[k])
        scatters = flock.for_event[k] < flock.leading_chance[k]
        _set(flock.direction, k, (a if scatters else x, b if scatters else y, c if scatters else z))
        flock.total_odds[k] = flock.heaviest[k] = ZERO
    for w in range(wavelengths):
        for k in range(FLOCK):
            chance, weight = flock.chance[w, k], flock.weight[w, k] * flock.survival[w, k]
            flock.weight[w, k] = weight if weight > NEGLIGIBLE else ZERO
            flock.heaviest[k] = max(flock.heaviest[k], weight)
            flock.odds[w, k] *= chance if flock.for_event[k] < flock.leading_chance[k] else ONE - chance
            flock.total_odds[k] += flock.odds[w, k]
    for w in range(wavelengths):
        for k in range(FLOCK):
            odds = flock.odds[w, k] * single(wavelengths) / flock.total_odds[k]
            flock.odds[w, k] = odds if odds > NEGLIGIBLE else ZERO


@Kernel
def _follow(
    part: Part,
    flocks: Array,
    voxels: Voxels,
    emitters: Emitters,
    first: int,
    count: int,
    seed: int,
    tallies: Array,
    all_escapes: Array,
) -> None:
    flock, tally, escapes, mine = flocks[part[0]], tallies[part[0]], all_escapes[part[0]], share(count, part)
    photon, last, wavelengths = first + mine.start, first + mine.stop, tally.shape[1]
    emitter = in_flight = 0
    while photon < last or in_flight:
        _fly(flock, voxels.shape, voxels.flight)
        for k in range(FLOCK):
            prefetch(voxels.optics, flock.voxel[k], 2 * wavelengths)
            prefetch(tally, flock.voxel[k], wavelengths)
        for k in range(FLOCK):
            alive = flock.flying[k] != 0
            if alive and flock.heaviest[k] < single(FAINT):
                alive = _survives_roulette(flock, k, wavelengths)
            if alive and flock.voxel[k] != NO_VOXEL and voxels.optics[np.uint32(flock.voxel[k]), 0, 0] >= 0:
                continue
            flock.voxel[k] = NO_VOXEL
            if alive and _is_reflected(flock, k, voxels, escapes):
                continue
            in_flight += (photon < last) - flock.flying[k]
            flock.flying[k] = photon < last
            if photon < last:
                while photon >= emitters.ends[emitter]:
                    emitter += 1
                _launch(flock, k, photon, seed, emitters.table[emitter], wavelengths)
                photon += 1
        _visit(flock, voxels.optics, tally)
        _collide(flock, wavelengths, voxels.anisotropy)


def follow_photons(voxels: Voxels, emitters: Emitters, photons: int, seed: int) -> tuple[Array, Array]:
    """The weights that collided, (voxels, wavelengths), and those that left, (`EXITS`, wavelengths)."""
    nodes, wavelengths = voxels.optics.shape[:2]
    affordable = 1 + int(MOST_SPARE_BYTES / (8 * nodes * wavelengths))
    parts = min(threads.available(), 1 + photons // PHOTONS_PER_THREAD, affordable)
    tallies, escapes = np.zeros((parts, nodes, wavelengths), np.int64), np.zeros((parts, EXITS, wavelengths), np.int64)
    flocks = aligned_zeros((parts * _Flock.itemsize // 4,), np.dtype("f4")).view(_Flock)
    voxels = voxels._replace(
        flight=tuple(map(single, voxels.flight)),  # type: ignore[arg-type]
        anisotropy=single(voxels.anisotropy),  # type: ignore[arg-type]
        refractive_index=single(voxels.refractive_index),  # type: ignore[arg-type]
    )
    for first in range(0, photons, parts * PHOTONS_PER_CALL):
        count = min(parts * PHOTONS_PER_CALL, photons - first)
        _follow.in_parts(parts, flocks, voxels, emitters, first, count, seed, tallies, escapes)
    for tally in tallies[1:]:
        tallies[0] += tally
    return tallies[0], escapes.sum(axis=0)
