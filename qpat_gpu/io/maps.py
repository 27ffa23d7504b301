"""Masks, labels and other maps from files of their own, laid onto the image that they belong to."""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.drawing import Painting
from qpat_gpu.inputs.underlay import Picture
from qpat_gpu.io import keys
from qpat_gpu.io.formats.regions import UPRIGHT
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.source import Variable
from qpat_gpu.io.stored import kind_of

MAPS = ("illumination", "mask", "grueneisen", "labels", "fluence")
PICTURES = (".tif", ".tiff", ".png", ".bmp")  # that a mask may be painted as


@dataclass(frozen=True, eq=False)
class StoredMap:
    path: Path
    variable: Variable  # only its description: the file is closed
    values: Any  # an array or a drawing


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
    return (
        (Path(text), None) if looks_like_file or Path(text).is_file() or ("/" in text and Path(text).is_dir()) else None
    )


def as_painted(stored: StoredMap) -> StoredMap:
    """A mask or labels that lie the way up that a result's TIFF does."""
    pages = np.squeeze(stored.values)
    painting = Painting(
        (), pages=pages[..., :3].max(axis=-1) if stored.variable.is_picture and pages.ndim == 3 else pages
    )
    return StoredMap(stored.path, Variable.drawn(UPRIGHT, painting), painting)


def turning_warnings(given: dict[str, Any], top: str | None) -> list[str]:
    """A result's TIFF is the way up that the report shows. A square mask that was made on one fits its scan's array
    too, and would be turned in silence."""
    return [
        f"The rows of {stored.path.name} are taken as x. If you made it on a result's TIFF, it is turned: give "
        f"--{key} {stored.path.name}:{UPRIGHT}."
        for key in ("mask", "labels")
        if isinstance(stored := given.get(key), StoredMap) and top != "x-" and _may_be_painted(stored)
    ]


def _may_be_painted(stored: StoredMap) -> bool:
    if stored.variable.drawing or stored.path.suffix.lower() not in PICTURES:
        return False
    sides = [count for count in np.shape(stored.values) if count > 4]
    return len(set(sides)) < len(sides)


def read_map(key: str, path: Path, name: str | None, decimal: str | None = None) -> StoredMap:
    with open_source(path, decimal) as source:
        kind_of(source, path)
        if name == UPRIGHT and key in ("mask", "labels") and UPRIGHT not in source.variables:
            picture = keys.choose_image(source, None, key)
            return as_painted(StoredMap(path, picture, picture.read()))
        variable = keys.choose_image(source, name, key)
        names = keys.find_key(source, "label_names", variable.name) if key == "labels" else None
        if names is not None and names.dtype.kind in "SU":
            variable = replace(variable, names=tuple("\n".join(names.read().astype(str).flat).split("\n")))
        return StoredMap(path, variable, variable.drawing or variable.read())


def as_underlay(stored: StoredMap) -> Any:
    """A picture keeps the way up that it has in a viewer. Any other array is indexed as the image is."""
    if stored.path.suffix.lower() in (".png", ".jpg", ".jpeg", ".bmp"):
        from PIL import Image

        with Image.open(stored.path) as picture:
            return Picture(np.array(picture.convert("F")))
    if stored.path.suffix.lower() not in (".tif", ".tiff", ".dcm"):
        return stored.values
    values = np.squeeze(stored.values)
    return Picture(values[..., :3].mean(axis=-1) if values.shape[-1] in (3, 4) else values)


def _by_affines(values: np.ndarray, own: np.ndarray, image: Variable) -> np.ndarray | None:
    """`values` on the image's voxels, or None if the two headers do not describe one space."""
    assert image.affine is not None
    shape, target = (*values.shape, 1)[:3], (*image.shape, 1)[:3]
    to_own = np.linalg.solve(own, image.affine)[:3]
    long = np.array(target) > 1
    turn = np.where(long, to_own[:, :3], 0)
    if values.size != np.prod(shape) or not np.allclose(turn, turn.round(), atol=0.01):
        return None
    same_size = np.array_equal(abs(turn.round()).T[long] @ shape, np.compress(long, target))
    # A mask of the image's own size covers it, even if its program dropped the origin.
    offset = (turn < -0.5).any(axis=1) * (np.array(shape) - 1) if same_size else to_own[:, 3]
    places = np.rint(np.tensordot(turn, np.indices(target), 1).T + offset).T.astype(int)
    inside = ((places.T >= 0) & (shape > places.T)).all(axis=-1).T
    if not (same_size or np.count_nonzero(inside) == values.size):
        return None
    return values.reshape(shape)[tuple(places * inside)] * inside


def laid_onto(key: str, stored: StoredMap, path: Path, image: Variable, rows_run_down: bool) -> tuple[Any, list[str]]:
    """The map in the order in which the image is stored, and notes."""
    variable, values = stored.variable, stored.values
    if variable.name == image.name and stored.path.samefile(path):
        raise InputError(f"The {key} would be the image {image.name!r} itself. Name another with --{key} FILE:NAME.")
    if variable.drawing:
        is_in_doubt = not (variable.drawing.in_metres or variable.drawing.upright or rows_run_down)
        note = f"The ROIs' rows are taken as x. If you drew them on a TIFF from qpat, give {stored.path.name}:upright."
        return values, [note] * is_in_doubt
    if variable.affine is not None and image.affine is not None and image.meanings in (None, "xyz", "xyzf", "xyzc"):
        turned = _by_affines(values, variable.affine, image)
        if turned is not None:
            same = turned.size == values.size and np.array_equal(turned.reshape(-1), values.reshape(-1))
            return turned, [] if same else [f"The {key} was turned to the image's orientation, by their headers."]
    if variable.columns_first and not image.columns_first:
        sides, own = [n for n in image.shape if n > 1], [n for n in values.shape if n > 1]
        fits = [own[::step] in (sides[: len(own)], sides[-len(own) :]) for step in (1, -1)]
        if fits[1] and (rows_run_down or not fits[0]):
            return values.T, [f"The {key}'s axes were reversed: its format counts along the rows first."]
    return values, []
