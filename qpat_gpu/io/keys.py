"""Find a measurement's keys among a file's variables, under the names that people give them."""

from __future__ import annotations

import difflib
import re
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import KEYS, SPECIMENS
from qpat_gpu.inputs.signals import ELEMENT_SIZES, SIGNAL_KEYS
from qpat_gpu.io.formats.hdf5 import stack_of
from qpat_gpu.io.source import PICKLED, Source, Variable

SPACINGS = ("voxelsize", "pixelsize", "voxelspacing", "pixelspacing", "gridspacing")
ALIASES = {
    "pressure": ("p0", "initialpressure"),
    "spacing": SPACINGS,
    "length_unit": ("lengthunits", "spacingunit", "spacingunits"),
    "illumination": ("illuminations",),
    "grueneisen": ("gruneisen", "grüneisen", "gamma"),
    "mask": ("tissuemask",),
    "wavelengths": ("wavelength", "wavelengthsnm", "wavelengthnm", "lambda", "lambdas", "wls", "wl"),
    "pulse_energy": ("pulseenergies", "laserenergy", "laserenergies", "energies", "energy"),
    "signals": ("sensordata", "timeseries", "sinogram", "rawdata", "channeldata", "rf", "rfdata"),
    "detectors": ("detectorpositions", "sensorpositions", "elementpositions"),
    "sampling_rate": ("fs", "samplingfrequency", "samplerate", "samplefrequency"),
    "speed_of_sound": ("soundspeed", "sos", "c0"),
    "centre_frequency": ("centerfrequency",),
    "channel_order": ("channelmap",),
    "pretrigger": ("pretriggersamples",),
    "impulse_response": ("irf", "eir"),
}
WAVELENGTH_RANGE = range(300, 2501)  # nm, for a number in a variable's name
_INDEXED = re.compile(r"(.+?)([(\[])([\d:, ]+)[)\]]")


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rpartition("/")[2].lower())


def find(source: Source, names: tuple[str, ...], near: str = "") -> Variable | None:
    """The variable with the first of `names` that the file has. Of several, the one stored closest to `near`."""
    for name in map(plain, names):
        found = [variable for variable in source.variables.values() if plain(variable.name) == name]
        groups = [variable.name.rpartition("/")[0] for variable in found]
        closeness = [len(group) if not group or f"{near}/".startswith(f"{group}/") else -1 for group in groups]
        found = [variable for variable, value in zip(found, closeness) if value == max(closeness) or not near]
        found = [variable for variable in found if not variable.is_part] or found
        if len(found) > 1:
            flag = "--variable" if not near else "--" + names[0].replace("_", "-")
            raise InputError(
                f"Both {found[0].name!r} and {found[1].name!r} could be the {names[0]}. Settle it with {flag}."
            )
        if found:
            return found[0]
    return None


def find_key(source: Source, key: str, near: str = "") -> Variable | None:
    return find(source, (key, *ALIASES.get(key, ())), near)


def _sliced(variable: Variable, words: list[str], first: int) -> Variable:
    """MATLAB's round brackets count from 1, and Python's square ones from 0."""
    index = [slice(None) if word.strip() == ":" else int(word.replace(":", "-")) - first for word in words]
    if len(index) > len(variable.shape) or any(
        isinstance(k, int) and not 0 <= k < n for k, n in zip(index, variable.shape)
    ):
        raise InputError(f"{variable.name!r} has shape {variable.shape}, so it has no part {','.join(words)}.")
    return Variable.holding(variable.name, variable.read(tuple(index)), facts=variable.facts, unit=variable.unit)


def named(source: Source, name: str) -> Variable:
    """The one variable whose path is, or ends in, `name`. Indices may follow, as in R(:,:,2,1) or R[:,:,1,0]."""

    def parts(path: str) -> list[str]:
        return [re.sub(r"[\s_-]", "", part) for part in re.split(r"[/.]", path.lower().strip("/"))]

    wanted = parts(name)
    ending = [one for one in source.variables.values() if parts(one.name)[-len(wanted) :] == wanted]
    found = (
        [one for one in ending if one.name == name.lstrip("/")] or [one for one in ending if not one.is_part] or ending
    )
    if len(found) > 1:
        raise InputError(f"The name {name!r} fits both {found[0].name!r} and {found[1].name!r}. Give the whole of one.")
    if found:
        return found[0]
    if (indexed := _INDEXED.fullmatch(name)) and all(re.fullmatch(r" *(\d+|:) *", w) for w in indexed[3].split(",")):
        return _sliced(named(source, indexed[1]), indexed[3].split(","), int(indexed[2] == "("))
    raise InputError(f"There is no variable {name!r}. The images in the file are: {_listed(source)}.")


def _listed(source: Source) -> str:
    images = [one for one in source.variables.values() if (one.is_image or one.drawing) and not one.is_part]
    return ", ".join(f"{image.name!r} {image.shape}" for image in images[:8]) or "none"


def _by_wavelength(images: list[Variable]) -> Variable | None:
    """Images such as PA700, PA760 and PA800 as one stack."""
    names = [re.fullmatch(r"(.*?)(\d{3,4})(\D*)", image.name) for image in images]
    found = {int(name[2]): image for name, image in zip(names, images) if name and int(name[2]) in WAVELENGTH_RANGE}
    if len(found) < len(images) or len({(n[1], n[3], image.shape) for n, image in zip(names, images) if n}) != 1:
        return None
    parts = [found[wavelength] for wavelength in sorted(found)]
    note = f"{parts[0].name!r} to {parts[-1].name!r} are read as {len(parts)} wavelengths, from their names."
    return replace(stack_of(f"{parts[0].name}...", parts), facts={"wavelengths": sorted(found)}, notes=(note,))


def loose_images(source: Source) -> list[Variable]:
    """The images that are not named as some other key."""
    others = {plain(alias) for key in (*KEYS[1:], *SIGNAL_KEYS) for alias in (key, *ALIASES.get(key, ()))}
    images = [
        one for one in source.variables.values() if one.is_image and not one.is_part and one.name != source.signals
    ]
    return [image for image in images if plain(image.name) not in others]


def choose_image(source: Source, name: str | None, key: str = "pressure") -> Variable:
    """The variable called `name`; by default the format's own, the one named like `key`, or the only image. For a
    map or a table, a variable of just that name comes before the format's own."""
    if name is not None:
        return named(source, name)
    drawings = [
        one for one in source.variables.values() if one.drawing and not one.is_part and key in ("mask", "labels")
    ]
    has_default = source.default and (key in ("pressure", "signals") or key not in source.variables)
    chosen = source.variables[str(source.default)] if has_default else find_key(source, key)
    if chosen is not None or drawings:
        return chosen or drawings[0]
    images = loose_images(source)
    if key != "pressure" and not images:
        images = [one for one in source.variables.values() if one.dtype.kind in "biuf" and np.prod(one.shape) > 3]
    if len(images) > 1 and (stack := _by_wavelength(images) if key in ("pressure", "signals") else None):
        return stack
    if len(images) > 1:
        remedy = "--variable NAME" if key in ("pressure", "signals") else f"--{key} FILE:NAME"
        raise InputError(
            f"No variable is called {key!r}, and several could be it: {_listed(source)}. Pick one with {remedy}."
        )
    if not images:
        problem = next((f"{one.name!r} {one.problem}" for one in source.variables.values() if one.problem), "Check it.")
        pickled = any(variable.dtype.kind == "O" for variable in source.variables.values())
        raise InputError(f"The file {PICKLED}" if pickled else f"The file has no {key!r} and no other image. {problem}")
    return images[0]


def find_length_unit(source: Source, near: str) -> Variable | None:
    """A variable called `unit` counts only if it names a length: it may be the pressure's."""
    loose = find(source, ("unit", "units"), near)
    if loose is not None and (
        loose.dtype.kind not in "SU" or validation.word(loose.read()) not in validation.CENTIMETRES
    ):
        loose = None
    return find_key(source, "length_unit", near) or loose


def _fits(key: str, variable: Variable) -> bool:
    """Files hold much besides our keys, under names as common as `labels`, `origin` and `top`."""
    if key in ("top", "image_method", "label_names"):
        return variable.dtype.kind in "SU"
    if key in ("bandwidth", "attenuation", "centre_frequency", "pretrigger", *ELEMENT_SIZES):
        return variable.dtype.kind in "iuf" and np.prod(variable.shape) == 1
    if key == "specimen":
        return variable.dtype.kind in "SU" and validation.word(variable.read()) in SPECIMENS
    if key == "calibration":
        return variable.dtype.kind in "SU" and "qpat_kind" in str(variable.read())
    if key == "time":
        return variable.dtype.kind in "iuf" and max(variable.shape, default=1) == np.prod(variable.shape)
    if key == "labels":
        return variable.is_image
    return key not in ("origin", "affine", "speed_of_sound", "pulse_energy") or (
        variable.dtype.kind in "iuf" and (key in ("affine", "pulse_energy") or not variable.is_image)
    )


def _refuse_other_order(own: Any, listed: Any) -> None:
    if own is None or listed is None:
        return
    own, listed = np.ravel(own).tolist(), np.ravel(listed).tolist()
    if own != listed and sorted(own) == sorted(listed):
        order = " ".join(f"{nm:g}" for nm in own)
        raise InputError(f"The file holds these wavelengths in the order {order}. Give that, or leave them out.")


def _has_own_labels(source: Source, main: Variable) -> bool:
    own = find_key(source, "labels", main.name)
    return own is not None and own.is_image


def _own_fluence(source: Source, main: Variable) -> dict[str, Any]:
    """Only beside a `pressure` of its shape. A simulator's file holds its true fluence too, which must be asked for."""
    group, _, name = main.name.rpartition("/")
    fluence = source.variables.get(f"{group}/fluence" if group else "fluence")
    is_key = name == "pressure" and fluence is not None and np.prod(fluence.shape) == np.prod(main.shape)
    return {"fluence": fluence.read()} if is_key and fluence is not None else {}


def stated_keys(
    source: Source, main: Variable, wanted: tuple[str, ...], given: dict[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """Each of `wanted` that is known, and notes. The user's value comes first, then the file's, then the format's."""
    values, used = {key: value for key, value in main.facts.items() if value is not None}, [main.name]
    if "background_diffusion" in given or "background_scattering" in given:
        given = {"background_diffusion": None, "background_scattering": None} | given
    if "transverse_decay" in given:
        given = {"beam_height": None} | given
    _refuse_other_order(main.facts.get("wavelengths"), given.get("wavelengths"))
    own_labels = "labels" in given and (main.facts.get("labels") is not None or _has_own_labels(source, main))
    if own_labels:
        # The file's names belong to the file's regions.
        given = {"label_names": None, "label_overlaps": None} | given
    for key in wanted:
        if key in given:
            values[key] = given[key]
        elif key == "fluence":
            values |= _own_fluence(source, main)
        elif variable := find_key(source, key, main.name):
            used.append(variable.name)
            if variable.name != main.name and 0 not in variable.shape and _fits(key, variable):
                values[key] = variable.read()
    if (
        "label_names" not in given
        and "label_names" in values
        and np.size(values["label_names"]) == 1
        and isinstance(values["label_names"], np.ndarray)
    ):
        values["label_names"] = str(values["label_names"].astype(str).item()).split("\n")
    notes = ["The given labels take the place of the file's own regions."] * own_labels
    absent = [
        key for key in wanted if key not in values and len(key) > 6 and key not in ("origin", "calibration", "fluence")
    ]
    for name in sorted(source.variables.keys() - used):
        close = difflib.get_close_matches(name.rpartition("/")[2].lower(), absent, 1, 0.85)
        notes += [f"The variable {name!r} is not read. Did you mean {key!r}?" for key in close]
    return values, notes
