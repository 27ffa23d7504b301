"""k-Wave's HDF5 input and output files: axes reversed, lengths in metres, and an absorbing border round the medium."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.io.formats.hdf5 import value_at, variable_of
from qpat_gpu.io.source import Source, Variable, rounded, source_of

IMAGES = ("p0_source_input", "p_final")
NOT_INITIAL = (
    "'p_final' is the sound field at k-Wave's last step: it is an initial pressure only after a time reversal."
)


def recognises(file: Any) -> bool:
    return any(name in file for name in IMAGES)


def _without_border(file: Any, image: Variable) -> Variable:
    widths = [int(value_at(file, f"pml_{axis}_size") or 0) * (n > 1) for axis, n in zip("xyz", image.shape)]
    # k-Wave can leave the border out of an output, which is then smaller than the grid.
    whole = all(value_at(file, f"N{axis}") in (None, n) for axis, n in zip("xyz", image.shape))
    if not (any(widths) and whole and all(n - 2 * width >= 1 for n, width in zip(image.shape, widths))):
        return image
    values = image.read()
    inner = values[tuple(slice(width, n - width) for n, width in zip(image.shape, widths))]
    note = f"k-Wave's absorbing border (PML) of {max(widths)} nodes"
    if image.name == IMAGES[0] and np.count_nonzero(inner) < np.count_nonzero(values):
        return replace(image, notes=(f"{note} holds some of the image, and was kept. Leave it out with --mask.",))
    starts = image.steps and tuple(width * step for width, step in zip(widths, image.steps))
    return replace(image, shape=inner.shape, fetch=inner.__getitem__, starts=starts, notes=(f"{note} was cropped.",))


def read(file: Any) -> Source:
    spacing, variables = [value_at(file, f"d{axis}") for axis in "xyz"], []
    for name in (name for name in IMAGES if name in file):
        ndim = file[name].ndim
        # A 2D file has no use for dz, and may leave it out.
        steps = None if spacing[0] is None else tuple(rounded(spacing[0] if h is None else h) for h in spacing[:ndim])
        image = variable_of(file[name], reverse=True, axes="xyz"[:ndim], steps=steps, unit="m")
        image = _without_border(file, image)
        variables.append(replace(image, notes=(*image.notes, NOT_INITIAL)) if name == "p_final" else image)
    return source_of("k-Wave", variables, variables[0].name)
