"""A measurement from one file or several, and from the values that the user adds."""

from __future__ import annotations

import logging
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration_text import checked_calibration
from qpat_gpu.inputs.measurement import BACKGROUNDS, KEYS, Measurement, Provenance
from qpat_gpu.inputs.settings import refuse_unknown
from qpat_gpu.inputs.signals import SIGNAL_KEYS, Signals
from qpat_gpu.io.channel_order import read_channel_order
from qpat_gpu.io.coefficients import CoefficientTable, read_coefficients
from qpat_gpu.io.energies import choose_energies, read_energy_table
from qpat_gpu.io.file_names import NamedFiles, by_named_wavelengths, by_numbers
from qpat_gpu.io.formats import kwave
from qpat_gpu.io.formats.text import column_titles, is_text, named_positions
from qpat_gpu.io.maps import MAPS, StoredMap, file_reference, read_map, read_underlay_file
from qpat_gpu.io.one_file import read_file
from qpat_gpu.io.selection import Reading, Selection
from qpat_gpu.io.signal_files import Positions

INPUT_KEYS = tuple(dict.fromkeys(KEYS[1:] + SIGNAL_KEYS[1:]))
TABULATED = ("background_absorption", "background_scattering")
_OF_SIGNALS = ("detectors", "detector_response", "impulse_response", "channel_order")
FILE_KEYS = (*MAPS, *_OF_SIGNALS, *TABULATED, "underlay", "pulse_energy", "calibration")
_TABLE_READERS = {"pulse_energy": read_energy_table, "channel_order": read_channel_order}
_log = logging.getLogger("qpat_gpu")


def _is_image(value: Any) -> bool:
    return np.ndim(value) == 5


def _common(key: str, values: list[Any], paths: list[Path]) -> Any:
    """The one value that all the files which have `key` agree on."""
    stated = [(value, path) for value, path in zip(values, paths) if value is not None]
    for value, path in stated[1:]:
        if value is not stated[0][0] and not np.array_equal(np.squeeze(value), np.squeeze(stated[0][0])):
            flag = key.replace("_", "-")
            raise InputError(f"{stated[0][1]} and {path} differ in their {key}. Make them agree, or give --{flag}.")
    return stated[0][0] if stated else None


def _tiled(key: str, arrays: list[Any], groups: list[list[int]], paths: list[Path]) -> np.ndarray:
    """The files of a group side by side as lights, and the groups as wavelengths."""
    for array, path in zip(arrays, paths):
        if np.ndim(array) != (4 if key == "signals" else 5):
            raise InputError(f"{path} has no {key}, but another file has. Give it in every file, or with --{key}.")
    try:
        return np.concatenate([np.concatenate([arrays[k] for k in group], axis=1) for group in groups])
    except ValueError:
        shapes = ", ".join(f"{path.name} {np.squeeze(array).shape}" for array, path in zip(arrays, paths))
        raise InputError(
            f"The files' {'signals' if key == 'signals' else 'images'} do not fit together: {shapes}. Their grids "
            "must match."
        ) from None


def _groups(readings: list[Reading], listed: Any) -> tuple[list[list[int]], Any]:
    """Which files hold each wavelength, and the wavelengths."""
    own, files = [reading.values.get("wavelengths") for reading in readings], list(range(len(readings)))
    if listed is not None:
        count = np.size(listed)
        if len(files) % count:
            raise InputError(f"{len(files)} files cannot be shared among {count} wavelengths. Check --wavelengths.")
        return np.reshape(files, (count, -1)).tolist(), listed
    if all(value is not None and np.size(value) == 1 for value in own):
        values = [float(np.asarray(value).item()) for value in own]
        return [[k for k in files if values[k] == value] for value in sorted(set(values))], sorted(set(values))
    return [files], None


def _by_names(paths: list[Path], selection: Selection, given: dict[str, Any], want: str | None) -> NamedFiles:
    """What the files state of their wavelengths comes before their names."""
    may_be_named = "w" not in (selection.axes or "") and "illumination" not in given
    found = by_named_wavelengths(paths, given.get("wavelengths")) if may_be_named else None
    if found and "wavelengths" not in given:
        keys = {key: value for key, value in given.items() if key != "pulse_energy"}
        if read_file(paths[0], selection, keys, want).values.get("wavelengths") is not None:
            found = None
    return found or by_numbers(paths)


def _combined(paths: list[Path], selection: Selection, given: dict[str, Any], want: str | None) -> Reading:
    """One file per light, per wavelength, or both with the lights counting fastest."""
    paths, listed, name_notes, name_warnings = _by_names(paths, selection, given, want)
    given = given if listed is None else given | {"wavelengths": listed}
    # The user's wavelengths and lights describe all the files together.
    of_all = ("wavelengths", "illumination", "pulse_energy", *["fluence"] * (not isinstance(given.get("fluence"), str)))
    whole: dict[str, Any] = {key: given[key] for key in of_all if key in given}
    each = {key: value for key, value in given.items() if key not in whole}
    if "w" in (selection.axes or "") and "wavelengths" in whole:
        each["wavelengths"] = whole.pop("wavelengths")
    whole = {key: value.values if isinstance(value, StoredMap) else value for key, value in whole.items()}
    readings = [read_file(path, selection, each | dict.fromkeys(whole), want) for path in paths]
    for reading in readings:
        choose_energies(reading, selection, is_given=False)
    main = "signals" if "signals" in readings[0].values else "pressure"
    if any(main not in reading.values for reading in readings):
        raise InputError("Some of the files hold signals, and some images. Give one kind at a time.")
    groups, wavelengths = _groups(readings, whole.get("wavelengths"))
    values = dict(whole)
    for key in (key for key in (SIGNAL_KEYS if main == "signals" else KEYS) if key not in whole):
        stated = [reading.values.get(key) for reading in readings]
        if key == "wavelengths" and wavelengths is not None:
            values[key] = wavelengths
        elif key == main or (key in ("illumination", "fluence") and any(map(_is_image, stated))):
            values[key] = _tiled(key, stated, groups, paths)
        elif key in (*BACKGROUNDS, "pulse_energy", "water_absorption") and key not in given and len(groups) > 1:
            parts = [_common(key, [stated[k] for k in group], [paths[k] for k in group]) for group in groups]
            values[key] = None if any(part is None for part in parts) else np.concatenate(parts, axis=None)
        elif key in ("speed_of_sound", "speed_guess", "image_losses", "underlay", "time"):
            values[key] = stated[0]
        else:
            values[key] = _common(key, stated, paths)
    counts = values[main].shape[:2]
    layout = f"The {len(paths)} files are read as {counts[0]} wavelength(s) of {counts[1]} light(s), in the order given"
    notes = dict.fromkeys([*(note for reading in readings for note in reading.notes), *name_notes, f"{layout}."])
    missing = {flag: why for reading in readings for flag, why in reading.missing.items()}
    warnings = list(dict.fromkeys(warning for reading in readings for warning in reading.warnings)) + [*name_warnings]
    first = readings[0]
    return Reading(
        values,
        f"{first.layout}. {layout}",
        first.frames,
        list(notes),
        missing,
        first.times,
        warnings,
        first.positions,
        first.position,
        first.time,
    )


def _from_file(key: str, path: Path, variable: str | None, decimal: str | None) -> Any:
    """The value of a key that names a file."""
    if key in TABULATED:
        return read_coefficients(key, path, decimal)
    if key in _TABLE_READERS and path.is_file() and is_text(path):
        return _TABLE_READERS[key](path, decimal)
    if key == "underlay":
        return read_underlay_file(path, variable, decimal)
    stored = read_map(key, path, variable, decimal)
    if key in MAPS:
        return stored
    values, titles = stored.values, stored.variable.titles
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.dtype.kind == "f":
        is_used = ~np.isnan(values).all(axis=0)  # a spreadsheet may leave a column empty
        values, titles = values[:, is_used], tuple(np.compress(is_used, titles)) if titles else ()
        if not is_used.all() and not titles:
            titles = column_titles(path, values.shape[1])
    if (
        key == "detectors"
        and np.shape(values)[1:] == (1,)
        and any("no number" in note for note in stored.variable.notes)
    ):
        raise InputError(f"{path} has only one column of numbers. Fill in the others, with no units, or delete them.")
    if key == "detectors" and isinstance(values, np.ndarray):
        positions, unit = named_positions(titles, values)
        unit = unit or stored.variable.unit
        return Positions(positions, unit) if unit else positions
    return values


def gather(paths: list[Path], selection: Selection, given: dict[str, Any], want: str | None = None) -> Reading:
    """Everything that the files and `given` say, complete or not."""
    refuse_unknown(given, INPUT_KEYS, "key")
    if not paths:
        raise InputError("Name at least one file.")
    given = {key: value for key, value in given.items() if value is not None}
    if len(paths) == 2 and (set_up := kwave.input_among(paths)):
        paths, given = [path for path in paths if path != set_up], {"detectors": set_up} | given
    if "calibration" in given:
        given["calibration"] = checked_calibration(given["calibration"])
    for key in (given.keys() & FILE_KEYS) - {"calibration"}:
        if (reference := file_reference(given[key])) and reference[0].suffix.lower() != ".toml":
            given[key] = _from_file(key, *reference, selection.decimal)
        elif np.ndim(given[key]) > 1:
            given[key] = validation.real_array(key, given[key])
    if "time" in given:
        given["time"] = validation.real_array("time", given["time"])
    reading = (
        read_file(paths[0], selection, given, want) if len(paths) == 1 else _combined(paths, selection, given, want)
    )
    if "time" in given and reading.values.get("time") is None:
        raise InputError(f"time must have one number for each stored frame; it has {given['time'].size}.")
    choose_energies(reading, selection, "pulse_energy" in given)
    if "calibration" in reading.values:
        reading.values["calibration"] = checked_calibration(reading.values["calibration"])
    for key in (key for key in TABULATED if isinstance(given.get(key), CoefficientTable)):
        reading.values[key] = given[key].at(reading.values.get("wavelengths"), reading.values["length_unit"])
        reading.notes += given[key].notes
    if reading.position is not None:
        reading.position = float(
            f"{100 * reading.position / validation.CENTIMETRES[reading.values['length_unit']]:.7g}"
        )
    return reading


def input_files(paths: list[Path], given: dict[str, Any]) -> tuple[Path, ...]:
    references = [file_reference(given.get(key)) for key in FILE_KEYS]
    named = [*paths, *(reference[0] for reference in references if reference)]
    return tuple(path.absolute() for path in named)


def scan_of(reading: Reading, files: tuple[Path, ...] = ()) -> Measurement | Signals:
    reading.require_complete()
    values = {key: value for key, value in reading.values.items() if value is not None}
    if "signals" in values:
        return Signals(**values, _files=files, _notes=tuple(reading.notes), _warnings=tuple(reading.warnings))
    count, _, *sides = values["pressure"].shape
    grid = [n for n in sides if n > 1]
    if count > 1 and "wavelengths" not in values:
        raise InputError(f"The images are at {count} wavelengths; give them in nm with --wavelengths.")
    for key in (key for key in ("pressure", *MAPS) if _is_image(values.get(key))):
        array = values[key]
        leading = array.shape[:2] if len(array) > 1 else array.shape[1:2]
        values[key] = array.reshape(
            *(leading if key in ("pressure", "illumination", "fluence") or max(leading) > 1 else ()), *grid
        )
    if np.size(values["spacing"]) == 1:
        values["spacing"] = np.repeat(values["spacing"], len(grid))
    if np.size(values["spacing"]) != len(grid):
        raise InputError(
            f"spacing has {np.size(values['spacing'])} values, but the grid {tuple(grid)} has {len(grid)} axes."
        )
    for key, size in (("origin", len(grid)), ("affine", 16)):
        # Other programs use these names too, for other things.
        if np.size(values.get(key, np.empty(size))) != size:
            reading.notes.append(f"The {key} is not used: it has {np.size(values.pop(key))} values, not {size}.")
    provenance = Provenance(tuple(reading.notes), tuple(reading.warnings))
    return Measurement(**values, _files=files, _provenance=provenance)


def _load(paths: tuple[Any, ...], selection: Selection, keys: dict[str, Any], want: str) -> Any:
    files = [Path(one) for path in paths for one in (path if isinstance(path, list | tuple) else [path])]
    reading = gather(files, selection, keys, want)
    for note in reading.notes:
        _log.warning(note)
    return scan_of(reading, input_files(files, keys))


def load(
    *paths: str | PathLike[str],
    variable: str | None = None,
    axes: str | None = None,
    frame: int | None = None,
    decimal: str | None = None,
    average: int | None = None,
    **keys: Any,
) -> Measurement:
    """Read a measurement from one file, or from one file per light or wavelength. The content decides the format.

    `keys` are those of `Measurement`, and override the file's; a mask, labels, a Grüneisen map or lights may be
    "FILE" or "FILE:VARIABLE". `variable` names the image. `axes` names its axes, as in "xyl": l is lights, w
    wavelengths and f frames. `frame` picks one of those, after every `average` of them have become their mean.
    `decimal` is "point" or "comma". Whatever had to be inferred is in `notes`, and goes to the logger "qpat_gpu".
    """
    return _load(paths, Selection(variable, axes, frame, decimal, average), keys, "pressure")


def load_signals(
    path: str | PathLike[str],
    *more: str | PathLike[str],
    variable: str | None = None,
    axes: str | None = None,
    frame: int | None = None,
    average: int | None = None,
    decimal: str | None = None,
    **keys: Any,
) -> Signals:
    """Read one frame of signals from a file or an iThera scan's folder, or from one file per wavelength.

    `keys` are those of `Signals`, and override the file's. The file's speed of sound is a first guess; one given here
    is held. In `axes`, d is the detectors and t the samples. The rest is as for `load`.
    """
    return _load((path, *more), Selection(variable, axes, frame, decimal, average), keys, "signals")
