"""k-Wave's HDF5 input and output files: axes reversed, lengths in metres."""

from __future__ import annotations

from typing import Any

from qpat_gpu.io.formats.hdf5 import value_at, variable_of
from qpat_gpu.io.source import Source, rounded, source_of

IMAGES = ("p0_source_input", "p_final")


def recognises(file: Any) -> bool:
    return any(name in file for name in IMAGES)


def read(file: Any) -> Source:
    spacing, variables = [value_at(file, f"d{axis}") for axis in "xyz"], []
    for name in (name for name in IMAGES if name in file):
        ndim = file[name].ndim
        # A 2D file has no use for dz, and may leave it out.
        steps = None if spacing[0] is None else tuple(rounded(spacing[0] if h is None else h) for h in spacing[:ndim])
        variables.append(variable_of(file[name], reverse=True, axes="xyz"[:ndim], steps=steps, unit="m"))
    return source_of("k-Wave", variables, variables[0].name)
