"""One file's variables as the keys of a measurement, with notes on every choice that was made for the user."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu import validation
from qpat_gpu.errors import InputError
from qpat_gpu.io import keys
from qpat_gpu.io.axes import ORDER, Hints, checked_axes, in_standard_order, infer_axes, like_image
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.source import Source, Variable
from qpat_gpu.io.stored import kind_of
from qpat_gpu.measurement import KEYS

MAPS = ("illumination", "mask", "grueneisen")
_AXIS_NAMES = {"l": "lights", "w": "wavelengths", "f": "frames"}


@dataclass(frozen=True)
class Selection:
    """Which part of a file to read, and how."""

    variable: str | None = None
    axes: str | None = None
    frame: int | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"Unknown decimal {self.decimal!r}; choose point or comma.")
        if not isinstance(self.frame, int | np.integer | None):
            raise InputError(f"frame must be a whole number; found {self.frame!r}.")


@dataclass
class Reading:
    """Arrays in `values` are (wavelengths, lights, x, y, z). `missing` maps a required flag to the reason."""

    values: dict[str, Any]
    layout: str = ""
    frames: int = 1
    notes: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)


def file_reference(value: Any) -> tuple[Path, str | None] | None:
    """FILE or FILE:VARIABLE, if `value` names a file."""
    if not isinstance(value, str | PathLike):
        return None
    file, _, name = str(value).rpartition(":")
    if Path(file).is_file() and not Path(value).exists():
        return Path(file), name
    looks_like_file = isinstance(value, PathLike) or Path(value).suffix[1:2].isalpha() and "=" not in str(value)
    return (Path(value), None) if looks_like_file or Path(value).is_file() else None


def read_map(key: str, path: Path, name: str | None, decimal: str | None = None) -> np.ndarray:
    with open_source(path, decimal) as source:
        return keys.choose_image(source, name, key).read()


def _stated(source: Source, image: Variable, given: dict[str, Any], reading: Reading) -> None:
    """Collect every key but the pressure and the grid: the user's first, then the format's, then the file's."""
    values, used = reading.values, [image.name]
    values |= image.facts
    if "background_diffusion" in given or "background_scattering" in given:
        given = {"background_diffusion": None, "background_scattering": None} | given
    for key in (key for key in KEYS if key not in ("pressure", "spacing", "length_unit")):
        value = given.get(key)
        if key in MAPS and isinstance(value, str) and value in source.variables:
            values[key] = source.variables[value].read()
        elif key in given:
            values[key] = value
        elif variable := keys.find(source, (key, *keys.ALIASES.get(key, ())), image.name):
            used.append(variable.name)
            if variable is not image and 0 not in variable.shape:
                values[key] = variable.read()
    absent = [key for key in KEYS if key not in values and key not in ("pressure", "spacing", "length_unit")]
    reading.notes += keys.misspellings(source, used, absent)


def _grid(source: Source, image: Variable, given: dict[str, Any]) -> tuple[Any, str | None, str | None]:
    """The spacing that does not depend on the axes, the unit that the file measures it in, and the result's unit."""
    spacing, own_unit = (given["spacing"], None) if "spacing" in given else keys.find_spacing(source, image.name)
    stated = None if "length_unit" in given else keys.find_length_unit(source, image.name)
    unit = given.get("length_unit", stated and stated.read())
    if spacing is None and image.steps is not None:
        own_unit = image.unit or "?"
    return spacing, own_unit, None if unit is None else validation.length_unit(unit)


def _axes(source: Source, image: Variable, selection: Selection, values: dict[str, Any], spacing: Any) -> str:
    if selection.axes is not None:
        return checked_axes(selection.axes, image.shape)
    if image.axes is not None:
        return image.axes
    maps = [getattr(values.get(key), "shape", ()) for key in ("mask", "grueneisen")]
    grids = [tuple(n for n in shape if n > 1) for shape in maps if sum(n > 1 for n in shape) > 1]
    hints = Hints(
        wavelengths=np.size(values.get("wavelengths", 0)),
        grid=grids[0] if grids else None,
        dimensions=np.size(spacing) if np.size(spacing) in (2, 3) else None,
        standard=image.name.rpartition("/")[2] == "pressure",
        volumetric=source.format == "NIfTI" or bool(image.steps and all(image.steps)),
    )
    return infer_axes(image.shape, hints)


def _pressure(image: Variable, letters: str, frame: int | None, reading: Reading) -> np.ndarray:
    index: tuple[Any, ...] = ()
    reading.frames = image.shape[letters.index("f")] if "f" in letters else 1
    if frame is None and reading.frames > 1:
        reading.missing["--frame N"] = f"The file holds {reading.frames} frames; qpat batch would take them all"
    if not 0 <= (frame or 0) < reading.frames:
        raise InputError(f"There is no frame {frame}: the file has {reading.frames}, counted from 0. See also --axes.")
    if "f" in letters:
        index = (*[slice(None)] * letters.index("f"), int(frame or 0))
    return in_standard_order(validation.real_array("pressure", image.read(index)), letters.replace("f", ""))


def _set_grid(reading: Reading, spacing: Any, own_unit: str | None, unit: str | None, format_unit: str | None) -> None:
    unit = unit or (own_unit if own_unit != "?" else None) or format_unit
    if spacing is None or (own_unit and not np.all(spacing)):
        reading.missing["--spacing H"] = "The distance between nodes is not in the file"
        spacing = None
    if own_unit == "?" and unit is None:
        reading.missing["--length-unit mm|cm|m"] = (
            f"The file gives the spacing {np.ravel(spacing).tolist()} with no unit"
        )
    reading.values["length_unit"] = unit = unit or "cm"
    if spacing is not None:
        factor = validation.CENTIMETRES[own_unit] / validation.CENTIMETRES[unit] if own_unit not in (None, "?") else 1
        reading.values["spacing"] = validation.real_array("spacing", spacing).astype(float).reshape(-1) * factor


def read_file(path: Path, selection: Selection, given: dict[str, Any]) -> Reading:
    """`given` holds the keys that the user supplies, which override the file's."""
    reading = Reading({})
    with open_source(path, selection.decimal) as source:
        kind = kind_of(source, path)
        if kind not in (None, "measurement"):
            raise InputError(f"{path} is a {kind}, not a measurement. Results open with load_result or qpat report.")
        image = keys.choose_image(source, selection.variable)
        if image.dtype.kind == "O":
            image.read()
        _stated(source, image, given, reading)
        spacing, own_unit, unit = _grid(source, image, given)
        letters = _axes(source, image, selection, reading.values, spacing)
        pressure = reading.values["pressure"] = _pressure(image, letters, selection.frame, reading)
    sizes = dict(zip(ORDER, pressure.shape))
    if spacing is None and image.steps is not None:
        spacing = [image.steps[letters.index(axis)] for axis in "xyz" if sizes[axis] > 1]
    elif np.size(spacing) == 3 and min(pressure.shape[2:]) == 1 and (own_unit or "z" in letters):
        spacing = [h for h, axis in zip(np.ravel(spacing), "xyz") if sizes[axis] > 1]
    _set_grid(reading, spacing, own_unit, unit, image.unit)
    for key in MAPS:
        value: Any = reading.values.get(key)
        if getattr(value, "size", 1) > 1 and value.dtype.kind != "U":
            reading.values[key] = like_image(key, value, letters, sizes)
    named = [_AXIS_NAMES.get(letter, letter) for letter in letters if letter != "."]
    reading.layout = f"{source.format}; {image.name!r} {image.shape} is read as ({', '.join(named)})"
    reading.notes += image.notes
    if not (selection.axes or image.axes) and "".join(a for a in ORDER if a in letters) != letters.replace(".", ""):
        reading.notes.append(f"{reading.layout}. If that is wrong, give --axes.")
    if selection.variable is None and sum(v.axes is not None for v in source.variables.values()) > 1:
        reading.notes.append(f"{image.name!r} is read; --variable picks another of {', '.join(source.variables)}.")
    return reading
