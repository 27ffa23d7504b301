"""One file's variables as the keys of a measurement, with notes on every choice that was made for the user."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import KEYS
from qpat_gpu.inputs.pixel_geometry import PATIENT
from qpat_gpu.io import keys
from qpat_gpu.io.axes import (
    AXIS_NAMES,
    ORDER,
    Hints,
    checked_axes,
    declared_axes,
    in_standard_order,
    infer_axes,
    standard_series_axes,
)
from qpat_gpu.io.image_maps import grid_of_maps, lay_maps, with_maps
from qpat_gpu.io.maps import turning_warnings
from qpat_gpu.io.page_names import in_named_order
from qpat_gpu.io.placing import affine_for
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.selection import Reading, Selection, read_frame
from qpat_gpu.io.signal_files import choose_signals, read_signals
from qpat_gpu.io.source import Source, Variable
from qpat_gpu.io.spacing import Spacing, named_spacing, spacing_from_vectors
from qpat_gpu.io.stored import PROVENANCE, kind_of
from qpat_gpu.io.sweeps import split_repeats

FEW_LIGHTS = 4
_DESCRIBING = tuple(key for key in KEYS if key not in ("pressure", "spacing", "length_unit"))


def _axes(
    source: Source, image: Variable, selection: Selection, values: dict[str, Any], spacing: Any, ours: bool
) -> tuple[str, bool]:
    """The image's axes, and whether that involved a guess."""
    if selection.axes is not None or image.axes is not None:
        return image.axes if selection.axes is None else checked_axes(selection.axes, image.shape), False  # type: ignore[return-value]
    grid, dimensions = grid_of_maps(values, image)
    hints = Hints(
        wavelengths=np.size(values.get("wavelengths", 0)),
        grid=grid,
        dimensions=np.size(spacing) if np.size(spacing) in (2, 3) else dimensions,
        standard=image.name.rpartition("/")[2] == "pressure",
        volumetric=source.format in ("NIfTI", "NRRD") or bool(image.steps and all(image.steps)),
        name=image.name,
    )
    if image.meanings and (letters := declared_axes(image.shape, image.meanings, hints)):
        return letters, sum(n > 1 for n in image.shape) > 2
    frames = np.size(values["time"]) if "time" in values else None
    if hints.standard and (letters := standard_series_axes(image.shape, hints, frames, ours)):
        return letters, False
    letters = infer_axes(image.shape, hints)
    if "l" in letters and image.shape[letters.index("l")] == frames and values.get("illumination") is None:
        letters = letters.replace("l", "f")
    in_order = "".join(axis for axis in ORDER if axis in letters) == letters.replace(".", "")
    return letters, not in_order or (not hints.standard and sum(n > 1 for n in image.shape) > 2)


def _frames_or_lights(image: Variable, letters: str, reading: Reading) -> str:
    """A spare axis before the wavelengths' holds frames, as in the standard order. Elsewhere it may."""
    if letters.replace(".", "").startswith("lw"):
        return letters.replace("l", "f")
    if (count := image.shape[letters.index("l")]) > 2:
        as_frames = letters.replace("l", "f").replace(".", "")
        reading.warnings.append(
            f"An axis of {count} is read as lights, which make one result. If they are frames, give --axes {as_frames}."
        )
    return letters


def _set_grid(reading: Reading, spacing: Spacing, unit: str | None, format_unit: str | None) -> None:
    own, values = spacing.unit, spacing.values
    unit = unit or (own if own != "?" else None) or format_unit
    if values is None or (own and not np.all(values)):
        reading.missing["--spacing H"] = "The distance between nodes is not in the file"
        values = None
    if own == "?" and unit is None:
        reading.missing["--length-unit mm|cm|m"] = (
            f"The file gives the spacing {np.ravel(values).tolist()} with no unit"
        )
    if unit is None and own is None and values is not None and not reading.missing:
        reading.notes.append("No unit is stated, so lengths are read in cm. If that is wrong, give --length-unit.")
    reading.values["length_unit"] = unit = unit or "cm"
    if values is None:
        return
    factor = validation.CENTIMETRES[own] / validation.CENTIMETRES[unit] if own not in (None, "?") else 1
    values = validation.real_array("spacing", validation.in_unit("spacing", values, unit, 1))
    reading.values["spacing"] = values = values.astype(float).reshape(-1) * factor
    if spacing.origin is not None:
        reading.values.setdefault("origin", np.multiply(spacing.origin, factor))
    if len(spacing.letters) == len(values) > 1 and (np.ptp(values) or spacing.origin is not None):
        places = ("the rows (first axis)", "the columns (second axis)", "the third axis")
        went = ", ".join(f"d{a} = {h:g} {unit} to {place}" for a, h, place in zip(spacing.letters, values, places))
        reading.notes.append(f"The spacing went {went}. If that is wrong, give --spacing in the axes' order.")


def _spacing(source: Source, image: Variable, letters: str, sizes: dict[str, int], stated: Spacing) -> Spacing:
    present = [axis for axis in "xyz" if sizes[axis] > 1]
    if stated.values is None and image.steps is not None:
        places = [letters.index(axis) for axis in present]
        origin = None if image.starts is None else np.take(image.starts, places)
        return Spacing(np.take(image.steps, places), image.unit or "?", origin)
    if stated.values is None:
        return spacing_from_vectors(source, image.name, tuple(sizes[axis] for axis in present))
    if np.size(stated.values) == 3 and len(present) == 2 and (stated.unit or "z" in letters):
        kept = ["xyz".index(axis) for axis in present]
        return stated.ordered(kept) if stated.letters else stated._replace(values=np.ravel(stated.values)[kept])
    return stated


def _read_image(source: Source, path: Path, selection: Selection, given: dict[str, Any], ours: bool) -> Reading:
    image, notes = keys.choose_image(source, selection.variable), []  # type: ignore[var-annotated]
    if image.is_picture or image.drawing:
        raise InputError(f"{path} is a colour picture or a drawing, not an image of pressures. Export the values.")
    if image.dtype.kind == "O" or image.problem:
        image.read()
    image, given = in_named_order(image, given)
    values, said = keys.stated_keys(source, image, _DESCRIBING, with_maps(source, image, path, given, notes))
    reading = Reading(values, notes=[*image.notes, *notes, *said])
    stated = Spacing(given["spacing"]) if "spacing" in given else named_spacing(source, image.name)
    named_unit = None if "length_unit" in given else keys.find_length_unit(source, image.name)
    unit = given.get("length_unit", named_unit and named_unit.read().flat[0])
    letters, guessed = _axes(source, image, selection, values, stated.values, ours)
    if guessed and not ours and values.get("illumination") is None and "w" in letters and "l" in letters:
        letters = _frames_or_lights(image, letters, reading)
    if not ours:
        image, letters = split_repeats(image, letters, values, reading.notes)
    pressure = validation.real_array("pressure", read_frame(image, letters, selection, reading))
    values["pressure"] = in_standard_order(pressure, letters.replace("f", ""))
    sizes = dict(zip(ORDER, values["pressure"].shape))
    # With a spacing of the user's, a Vevo struct has always been read in cm.
    format_unit = None if source.format.startswith("Vevo (") and "spacing" in given else image.unit
    _set_grid(
        reading, _spacing(source, image, letters, sizes, stated), unit and validation.length_unit(unit), format_unit
    )
    grid_axes = [letters.index(axis) for axis in "xyz" if sizes[axis] > 1]
    if not ours:
        values.setdefault("affine", affine_for(image, grid_axes) if image.space == PATIENT else None)
        rows_first = letters.find("x") < letters.find("y")
        if source.rows_run_down and not (sizes["z"] > 1 and image.meanings):
            values.setdefault("top", "x-" if rows_first else "y-")
    lay_maps(source, image, letters, reading, given)
    named = [AXIS_NAMES.get(letter, letter) for letter in letters if letter != "."]
    reading.layout = f"{source.format}; {image.name!r} {image.shape} is read as ({', '.join(named)})"
    if guessed and not ours:
        remedy = "give --axes, or --wavelengths" if "l" in letters else "give --axes"
        reading.notes.append(f"{reading.layout}. If that is wrong, {remedy}.")
    pages = [
        n for n, meaning, letter in zip(image.shape, image.meanings or "", letters) if (meaning, letter) == ("p", "l")
    ]
    if guessed and pages and image.steps and all(image.steps):
        doubt = f"The {pages[0]} pages are read as lights, but they may be slices. If so, give --axes xyz."
        (reading.warnings if pages[0] > FEW_LIGHTS else reading.notes).append(doubt)
    others = [one.name for one in source.variables.values() if one.axes is not None and one.name != image.name]
    if selection.variable is None and others:
        reading.notes.append(f"{image.name!r} is read; --variable picks another of {', '.join(others)}.")
    if PROVENANCE in source.variables:
        told = json.loads(str(source.variables[PROVENANCE].read().astype(str).item()))
        reading.notes, reading.warnings = told["notes"] + reading.notes, told["warnings"] + reading.warnings
        if told.get("fidelity"):  # format 3 kept the losses here, in the same order
            reading.values.setdefault("image_losses", list(told["fidelity"].values()))
    return reading


def read_file(path: Path, selection: Selection, given: dict[str, Any], want: str | None = None) -> Reading:
    """`given` holds the keys that the user supplies, which override the file's. `want` is "signals" or "pressure"."""
    with open_source(path, selection.decimal) as source:
        kind = kind_of(source, path)
        if kind not in (None, "measurement", "signals"):
            raise InputError(f"{path} is a {kind}, not a measurement. Results open with load_result or qpat report.")
        signals, notes = choose_signals(source, selection.variable, given, want)
        if signals is not None:
            reading = read_signals(source, signals, selection, with_maps(source, signals, path, given, notes))
        elif foreign := [key for key in given if key not in KEYS]:
            raise InputError(f"--{foreign[0].replace('_', '-')} describes signals, but {path} is read as an image.")
        else:
            reading = _read_image(source, path, selection, given, kind is not None)
            reading.notes += notes
    reading.warnings += turning_warnings(given, validation.text_of(reading.values.get("top")))
    return reading
