"""The forward problem as one call."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.backend import get_backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import checked_illumination, checked_optics
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import FACE_MEANS, LightModel
from qpat_gpu.light.operator import LightField
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.solvers.linear import SOLVERS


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
) -> np.ndarray:
    """Solve -div(D grad u) + (mu + D B²) u = 0 for each light. Returns (lights, *grid), zero outside the mask.

    `absorption` and `diffusion` are maps or numbers; the other physical arguments are as in `Measurement`. An
    iterative solve stops when the residual is below `rtol` of the right-hand side and the estimated error at each
    node is below 1e5 `rtol` of that node's value. Otherwise it raises ConvergenceError.
    """
    maps = validation.real_array("absorption", absorption), validation.real_array("diffusion", diffusion)
    shapes = [array.shape for array in maps if array.size > 1] + ([] if mask is None else [np.shape(mask)])
    grid = validation.grid_shape("The problem", shapes[0] if shapes else np.shape(illumination)[1:])
    lattice = Lattice(grid, tuple(validation.one_or_each("spacing", spacing, len(grid), "axis").tolist()))
    edge_width = FACE_MEANS[validation.choice("face_mean", face_mean, FACE_MEANS)]
    solver = validation.choice("solver", solver, SOLVERS)
    optics = checked_optics(boundary, refractive_index, collimated, transverse_decay, len(grid), solver)
    tolerance = validation.positive_number("rtol", rtol)
    chosen = get_backend(backend, device)
    with chosen.activated():
        count = len(illumination) if np.ndim(illumination) in (1, len(grid) + 1) else 1
        chosen.require_memory(lattice.size, solve_bytes_per_node(count, optics.solver, optics.collimated), "A solve")
        geometry = Geometry(lattice, None if mask is None else validation.tissue_mask(mask, grid))
        lights = checked_illumination(illumination, geometry)
        if lights.ndim != len(grid) + 1:
            raise InputError(f"illumination has shape {lights.shape}; it must be (lights, *{grid}).")
        mu = chosen.xp.asarray(_coefficient("absorption", maps[0], geometry.mask, zero_allowed=True))
        d = chosen.xp.asarray(_coefficient("diffusion", maps[1], geometry.mask, zero_allowed=False))
        model = LightModel(geometry, lights.reshape(len(lights), -1), optics, chosen)
        return to_host(lattice.unflatten(LightField(model, mu, d, tolerance, edge_width=edge_width).fluence))
