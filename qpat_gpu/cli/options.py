"""The flags that several commands share, and the TOML file that can stand in for them."""

from __future__ import annotations

import tomllib
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from qpat_gpu.backend import BACKENDS
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.measurement import BACKGROUNDS, SPECIMENS
from qpat_gpu.inputs.settings import METHODS, SETTING_NAMES, Settings, refuse_unknown
from qpat_gpu.inputs.signals import ACOUSTIC_MODELS
from qpat_gpu.io.formats.text import read_text
from qpat_gpu.io.maps import file_reference
from qpat_gpu.io.measurements import FILE_KEYS, INPUT_KEYS, TABULATED
from qpat_gpu.io.selection import Selection
from qpat_gpu.light.patterns import TOPS
from qpat_gpu.run.job import Job
from qpat_gpu.scanner.arrays import SHAPES

SELECTION = tuple(entry.name for entry in fields(Selection))
RUN = ("method", "backend", "device", "motion")
_GROUPS = {"all": "settings of every method", "auto": "settings of --method auto", "sqh": "settings of --method sqh"}
_KINDS: dict[str, dict[str, Any]] = {
    "bounds": {"nargs": 2, "type": float, "metavar": ("LOW", "HIGH")},
    "map": {"metavar": "FILE"},
    "names": {"nargs": "+", "metavar": "NAME"},
    "saturations": {"nargs": "+", "metavar": "REGION=97%"},
    "function": {"metavar": "FILE.py:FUNCTION"},
    "switch": {"action": BooleanOptionalAction},
    "count": {"type": int, "metavar": "N"},
    "steps": {"type": int, "metavar": "N"},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_backend(parser: ArgumentParser) -> None:
    parser.add_argument("--backend", choices=BACKENDS, help="where to compute (default: cpu)")
    parser.add_argument("--device", type=int, metavar="N", help="which GPU")


def add_method(parser: ArgumentParser) -> None:
    parser.add_argument("--method", choices=METHODS, help="default: auto")
    add_backend(parser)


def add_underlay(add: Callable[..., Any]) -> None:
    add("--underlay", metavar="FILE", help="an ultrasound or other image, to show under the maps")
    add(
        "--underlay-spacing", nargs="+", type=number_or_text, metavar="H", help="its pixels' size (default: its file's)"
    )
    add("--underlay-origin", nargs="+", type=number_or_text, metavar="X", help="where it starts, as --origin counts")


def add_reading(parser: ArgumentParser, files: str = "+") -> None:
    parser.add_argument("files", nargs=files, type=Path, metavar="FILE")
    parser.add_argument("--settings", type=Path, metavar="TOML", help="a file of these options; flags override it")
    add = parser.add_argument_group("reading the file").add_argument
    add("--variable", metavar="NAME", help="the image or the signals to read")
    add(
        "--axes",
        metavar="ORDER",
        help="its axes, such as xyl: x, y, z, l (lights), w (wavelengths), f (frames); of signals, d (detectors) and t",
    )
    add("--frame", type=int, metavar="N", help="which frame, counted from 0")
    add("--average", type=int, metavar="N", help="take the mean of every N frames as one")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in text, where it is in doubt")
    add = parser.add_argument_group(
        "the measurement; each overrides the file, and may carry a unit, as 0.2mm or 10/cm do"
    ).add_argument
    add("--spacing", nargs="+", type=number_or_text, metavar="H", help="between nodes: one value, or one per axis")
    add("--origin", nargs="+", type=number_or_text, metavar="X", help="where the first node lies")
    add("--top", choices=tuple(TOPS), help="the face at the top of pictures (default: as the file's format has it)")
    add("--length-unit", metavar="UNIT", help="cm, mm, um or m, for every length and coefficient (default: cm)")
    add("--time", nargs="+", type=float, metavar="S", help="of each frame, in seconds")
    add("--wavelengths", nargs="+", type=float, metavar="NM")
    add(
        "--pulse-energy",
        nargs="+",
        type=number_or_text,
        metavar="E",
        help="relative: one per wavelength, or a table of them",
    )
    add("--calibration", metavar="TOML", help="from qpat calibrate; that command says what has changed since")
    add("--water-path", type=number_or_text, metavar="L", help="that the light crosses after its energy is measured")
    add(
        "--water-absorption",
        nargs="+",
        type=number_or_text,
        metavar="A",
        help="of that water, if it is not plain water",
    )
    add("--illumination", metavar="FILE", help="the lights as arrays; FILE:VARIABLE picks one variable")
    add("--fluence", metavar="FILE", help="your own, shaped as the image, which is then only divided by it")
    add(
        "--light",
        action="append",
        help="once per light: all, top, a face such as y-, or top,width=W,centre=C,strength=S",
    )
    add("--boundary", choices=("dirichlet", "robin"), help="the light is the surface's fluence, or enters through it")
    add("--refractive-index", type=float, metavar="N", help="of the tissue relative to its surroundings")
    add("--specimen", choices=SPECIMENS, help="what is imaged; its published ranges then serve as priors")
    add("--mask", metavar="FILE|auto", help="where the tissue is")
    add("--labels", metavar="FILE", help="regions, for a table of their values")
    add_underlay(add)
    add("--label-names", nargs="+", metavar="NAME", help="of regions 1, 2 and so on")
    add("--grueneisen", type=number_or_text, metavar="VALUE|FILE")
    add("--transverse-decay", type=number_or_text, metavar="B", help="of the light out of a 2D slice")
    add("--beam-height", type=number_or_text, metavar="H", help="the light's full width at half maximum across a slice")
    add(
        "--scattering-slope", type=float, metavar="B", help="scattering falls as wavelength^-B from its value at 800 nm"
    )
    for name in BACKGROUNDS:
        add(
            _flag(name),
            nargs="+",
            type=number_or_text,
            metavar="VALUE",
            help="of the bulk: one value, or one per wavelength" + "; or a table's file" * (name in TABULATED),
        )
    for name, meaning in (
        ("collimated", "the light enters as a beam"),
        ("calibrated", "the pressure's scale is known"),
    ):
        add(_flag(name), nargs="?", const="true", choices=("true", "false"), type=str.lower, help=meaning)
        add(_flag(f"no_{name}"), dest=name, action="store_const", const="false", help=f"the same as --{name} false")
    add = parser.add_argument_group("signals; each overrides the file").add_argument
    add("--detectors", metavar="FILE|WORDS", help=f"positions; a scanner's name or .toml file; or {SHAPES}")
    add("--sampling-rate", type=float, metavar="HZ")
    add("--delay", type=number_or_text, metavar="S|auto", help="from the laser's pulse to the first sample, in seconds")
    add("--pretrigger", type=float, metavar="N", help="samples before the laser's pulse")
    add("--channel-order", metavar="FILE", help="for each row of the signals, its detector's number, from 0 or 1")
    add("--element-width", type=number_or_text, metavar="W", help="of one detector, in the imaged plane")
    add("--element-height", type=number_or_text, metavar="H", help="and across it")
    add("--elevation-focus", type=number_or_text, metavar="F", help="the distance at which it is focused across it")
    add("--centre-frequency", type=float, metavar="HZ", help="from the probe's data sheet")
    add("--bandwidth", type=float, metavar="SHARE", help="of an echo at -6 dB, as a share of the centre frequency")
    add("--attenuation", type=float, metavar="DB", help="of sound in the tissue, in dB per cm and MHz")
    add("--speed-of-sound", type=float, metavar="C", help="in m/s (default: found from the signals)")
    add("--speed-guess", type=float, metavar="C", help="near which the speed of sound is looked for")
    add("--coupling-speed", type=float, metavar="C", help="of the medium between the detectors and the tissue")
    add("--detector-response", metavar="FILE", help="two columns: the frequency in Hz, and the amplitude")
    add("--impulse-response", metavar="FILE", help="the same in time: beside its times, or centred on its middle")
    add("--acoustic-model", choices=ACOUSTIC_MODELS, help="sources are thin across the image, or long (default: found)")
    add("--grid", nargs="+", type=int, metavar="N", help="nodes along each axis (default: enough for the sample)")
    add("--field-of-view", nargs="+", type=float, metavar="X", help="the low and the high end of each axis")


def add_settings(parser: ArgumentParser) -> None:
    groups = {name: parser.add_argument_group(title) for name, title in _GROUPS.items()}
    for entry in fields(Settings):
        kind, meaning = entry.metadata["kind"], entry.metadata["help"]
        style = {"choices": kind} if isinstance(kind, tuple) else _KINDS.get(kind, {"type": float, "metavar": "X"})
        default = "" if entry.default in (None, ()) else f" (default: {entry.default})"
        groups[entry.metadata["group"]].add_argument(_flag(entry.name), help=meaning + default, **style)


def _from_toml(path: Path) -> dict[str, Any]:
    """Tables only group the options. Files that it names are looked for beside it first."""
    try:
        document = tomllib.loads(read_text(path).replace("\r\n", "\n").replace("\r", "\n"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error

    def is_group(name: str, value: Any) -> bool:
        return isinstance(value, dict) and name.lower().replace("-", "_") != "reference_saturation"

    tables = [value for name, value in document.items() if is_group(name, value)]
    entries = [entry for table in (document, *tables) for entry in table.items() if not is_group(*entry)]
    values = {name.strip().lower().replace("-", "_"): value for name, value in entries}
    refuse_unknown(values, (*SELECTION, *RUN, *INPUT_KEYS, "light", *SETTING_NAMES), f"option in {path}:")
    for name in values.keys() & {*FILE_KEYS, "initial_absorption", "initial_diffusion", "regulariser"}:
        reference = file_reference(str(path.parent / values[name])) if isinstance(values[name], str) else None
        if reference and reference[0].is_file():
            values[name] = str(path.parent / values[name])
    return values


def _with_lights(options: dict[str, Any]) -> dict[str, Any]:
    if "light" in options and "illumination" in options:
        raise InputError("Give --light or --illumination, not both.")
    return {"illumination" if name == "light" else name: value for name, value in options.items()}


def job_of(arguments: Namespace) -> Job:
    flags = {name: value for name, value in vars(arguments).items() if value is not None}
    for name in ("pulse_energy", *TABULATED):
        if len(words := flags.get(name, ())) == 1 and isinstance(words[0], str):
            flags[name] = words[0]
    options = _with_lights(_from_toml(arguments.settings) if arguments.settings else {}) | _with_lights(flags)

    def among(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: options[name] for name in names if name in options}

    return Job(
        files=tuple(arguments.files),
        selection=Selection(**among(SELECTION)),
        keys=among(INPUT_KEYS),
        options=among(SETTING_NAMES),
        settings_file=arguments.settings,
        **among(RUN),
    )
