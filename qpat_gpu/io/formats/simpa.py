"""SIMPA's HDF5 output. Only the images, the grid and the Grüneisen map are read, never the true coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.io.formats.hdf5 import stack_of, value_at, variable_of
from qpat_gpu.io.source import Source, Variable, source_of

SETTINGS = "settings/Settings"
OPTICAL = "simulations/optical_forward_model_output"
RECONSTRUCTED = "simulations/reconstructed_data"
GRUENEISEN = "simulations/simulation_properties/gamma"


def recognises(file: Any) -> bool:
    return f"{OPTICAL}/initial_pressure" in file or RECONSTRUCTED in file


def _images(group: Any, spacing: Any, note: str, facts: dict[str, Any]) -> Variable:
    """One image per wavelength."""
    names = sorted(group, key=float)
    stack = stack_of(group.name.rpartition("/")[2], [variable_of(group[name]) for name in names])
    return replace(
        stack,
        axes="wxyz"[: len(stack.shape)],
        steps=None if spacing is None else (float(spacing),) * len(stack.shape),
        unit="mm",
        facts={"wavelengths": [float(name) for name in names], **facts},
        notes=(note,),
    )


def _scaled(fetch: Callable[[Any], Any], factor: float) -> Callable[[Any], Any]:
    return lambda index: fetch(index) * factor


def _initial_pressure(file: Any, spacing: Any) -> Variable:
    group = file[f"{OPTICAL}/initial_pressure"]
    units = str(value_at(file, f"{OPTICAL}/units/{next(iter(group))}"))
    facts, factor, note = {}, 1e-3, "SIMPA's absorbed energy per unit of light, converted from 1/cm³ to 1/mm³"
    if units == "newton_per_meters_squared":
        energy = value_at(file, f"{SETTINGS}/optical_model_settings/Settings/laser_pulse_energy_in_millijoule")
        factor, note = 1e-9, f"SIMPA's initial pressure in Pa, from a pulse of {energy} mJ, converted to J/mm³"
        gamma = value_at(file, GRUENEISEN)
        if gamma is not None and np.all(gamma > 0):
            facts["grueneisen"] = float(gamma.flat[0]) if np.ptp(gamma) == 0 else gamma
    images = _images(group, spacing, note + ".", facts)
    return replace(images, fetch=_scaled(images.fetch, factor))


def read(file: Any) -> Source:
    spacing, variables = value_at(file, f"{SETTINGS}/voxel_spacing_mm"), []
    if f"{OPTICAL}/initial_pressure" in file:
        variables.append(_initial_pressure(file, spacing))
    if RECONSTRUCTED in file:
        own = value_at(file, f"{SETTINGS}/reconstruction_model_settings/Settings/voxel_spacing_mm")
        note = "SIMPA's reconstructed image, in arbitrary units."
        variables.append(_images(file[RECONSTRUCTED], spacing if own is None else own, note, {"calibrated": False}))
    return source_of("SIMPA", variables, variables[0].name)
