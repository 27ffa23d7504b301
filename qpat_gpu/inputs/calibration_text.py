"""A calibration as TOML: the file that users keep, and the text that a saved scan carries."""

from __future__ import annotations

import json
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibrated_scanner import SCANNER_KEYS
from qpat_gpu.inputs.calibration import IMAGE_KINDS, SOUND_MODELS, Calibration, LightPattern
from qpat_gpu.version import FORMAT_VERSION

HEADING = "# A scanner's calibration, for qpat's --calibration. Lengths are in cm. An SD of 0.1 means 10%."
NUMBERS_PER_LINE = 8
REMARKS = {
    "image_kind": "the gain holds only for such images",
    "gain": "the light that enters, in the image's unit, per logged energy",
    "wavelengths": "nm",
    "colour": "the light that arrives, over the logged energy",
    "colour_sd": "of each wavelength on its own",
    "tilt_sd": "of the colour's slope, per 100 nm",
    "pulse_energy": "as logged for the phantom",
    "area": "of the phantom's surface; in a slice, its length",
    "light": "at each place, over its mean",
    "delay": "seconds",
    "channel_gains": "0 is dead, and a negative one is inverted",
}
_LIGHT = (
    "gain",
    "gain_sd",
    "wavelengths",
    "colour",
    "colour_sd",
    "tilt_sd",
    "pulse_energy",
    "water_path",
    "beam_height",
)
_FOUND_IN_SIGNALS = ("sound_model", "samples", "channel_gains")


def _value(value: Any) -> str:
    if isinstance(value, str | bool | int):
        return json.dumps(value, ensure_ascii=False)
    if isinstance(value, tuple):
        return "[" + "".join(f"\n    {_value(item)}," for item in value) + "\n" * bool(value) + "]"
    array = np.asarray(value)
    if array.ndim == 0:
        return repr(float(f"{array:.6g}")) if array.dtype.kind == "f" else str(array)
    items = [_value(item) for item in array]
    per_line = NUMBERS_PER_LINE if array.ndim == 1 else max(NUMBERS_PER_LINE // array.shape[1], 1)
    lines = [", ".join(items[start : start + per_line]) for start in range(0, len(items), per_line)]
    return f"[{''.join(lines)}]" if len(lines) < 2 else "[\n    " + ",\n    ".join(lines) + ",\n]"


def _entries(values: dict[str, Any]) -> list[str]:
    return [
        f"{name} = {_value(value)}" + (f"  # {REMARKS[name]}" if name in REMARKS else "")
        for name, value in values.items()
        if value is not None
    ]


def text_of_calibration(calibration: Calibration) -> str:
    def own(*names: str) -> dict[str, Any]:
        return {name: getattr(calibration, name) for name in names}

    top = {"qpat_kind": "calibration", "format_version": FORMAT_VERSION} | own("image_kind", "warnings")
    lines = [HEADING, *_entries(top), "", "[light]", *_entries(own(*_LIGHT))]
    if calibration.pattern is not None:
        lines += ["", "[pattern]", *_entries(dict(reversed(calibration.pattern._asdict().items())))]
    if calibration.scanner:
        scanner = sorted((calibration.scanner | own(*_FOUND_IN_SIGNALS)).items(), key=lambda entry: np.size(entry[1]))
        lines += ["", "[scanner]", *_entries(dict(scanner))]
    return "\n".join(lines) + "\n"


def _pattern(table: dict[str, Any]) -> LightPattern:
    places, light = validation.real_array("places", table["places"]), validation.positive("light", table["light"])
    if light.ndim != 1 or places.shape not in ((len(light), 2), (len(light), 3)) or not np.isfinite(places).all():
        raise InputError("The pattern needs one place for each value of its light.")
    sd, area = (validation.positive_number(name, table[name]) for name in ("sd", "area"))
    return LightPattern(places, light, sd, area, validation.truth("under_probe", table["under_probe"]))


def _light(table: dict[str, Any]) -> dict[str, Any]:
    if unknown := table.keys() - _LIGHT:
        raise InputError(f"{min(unknown)!r} is no part of the light.")
    listed = table["wavelengths"]
    wavelengths = validation.positive("wavelengths", listed).reshape(-1) if listed else np.zeros(0)
    if (np.diff(wavelengths) <= 0).any():
        raise InputError("Its wavelengths must rise.")
    values: dict[str, Any] = {"wavelengths": wavelengths, "gain": None, "gain_sd": None}
    for name in ("colour", "colour_sd", *["pulse_energy"] * ("pulse_energy" in table)):
        values[name] = validation.one_or_each(name, table[name], max(len(wavelengths), 1), "wavelength")
    for name in {"tilt_sd", *["gain", "gain_sd"] * ("gain" in table)} | table.keys() & {"water_path", "beam_height"}:
        values[name] = validation.positive_number(name, table[name], zero_allowed=name in ("tilt_sd", "water_path"))
    return values


def _scanner(table: dict[str, Any]) -> dict[str, Any]:
    """`Signals` checks the values that it takes."""
    if not table:
        return {}
    if unknown := table.keys() - {*SCANNER_KEYS, *_FOUND_IN_SIGNALS}:
        raise InputError(f"{min(unknown)!r} is no part of the scanner.")
    arrays = {name: validation.real_array(name, table[name]) for name in table.keys() & SCANNER_KEYS}
    gains = np.array(validation.coordinates("channel_gains", table["channel_gains"], len(table["detectors"])))
    return {
        "scanner": {name: arrays[name] if arrays[name].ndim else float(arrays[name]) for name in sorted(arrays)},
        "channel_gains": gains,
        "sound_model": validation.choice("sound_model", table["sound_model"], SOUND_MODELS),
        "samples": validation.whole_number("samples", table["samples"]),
    }


def calibration_of_text(text: str, name: str) -> Calibration:
    """`name` says in messages where the text is from."""
    try:
        document = tomllib.loads(text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{name} is not a calibration, or is damaged: {error}. Make one with qpat calibrate."
        ) from None
    if document.get("qpat_kind") != "calibration":
        raise InputError(f"{name} is not a calibration. Make one with qpat calibrate.")
    if isinstance(version := document.get("format_version"), int) and version > FORMAT_VERSION:
        raise InputError(f"{name} has format version {version}; this release reads up to {FORMAT_VERSION}. Upgrade it.")
    try:
        return Calibration(
            **_light(document["light"]),
            **_scanner(document.get("scanner", {})),
            pattern=_pattern(document["pattern"]) if "pattern" in document or "gain" in document["light"] else None,
            image_kind=validation.choice("image_kind", document["image_kind"], IMAGE_KINDS),
            warnings=tuple(map(validation.one_line, document.get("warnings", ()))),
        )
    except KeyError as error:
        raise InputError(f"{name} lacks its {error.args[0]}. Calibrate again.") from None
    except (InputError, TypeError, AttributeError) as error:
        raise InputError(f"{name} is damaged. {error} Calibrate again.") from None


def load_calibration(path: str | PathLike[str]) -> Calibration:
    """Read what `save_calibration` or `qpat calibrate` wrote."""
    try:
        return calibration_of_text(Path(path).read_text(encoding="utf-8", errors="replace"), str(path))
    except OSError as error:
        raise InputError(f"Cannot read the calibration {path}: {error.strerror}. Check its name.") from None


def checked_calibration(value: Any) -> Calibration | None:
    """From itself, its file's name, or the text that a saved scan carries."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "SU":
        value = "\n".join(np.char.decode(value.ravel()) if value.dtype.kind == "S" else value.ravel())
    if isinstance(value, str) and "\n" in value:
        return calibration_of_text(value, "The scan's calibration")
    if isinstance(value, str | PathLike):
        return load_calibration(value)
    if not isinstance(value, Calibration | None):
        raise InputError("calibration must be what calibrate returned, or the name of its file.")
    return value


def stored_keys(scan: Any, names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Each of a scan's keys that has a value, as a file holds it."""
    values = {name: value for name in names if (value := getattr(scan, name)) is not None}
    if "calibration" in values:
        values["calibration"] = text_of_calibration(values["calibration"])
    return {name: np.asarray(value) for name, value in values.items()}
