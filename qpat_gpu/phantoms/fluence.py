"""The forward problem as one call."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from qpat_gpu.backend import Backend, get_backend, to_host
from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import checked_illumination, checked_optics
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import FACE_MEANS, LightModel, Optics
from qpat_gpu.light.operator import LightField
from qpat_gpu.light.photons import TRANSPORTS, PhotonTransport, bytes_per_voxel
from qpat_gpu.light.sources import surface_source
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.solvers.linear import SOLVERS

PHOTONS, ANISOTROPY = 1_000_000, 0.9


def solve_bytes_per_node(lights: int, solver: str, collimated: bool) -> int:
    """Peak memory of one solve, from the arrays that it holds."""
    assembled = {"sparse": 350, "direct": 600}.get(solver, 0)
    return 75 + 52 * lights + assembled + collimated * (60 + 30 * lights) * min(lights, 6)


def _coefficient(name: str, value: np.ndarray, mask: np.ndarray, zero_allowed: bool) -> np.ndarray:
    if value.size != 1 and value.shape != mask.shape:
        raise InputError(f"{name} has shape {value.shape}, but the grid has shape {mask.shape}. They must match.")
    value = np.broadcast_to(value.reshape(()) if value.size == 1 else value, mask.shape)
    if not mask.all():
        value = np.where(mask, value, value[mask][0])
    return np.ascontiguousarray(validation.positive(name, value, zero_allowed), float).reshape(-1)


def checked_transport(transport: Any, photons: Any, anisotropy: Any, usual_anisotropy: float) -> tuple[str, int, float]:
    transport = validation.choice("transport", transport, TRANSPORTS)
    if transport == "diffusion" and (photons is not None or anisotropy is not None):
        message = "Diffusion uses neither photons nor anisotropy. For those, set the transport to monte-carlo."
        warnings.warn(message, QpatWarning, stacklevel=3)
    cosine = validation.real_array("anisotropy", usual_anisotropy if anisotropy is None else anisotropy)
    if cosine.size != 1 or not -1 < cosine.item() < 1:
        raise InputError(f"anisotropy is a mean cosine: give one number between -1 and 1, not {anisotropy}.")
    return transport, validation.whole_number("photons", PHOTONS if photons is None else photons), float(cosine.item())


def _photon_medium(
    geometry: Geometry, mu: np.ndarray, d: np.ndarray, optics: Optics, anisotropy: float, backend: Backend
) -> PhotonTransport:
    scattering = 1 / (3 * d) - mu
    if (scattering < -1e-6 * mu).any():
        raise InputError(
            "The scattering, 1 / (3 diffusion) - absorption, is negative in places. "
            "Give the diffusion as 1 / (3 (absorption + reduced scattering))."
        )
    absorption = mu + d * optics.transverse_decay**2
    index = optics.refractive_index if optics.boundary == "robin" else 1.0
    return PhotonTransport(geometry, absorption[None], np.maximum(scattering, 0)[None], anisotropy, index, backend)


def _by_photons(
    medium: PhotonTransport, light: np.ndarray, optics: Optics, photons: int, rng: np.random.Generator
) -> np.ndarray:
    source = surface_source(medium.geometry, light, medium.normals, optics.collimated)
    if not len(source.energies):
        return np.zeros(light.shape)
    fluence = medium.follow(source, photons, rng).fluence[0].astype(float)
    if optics.boundary == "robin":
        return fluence
    # Transport cannot be given a surface's fluence. So diffuse light of that pattern enters, as much as matches it.
    stated, found = light[medium.geometry.surface].astype(float), fluence[medium.geometry.surface]
    if not stated @ found:
        raise InputError(f"None of {photons} photons collided in the lit surface. Give more photons.")
    return fluence * (stated @ stated) / (stated @ found)


def solve_fluence(
    absorption: Any,
    diffusion: Any,
    illumination: Any,
    spacing: Any,
    *,
    mask: Any = None,
    boundary: str = "dirichlet",
    refractive_index: float = 1.37,
    collimated: bool = False,
    transverse_decay: float = 0.0,
    face_mean: str = "arithmetic",
    rtol: float = 1e-10,
    solver: str = "auto",
    backend: str = "cpu",
    device: int | None = None,
    transport: str = "diffusion",
    photons: int | None = None,
    anisotropy: float | None = None,
    seed: int = 0,
) -> np.ndarray:
    """Solve -div(D grad u) + (mu + D B²) u = 0 for each light. Returns (lights, *grid), zero outside the mask.

    `absorption` and `diffusion` are maps or numbers; the other physical arguments are as in `Measurement`. An
    iterative solve stops when the residual is below `rtol` of the right-hand side and the estimated error at each
    node is below 1e5 `rtol` of that node's value. Otherwise it raises ConvergenceError.

    With `transport="monte-carlo"`, `photons` photons (a million) are followed for each light instead. They scatter at
    the rate (1 / (3 D) - mu) / (1 - g), by Henyey and Greenstein's law with the `anisotropy` g (0.9).
    """
    maps = validation.real_array("absorption", absorption), validation.real_array("diffusion", diffusion)
    shapes = [array.shape for array in maps if array.size > 1] + ([] if mask is None else [np.shape(mask)])
    grid = validation.grid_shape("The problem", shapes[0] if shapes else np.shape(illumination)[1:])
    lattice = Lattice(grid, tuple(validation.one_or_each("spacing", spacing, len(grid), "axis").tolist()))
    edge_width = FACE_MEANS[validation.choice("face_mean", face_mean, FACE_MEANS)]
    solver = validation.choice("solver", solver, SOLVERS)
    optics = checked_optics(boundary, refractive_index, collimated, transverse_decay, len(grid), solver)
    tolerance = validation.positive_number("rtol", rtol)
    transport, photons, anisotropy = checked_transport(transport, photons, anisotropy, ANISOTROPY)
    by_photons = transport == "monte-carlo"
    rng = np.random.default_rng(validation.whole_number("seed", seed, zero_allowed=True))
    chosen = get_backend(backend, device)
    with chosen.activated():
        count = len(illumination) if np.ndim(illumination) in (1, len(grid) + 1) else 1
        per_node = solve_bytes_per_node(count, optics.solver, optics.collimated)
        chosen.require_memory(lattice.size, bytes_per_voxel(1) + 24 * count if by_photons else per_node, "A solve")
        geometry = Geometry(lattice, None if mask is None else validation.tissue_mask(mask, grid))
        lights = checked_illumination(illumination, geometry)
        if lights.ndim != len(grid) + 1:
            raise InputError(f"illumination has shape {lights.shape}; it must be (lights, *{grid}).")
        lights = lights.reshape(len(lights), -1)
        mu = _coefficient("absorption", maps[0], geometry.mask, zero_allowed=True)
        d = _coefficient("diffusion", maps[1], geometry.mask, zero_allowed=False)
        if by_photons:
            medium = _photon_medium(geometry, mu, d, optics, anisotropy, chosen)
            return lattice.unflatten(np.stack([_by_photons(medium, light, optics, photons, rng) for light in lights]))
        model, upload = LightModel(geometry, lights, optics, chosen), chosen.xp.asarray
        field = LightField(model, upload(mu), upload(d), tolerance, edge_width=edge_width)
        return to_host(lattice.unflatten(field.fluence))
