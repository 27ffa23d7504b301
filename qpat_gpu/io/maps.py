"""Masks, labels, underlays and other maps from files of their own."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.inputs.drawing import Painting
from qpat_gpu.inputs.laying import ON_UNDERLAY, REGION_KEYS, Located
from qpat_gpu.inputs.matching import STORED, TRANSPOSED
from qpat_gpu.inputs.pixel_geometry import COLUMNS, IN_DOUBT, ROWS
from qpat_gpu.io import keys
from qpat_gpu.io.formats import dicom, pictures
from qpat_gpu.io.formats.regions import UPRIGHT
from qpat_gpu.io.placing import geometry_of_map, spatial_axes
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.source import Source, Variable
from qpat_gpu.io.stored import kind_of

MAPS = ("illumination", "mask", "grueneisen", "labels", "fluence")
WORDS = (UPRIGHT, ON_UNDERLAY, STORED, TRANSPOSED)  # that may follow a file's name, in the place of a variable's


@dataclass(frozen=True, eq=False)
class StoredMap:
    path: Path
    variable: Variable  # only its description: the file is closed
    values: Any  # an array or a drawing
    located: Located | None = None  # the same array, if its file says more of its pixels than their order


def file_reference(value: Any) -> tuple[Path, str | None] | None:
    """FILE or FILE:VARIABLE, if `value` names a file."""
    if not isinstance(value, str | PathLike):
        return None
    text = str(value)
    if not Path(text).exists():
        # The variable may have colons of its own, and so may a path on Windows.
        for at in (at for at, letter in enumerate(text) if letter == ":" and at and Path(text[:at]).exists()):
            return Path(text[:at]), text[at + 1 :]
    looks_like_file = isinstance(value, PathLike) or Path(text).suffix[1:2].isalpha() and "=" not in text
    # A folder may share its name with a word such as "auto".
    is_folder = Path(text).is_dir() and ("/" in text or (text != "" and bool(dicom.files_in(Path(text)))))
    return (Path(text), None) if looks_like_file or Path(text).is_file() or is_folder else None


def as_painted(stored: StoredMap) -> StoredMap:
    """A mask or labels that lie the way up that a result's TIFF does."""
    pages = np.squeeze(stored.values)
    if stored.located is not None and stored.located.geometry.first_axis in (COLUMNS, IN_DOUBT):
        pages = pages.T
    painting = Painting((), pages=pages)
    return StoredMap(stored.path, Variable.drawn(UPRIGHT, painting), painting)


def _located(source: Source, variable: Variable, values: np.ndarray, path: Path, word: str | None) -> Located | None:
    """Axes that its affine is not for become the layers."""
    long = [axis for axis, count in enumerate(variable.shape) if count > 1]
    axes = long if variable.affine is None else [axis for axis in long if axis in spatial_axes(variable)]
    geometry = geometry_of_map(source, variable, axes)
    is_bare = geometry.first_axis is None and geometry.steps is None and word is None
    if is_bare or geometry.ndim not in (2, 3) or values.dtype.kind not in "biuf":
        return None
    layers = variable.layers() if variable.layers else np.moveaxis(values, axes, range(-len(axes), 0))
    return Located(layers.reshape(-1, *geometry.shape), geometry, path.name, word)


def stored_map(source: Source, variable: Variable, path: Path, word: str | None = None) -> StoredMap:
    if variable.drawing:
        return StoredMap(path, variable, replace(variable.drawing, on_underlay=word == ON_UNDERLAY))
    values = variable.read()
    return StoredMap(path, variable, values, _located(source, variable, values, path, word))


def _name_and_word(source: Source, text: str | None) -> tuple[str | None, str | None]:
    """Of VARIABLE, WORD or VARIABLE:WORD."""
    name, _, word = (text or "").rpartition(":")
    return (name or None, word) if word in WORDS and text not in source.variables else (text, None)


def read_map(key: str, path: Path, text: str | None, decimal: str | None = None) -> StoredMap:
    """`text` is what follows the file's name."""
    with open_source(path, decimal) as source:
        kind_of(source, path)
        name, word = _name_and_word(source, text)
        variable = keys.choose_image(source, name, key)
        names = keys.find_key(source, "label_names", variable.name) if key == "labels" else None
        if names is not None and names.dtype.kind in "SU":
            variable = replace(variable, names=tuple("\n".join(names.read().astype(str).flat).split("\n")))
        stored = stored_map(source, variable, path, word)
    if word != UPRIGHT or key not in REGION_KEYS:
        return stored
    return replace(stored, values=replace(stored.values, upright=True)) if variable.drawing else as_painted(stored)


def anatomy_in(source: Source, variable: Variable, name: str, word: str | None = None) -> Located:
    """In grey; of a film, the first frame."""
    values = variable.grey() if variable.grey else variable.read()
    in_time = "fcp" if source.format == "DICOM" else "f"
    letters = variable.meanings or "." * values.ndim
    axes = [axis for axis, count in enumerate(values.shape) if count > 1 and letters[axis] not in in_time]
    picture = values[tuple(slice(None) if axis in axes else 0 for axis in range(values.ndim))]
    return Located(picture[None], geometry_of_map(source, variable, axes), name, word)


def read_underlay_file(path: Path, text: str | None, decimal: str | None = None) -> Located:
    with ExitStack() as stack:
        # JPEG alters the values, which does no harm to a picture that is only looked at.
        is_jpeg = path.suffix.lower() in (".jpg", ".jpeg") and path.is_file()
        source = pictures.read(path, stack) if is_jpeg else stack.enter_context(open_source(path, decimal))
        kind_of(source, path)
        name, word = _name_and_word(source, text)
        variable = keys.choose_image(source, name or source.ultrasound, "underlay")
        return anatomy_in(source, variable, path.name, word)


def turning_warnings(given: dict[str, Any], top: str | None) -> list[str]:
    """A result's TIFF is the way up that the report shows. A square mask that was made on one fits its scan's array
    too, and would be turned in silence."""
    return [
        f"The rows of {stored.path.name} are taken as x. If you made it on a result's TIFF, it is turned: give "
        f"--{key} {stored.path.name}:{UPRIGHT}."
        for key in REGION_KEYS
        if isinstance(stored := given.get(key), StoredMap) and top != "x-" and _may_be_painted(stored)
    ]


def _may_be_painted(stored: StoredMap) -> bool:
    if (located := stored.located) is None or located.word or located.geometry.affine is not None:
        return False
    sides = [count for count in located.geometry.shape if count > 4]
    return located.geometry.first_axis == ROWS and len(set(sides)) < len(sides)
