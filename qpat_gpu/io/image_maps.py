"""The maps that come with an image's file, or beside it, laid onto that image."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.laying import Located, lay_onto
from qpat_gpu.inputs.matching import by_headers
from qpat_gpu.inputs.pixel_geometry import PATIENT, PixelGeometry, resampled
from qpat_gpu.inputs.validation import CENTIMETRES, in_unit, real_array
from qpat_gpu.io.axes import ORDER, like_image
from qpat_gpu.io.maps import MAPS, StoredMap, anatomy_in, stored_map
from qpat_gpu.io.placing import COLUMNS_FIRST, affine_for, first_axis_of_image, geometry_of_map, spatial_axes
from qpat_gpu.io.selection import Reading
from qpat_gpu.io.source import Source, Variable

PER_IMAGE = ("illumination", "fluence")  # maps that may have the axes of the wavelengths and the lights too


def _like_stored_image(stored: StoredMap, source: Source, image: Variable, notes: list[str]) -> np.ndarray:
    """A file of volumes may hold lights along an axis of space. So these maps are only turned, and never resampled."""
    axes = [axis for axis in spatial_axes(image) if image.shape[axis] > 1]
    own, pixels = stored.located, replace(geometry_of_map(source, image, axes), steps=None)
    if own is None or sorted(own.geometry.shape) != sorted(pixels.shape):
        return stored.values
    if (found := by_headers(own.geometry, pixels)) is None or found.warning:
        return stored.values
    notes += [f"{own.name} {found.note}"] * bool(found.note)
    layers = np.array([resampled(layer, found.to_own, pixels.shape) for layer in own.layers])
    others = [count for axis, count in enumerate(image.shape) if axis not in axes and count > 1]
    layers = layers.reshape(*(others if np.prod(others) == len(layers) else [-1]), *pixels.shape)
    return np.moveaxis(layers, range(-len(axes), 0), range(len(axes))) if source.format in COLUMNS_FIRST else layers


def with_maps(source: Source, image: Variable, path: Path, given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    """`given`, with the values of each map that names a file or a variable; and with the file's own ultrasound."""
    given = dict(given)
    if source.ultrasound not in (None, image.name) and "underlay" not in given:
        given["underlay"] = anatomy_in(source, source.variables[str(source.ultrasound)], "The file's ultrasound")
    for key in (key for key in MAPS if key in given):
        if isinstance(given[key], str) and given[key] in source.variables:
            given[key] = stored_map(source, source.variables[given[key]], path)
        if not isinstance(stored := given[key], StoredMap):
            continue
        if stored.variable.name == image.name and stored.path.samefile(path):
            raise InputError(
                f"The {key} would be the image {image.name!r} itself. Name another with --{key} FILE:NAME."
            )
        if key in PER_IMAGE:
            given[key] = _like_stored_image(stored, source, image, notes)
        else:
            given[key] = stored.located or stored.values
        if key == "labels" and stored.variable.names:
            given.setdefault("label_names", stored.variable.names)
        drawing = stored.values if isinstance(stored.values, Drawing) else None
        if drawing and not (drawing.in_metres or drawing.upright or drawing.on_underlay or source.rows_run_down):
            name = stored.path.name
            notes.append(f"The ROIs' rows are taken as x. If you drew them on a TIFF from qpat, give {name}:upright.")
    return given


def grid_of_maps(values: dict[str, Any], image: Variable) -> tuple[tuple[int, ...] | None, int | None]:
    """What the first map says of the image's stored axes: their sizes, or else only their number."""
    for value in map(values.get, ("mask", "grueneisen", "labels")):
        if isinstance(value, Located):
            sides, stored = value.geometry.shape, [count for count in image.shape if count > 1]
            for first in range(len(stored) - len(sides) + 1):
                if Counter(stored[first : first + len(sides)]) == Counter(sides):
                    return tuple(stored[first : first + len(sides)]), None
            return None, len(sides)
        if len(sides := tuple(count for count in getattr(value, "shape", ()) if count > 1)) > 1:
            return sides, None
    return None, None


def _pixels_of(source: Source, image: Variable, letters: str, values: dict[str, Any]) -> PixelGeometry:
    """In the order of the measurement's grid."""
    sides = dict(zip(ORDER, values["pressure"].shape))
    axes = [letters.index(axis) for axis in "xyz" if sides[axis] > 1]
    millimetres = 10 * CENTIMETRES[values["length_unit"]]

    def per_axis(name: str, counts: tuple[int, ...]) -> np.ndarray | None:
        lengths = values.get(name)
        if lengths is None or np.size(lengths) not in counts:
            return None
        lengths = real_array(name, in_unit(name, lengths, values["length_unit"], 1))
        return millimetres * np.broadcast_to(lengths.reshape(-1), len(axes))

    stated: Any = values.get("affine")
    affine = np.reshape(stated, (4, 4)) if np.size(stated) == 16 else affine_for(image, axes)
    return PixelGeometry(
        shape=tuple(image.shape[axis] for axis in axes),
        steps=per_axis("spacing", (1, len(axes))),
        starts=per_axis("origin", (len(axes),)),
        affine=affine,
        space=PATIENT if np.size(stated) == 16 else image.space,
        first_axis=first_axis_of_image(source),
        stored_order=tuple(np.argsort(axes).tolist()),
    )


def lay_maps(source: Source, image: Variable, letters: str, reading: Reading, given: dict[str, Any]) -> None:
    """Leaves each map in `reading` on the image's grid, or in the standard order."""
    values, sides = reading.values, dict(zip(ORDER, reading.values["pressure"].shape))
    pixels = _pixels_of(source, image, letters, values)
    laid = lay_onto(pixels, values, values["length_unit"])
    values |= laid.keys
    reading.notes += laid.notes
    reading.warnings += laid.warnings
    for key in MAPS:
        array: Any = values.get(key)
        is_laid = key in laid.keys and np.shape(array)[-pixels.ndim :] == pixels.shape
        if isinstance(array, np.ndarray) and array.size > 1 and array.dtype.kind != "U" and not is_laid:
            stored = given.get(key)
            drawn_here = isinstance(stored, StoredMap) and stored.variable.axes and not stored.variable.unit
            values[key] = like_image(key, array, ORDER if drawn_here else letters, sides)
