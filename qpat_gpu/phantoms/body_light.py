"""The fluence in a body, by quick diffusion on its middle slice or by photons in all of it. Lengths are in cm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.inputs.measurement import FULL_WIDTHS
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.photons import PhotonTransport, bytes_per_voxel
from qpat_gpu.light.sources import JUST_INSIDE, PhotonSource
from qpat_gpu.phantoms.bodies.body import Body
from qpat_gpu.phantoms.fluence import solve_fluence
from qpat_gpu.phantoms.lamps import Lamp
from qpat_gpu.phantoms.sampling import Request, Sampling
from qpat_gpu.phantoms.sound import interpolation_matrix
from qpat_gpu.solvers.lattice import Lattice

REFRACTIVE_INDEX = 1.03  # tissue's over water's; photons take it as 1
VOXEL, VOXEL_ACROSS, BOX_ACROSS = 0.02, 0.06, 1.5  # the photons' box reaches that far from a slice
SUBSAMPLES = np.array([(-3, -1), (-1, 3), (1, -3), (3, 1)]) / 8  # of a voxel, so that thin skin is not missed
# The photons' noise is smoothed away: little in brightness, and more in colour, which changes slowly.
SLICE_BLURS, VOLUME_BLURS = ((0.016, 0.016, 0.07), (0.026, 0.026, 0.2)), ((0.025,) * 3, (0.06,) * 3)


def by_diffusion(
    optics: tuple[np.ndarray, np.ndarray], mask: np.ndarray, lamp: Lamp, grid: Sampling, request: Request, wide: bool
) -> np.ndarray:
    """(wavelengths, *grid), from (absorption, diffusion). If `wide`, a slice loses no light to its sides.

    Under a Gaussian band, a slice's fluence is the mean of slices whose transverse decay is normally distributed.
    """
    decays, weights = np.zeros(1), np.ones(1)
    if grid.ndim == 2 and not wide:
        places, weights = np.polynomial.legendre.leggauss(5)
        places = 1.6 * (places + 1)
        decays, weights = FULL_WIDTHS * places / lamp.height, weights * np.exp(-(places**2) / 2)
    light, on = lamp.on_surface(grid.points()), {"backend": request.backend, "device": request.device}
    options: dict[str, Any] = {"mask": mask, "boundary": "robin", "refractive_index": REFRACTIVE_INDEX, **on}

    def solve(mu: np.ndarray, d: np.ndarray, decay: float) -> np.ndarray:
        problem = mu, d, light, grid.fine_spacing
        return solve_fluence(*problem, transverse_decay=decay, face_mean="harmonic", rtol=1e-9, **options)[0]

    return np.array([np.average([solve(mu, d, decay) for decay in decays], 0, weights) for mu, d in zip(*optics)])


def lamp_source(lamp: Lamp, lattice: Lattice, photons: int, rng: np.random.Generator) -> PhotonSource:
    """Each ray starts where it enters the box, whose middle is the origin. Those that miss it are dropped."""
    places, directions = lamp.rays(photons, rng)
    spacing, middle = np.array(lattice.spacing)[:, None], np.array(lattice.shape)[:, None] / 2
    half_sides = (middle - 0.5 - JUST_INSIDE) * spacing
    to_near_wall, to_far_wall = ((side * half_sides * np.sign(directions) - places) / directions for side in (-1, 1))
    entry = to_near_wall.max(axis=0)
    hits = entry < to_far_wall.min(axis=0)
    corners = ((places + entry * directions) / spacing + middle).T[hits]
    return PhotonSource(corners, np.zeros(corners.shape), directions.T[hits], np.full(len(corners), 1 / photons), False)


def voxel_optics(states: Sequence[Body], axes: Sequence[np.ndarray]) -> np.ndarray:
    """(absorption and scattering, states × wavelengths, voxels), as means over each voxel."""
    x, y, z = axes
    optics = np.zeros((2, len(states), len(states[0].wavelengths), len(x), len(y), len(z)), np.float32)
    cuts = get_backend("cpu").each(
        lambda dx, dy: states[0].cut((x + dx * (x[1] - x[0]), y + dy * (y[1] - y[0]), z)), *SUBSAMPLES.T
    )

    def add_up(total: np.ndarray, coefficient: Any) -> None:
        for cut in cuts:
            total += coefficient(cut)

    coefficients = [body.absorption for body in states] + [body.scattering for body in states]
    get_backend("cpu").each(add_up, optics.reshape(-1, *optics.shape[2:]), coefficients)
    optics /= len(SUBSAMPLES)
    return optics.reshape(2, -1, len(x) * len(y) * len(z))


def _smoothed(fluence: np.ndarray, spacing: Sequence[float], blurs: Sequence[Sequence[float]]) -> np.ndarray:
    from scipy import ndimage

    brightness = ndimage.gaussian_filter(fluence.mean(axis=0), np.divide(blurs[0], spacing))
    colours = np.array(
        get_backend("cpu").each(lambda one: ndimage.gaussian_filter(one, np.divide(blurs[1], spacing)), fluence)
    )
    colours += np.float32(1e-12)
    colours *= brightness / colours.mean(axis=0)
    return colours


def _interpolated(fields: np.ndarray, known: Sequence[np.ndarray], wanted: Sequence[np.ndarray]) -> np.ndarray:
    x, y, z = map(interpolation_matrix, wanted, known)
    return np.einsum("wijk,xi,yj,zk->wxyz", fields, x, y, z, optimize=True)


def by_photons(
    states: Sequence[Body], lamp: Lamp, axes: Sequence[np.ndarray], request: Request, rng: np.random.Generator
) -> np.ndarray:
    """(states, wavelengths, x, y, z) on these three axes. Clear water fills the rest of the box.

    All states and wavelengths share the photons' paths, so little of the noise is left in their differences.
    """
    is_slice, voxel = len(states[0].half_sides) == 2, max(VOXEL, axes[0][1] - axes[0][0])
    half_sides, sizes = (*states[0].half_sides, BOX_ACROSS)[:3], (voxel, voxel, VOXEL_ACROSS if is_slice else voxel)
    voxels = [np.linspace(-half, half, 2 * round(half / size) + 1) for half, size in zip(half_sides, sizes)]
    lattice = Lattice(tuple(map(len, voxels)), tuple(float(axis[1] - axis[0]) for axis in voxels))
    backend, images = get_backend(request.backend, request.device), len(states) * len(states[0].wavelengths)
    with backend.activated():
        backend.require_memory(lattice.size, bytes_per_voxel(images), "The simulation")
        absorption, scattering = voxel_optics(states, voxels)
        medium = PhotonTransport(Geometry(lattice), absorption, scattering, request.anisotropy, 1.0, backend)
        fluence = medium.follow(lamp_source(lamp, lattice, request.photons, rng), request.photons, rng).fluence
    smooth = _smoothed(lattice.unflatten(fluence), lattice.spacing, SLICE_BLURS if is_slice else VOLUME_BLURS)
    return _interpolated(smooth, voxels, axes).reshape(len(states), -1, *map(len, axes))
