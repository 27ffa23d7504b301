"""What a reader says of a variable's place, as the geometry of its pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qpat_gpu.inputs.pixel_geometry import AS_ITK_HAS_PICTURES, COLUMNS, IN_DOUBT, ROWS, PixelGeometry
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.source import Source, Variable

PICTURE_FORMATS = ("TIFF", "PNG", "BMP", "JPEG", "DICOM")
COLUMNS_FIRST = ("NIfTI", "NRRD")


def spatial_axes(variable: Variable) -> list[int]:
    """Those that the columns of its affine are for."""
    letters = variable.meanings or variable.axes or "xyz"[: len(variable.shape)]
    return [axis for axis, letter in enumerate(letters) if letter in "sxyz"]


def affine_for(variable: Variable, axes: Sequence[int]) -> np.ndarray | None:
    """Its affine, with the columns of these stored axes first."""
    spatial = spatial_axes(variable)
    if variable.affine is None or not set(axes) <= set(spatial[:3]) or not np.linalg.det(variable.affine):
        return None
    columns = [spatial.index(axis) for axis in axes]
    return variable.affine[:, [*columns, *(column for column in range(4) if column not in columns)]]


def geometry_of_map(source: Source, variable: Variable, axes: Sequence[int]) -> PixelGeometry:
    """Along these stored axes. A header with no unit is taken to be in mm, as ITK takes it."""
    is_of_volumes = source.format in COLUMNS_FIRST
    unit = variable.unit or ("mm" if is_of_volumes else None)

    def in_mm(values: Sequence[float] | None) -> np.ndarray | None:
        return None if values is None or unit is None else 10 * CENTIMETRES[unit] * np.take(values, axes)

    steps = in_mm(variable.steps)
    geometry = PixelGeometry(
        shape=tuple(variable.shape[axis] for axis in axes),
        steps=steps if steps is not None and steps.all() else None,
        starts=in_mm(variable.starts),
        affine=affine_for(variable, axes),
        space=variable.space,
        first_axis=ROWS if source.format in PICTURE_FORMATS else None,
        probe_at=variable.probe_at,
    )
    if not is_of_volumes:
        return geometry
    if geometry.affine is not None and geometry.runs_along(AS_ITK_HAS_PICTURES):
        starts = (AS_ITK_HAS_PICTURES * geometry.affine[:3, 3])[: len(axes)]
        return replace(geometry, first_axis=COLUMNS, starts=starts if starts.any() else None)
    # MATLAB and nibabel write an array into NIfTI just as it is indexed.
    return replace(geometry, first_axis=COLUMNS if source.format == "NRRD" else IN_DOUBT)


def first_axis_of_image(source: Source) -> str | None:
    return COLUMNS if source.format in COLUMNS_FIRST else ROWS if source.rows_run_down else None
