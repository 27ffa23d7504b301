"""Find a measurement's keys among a file's variables, under the names that people give them."""

from __future__ import annotations

import difflib
import re
from typing import Any

import numpy as np

from qpat_gpu import validation
from qpat_gpu.errors import InputError
from qpat_gpu.io.source import PICKLED, Source, Variable
from qpat_gpu.measurement import KEYS

_SPACINGS = ("voxelsize", "pixelsize", "voxelspacing", "pixelspacing", "gridspacing")
ALIASES = {
    "pressure": ("p0", "initialpressure"),
    "spacing": _SPACINGS,
    "length_unit": ("lengthunits", "spacingunit", "spacingunits"),
    "illumination": ("illuminations",),
    "grueneisen": ("gruneisen", "grüneisen", "gamma"),
    "mask": ("tissuemask",),
    "wavelengths": ("wavelength", "wavelengthsnm", "wavelengthnm", "lambda"),
}


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rpartition("/")[2].lower())


def find(source: Source, names: tuple[str, ...], near: str = "") -> Variable | None:
    """The variable with the first of `names` that the file has. Of several, the one stored closest to `near`."""
    for name in map(_plain, names):
        found = [variable for variable in source.variables.values() if _plain(variable.name) == name]
        groups = [variable.name.rpartition("/")[0] for variable in found]
        closeness = [len(group) if not group or f"{near}/".startswith(f"{group}/") else -1 for group in groups]
        found = [variable for variable, value in zip(found, closeness) if value == max(closeness) or not near]
        if len(found) > 1:
            flag = "--variable" if not near else "--" + names[0].replace("_", "-")
            raise InputError(
                f"Both {found[0].name!r} and {found[1].name!r} could be the {names[0]}. Settle it with {flag}."
            )
        if found:
            return found[0]
    return None


def choose_image(source: Source, name: str | None, key: str = "pressure") -> Variable:
    """The variable called `name`; by default the format's own, the one named like `key`, or the only image."""
    images = [variable for variable in source.variables.values() if variable.is_image]
    listed = ", ".join(f"{variable.name!r} {variable.shape}" for variable in images[:8]) or "none"
    if name is not None:
        chosen = source.variables.get(name.lstrip("/")) or find(source, (name,))
        if chosen is None:
            raise InputError(f"There is no variable {name!r}. The images in the file are: {listed}.")
        return chosen
    chosen = source.variables[source.default] if source.default else find(source, (key, *ALIASES.get(key, ())))
    if chosen is not None:
        return chosen
    others = {_plain(alias) for other in KEYS for alias in (other, *ALIASES.get(other, ()))}
    images = [image for image in images if _plain(image.name) not in others]
    if len(images) > 1:
        remedy = "--variable NAME" if key == "pressure" else f"--{key} FILE:NAME"
        raise InputError(f"No variable is called {key!r}, and several could be it: {listed}. Pick one with {remedy}.")
    if not images:
        pickled = any(variable.dtype.kind == "O" for variable in source.variables.values())
        raise InputError(f"The file {PICKLED}" if pickled else f"The file has no {key!r} and no other image. Check it.")
    return images[0]


def find_spacing(source: Source, near: str) -> tuple[Any, str | None]:
    """The spacing, and the unit that its name states: "?" if the name is not the standard one and states none."""
    for unit in ("", *validation.CENTIMETRES):
        whole = find(source, tuple(name + unit for name in ("spacing", *_SPACINGS)), near)
        if whole is not None:
            return whole.read(), unit or (None if _plain(whole.name) == "spacing" else "?")
        parts = [part for axis in "xyz" if (part := find(source, (f"d{axis}{unit}",), near))]
        if parts:
            return np.concatenate([part.read().reshape(-1) for part in parts]), unit or "?"
    return None, None


def find_length_unit(source: Source, near: str) -> Variable | None:
    """A variable called `unit` counts only if it names a length: it may be the pressure's."""
    loose = find(source, ("unit", "units"), near)
    if loose is not None and (
        loose.dtype.kind not in "SU" or validation.word(loose.read()) not in validation.CENTIMETRES
    ):
        loose = None
    return find(source, ("length_unit", *ALIASES["length_unit"]), near) or loose


def misspellings(source: Source, used: list[str], missing: list[str]) -> list[str]:
    notes = []
    for name in source.variables.keys() - used:
        close = difflib.get_close_matches(name.rpartition("/")[2].lower(), missing, 1, 0.85)
        notes += [f"The variable {name!r} is not read. Did you mean {key!r}?" for key in close]
    return sorted(notes)
