"""`qpat inspect`: what a file holds, how it will be read, what is missing, and the command to run next."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.cli.options import SELECTION, job_of
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.measurement import BACKGROUNDS, SPECIMENS
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.io.measurements import INPUT_KEYS, gather, scan_of
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.selection import Reading
from qpat_gpu.io.stored import kind_of
from qpat_gpu.report.preview import save_preview
from qpat_gpu.result.record import load_result

MOST_LISTED = 40


def _describe(value: Any) -> str:
    if isinstance(value, Drawing):
        return f"drawn: {', '.join(value.names)}"
    if isinstance(value, Calibration):
        return repr(value)
    array = np.squeeze(np.asarray(getattr(value, "values", value)))
    if array.size <= 16 or array.dtype.kind in "SU":
        return " ".join(f"{item:g}" if array.dtype.kind == "f" else str(item) for item in array.flat)
    finite = array[np.isfinite(array)].astype(float)
    gaps = f", {array.size - finite.size} missing" if finite.size < array.size else ""
    return f"{array.shape}, " + (
        f"from {finite.min():.6g} to {finite.max():.6g}, mean {finite.mean():.6g}{gaps}" if finite.size else "all NaN"
    )


def _list_contents(path: Path, decimal: str | None) -> str | None:
    with open_source(path, decimal) as source:
        print(f"{path}: {source.format}")
        for variable in list(source.variables.values())[:MOST_LISTED]:
            kind = "text" if variable.dtype.kind in "SU" else variable.dtype.name
            print(f"  {variable.name!r:28} {variable.shape}  {kind}")
        if len(source.variables) > MOST_LISTED:
            print(f"  and {len(source.variables) - MOST_LISTED} more")
        return kind_of(source, path)


def _gaps(reading: Reading) -> Iterator[str]:
    yield from (f"{why}: give {flag}." for flag, why in reading.missing.items())
    known = {key for key, value in reading.values.items() if value is not None}
    if "specimen" not in known:
        yield f"What is imaged is not stated. Give --specimen {'|'.join(SPECIMENS)}: its usual values steady the fit."
    if "illumination" not in known:
        yield "The light will be estimated from the image. If you know it, give --light or --illumination."
    unscaled = "illumination" not in known or validation.word(reading.values.get("calibrated")) in ("false", "0")
    if unscaled and not known & set(BACKGROUNDS):
        yield "Nothing fixes the scale, so a typical scattering will be assumed: give --background-scattering."
    if "signals" in known:
        if "speed_of_sound" not in known:
            yield "The speed of sound will be found from the signals. --speed-of-sound holds it."
    elif "mask" not in known:
        yield "The whole image is taken as tissue. If there is water round it, give --mask auto or --mask FILE."


def _given_flags(arguments: Namespace) -> list[str]:
    words = []
    for name in ("settings", *SELECTION, *INPUT_KEYS, "light"):
        value = getattr(arguments, name, None)
        for values in [] if value is None else [[one] for one in value] if name == "light" else [np.ravel(value)]:
            words += ["--" + name.replace("_", "-"), *map(str, values)]
    return words


def inspect(arguments: Namespace) -> int:
    job = job_of(arguments)
    kinds = [_list_contents(path, job.selection.decimal) for path in job.files]
    if kinds == ["result"]:
        result = load_result(job.files[0])
        print(f"\n{result}", *(f"warning: {message}" for message in result.warnings), sep="\n")
        print(f"\nNext:\n  {shlex.join(['qpat', 'report', str(job.files[0])])}")
        return 0
    reading = gather(list(job.files), job.selection, job.keys)
    print(f"\nRead as: {reading.layout}")
    for key in (key for key in ("pressure", "signals", *INPUT_KEYS) if reading.values.get(key) is not None):
        print(f"  {key:24} {_describe(reading.values[key])}")
    print(*(f"note: {note}\n" for note in reading.notes), sep="", end="")
    print(*(f"warning: {message}\n" for message in reading.warnings), sep="", end="")
    if reading.frames > 1:
        places = "" if reading.positions is None else f", at {len(set(reading.positions.tolist()))} position(s)"
        print(f"It holds {reading.frames} frames{places}.")
    print("\nMissing:", *([f"  {line}" for line in _gaps(reading)] or ["  nothing"]), sep="\n")
    if not reading.missing:
        scan = scan_of(reading)
        print(f"\n{scan}")
        if isinstance(scan, Signals):
            print(*(f"note: {note}\n" for note in scan._notes if note not in reading.notes), sep="", end="")
            print(*(f"warning: {one}\n" for one in scan._warnings if one not in reading.warnings), sep="", end="")
    if arguments.picture:
        refuse_overwriting([arguments.picture], job.inputs)
        # A picture helps most before all is known: it needs neither the true spacing nor a choice of frame.
        drawn = {"spacing": 1.0} if "pressure" in reading.values and reading.values.get("spacing") is None else {}
        save_preview(scan_of(replace(reading, values=reading.values | drawn, missing={})), arguments.picture, not drawn)
        print(f"Wrote {arguments.picture}")
    command = shlex.join(["qpat", "reconstruct", *map(str, job.files), *_given_flags(arguments)])
    print("\nNext:\n ", command, *reading.missing, "--out result.npz")
    return 0
