"""A file's variables as the keys of `Signals`. Among their axes, d is the detectors and t the samples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.signals import ELEMENT_SIZES, SIGNAL_KEYS
from qpat_gpu.io import keys
from qpat_gpu.io.axes import AXIS_NAMES, checked_axes, in_standard_order
from qpat_gpu.io.selection import Reading, Selection, read_frame
from qpat_gpu.io.source import Source, Variable
from qpat_gpu.io.sweeps import split_repeats
from qpat_gpu.io.time_axis import apply_times, time_vector, without_time_column
from qpat_gpu.scanner.presets import named_scanner

ORDER = "wldt"
_IN_FORMATS_UNIT = ("detectors", "field_of_view", *ELEMENT_SIZES)


@dataclass(frozen=True)
class Positions:
    """From a table that states their unit."""

    values: np.ndarray
    unit: str


def _has_calibrated_shape(source: Source, calibration: Calibration | None) -> bool:
    """Whether the file's one array has as many detectors and samples as the calibration's signals had."""
    if calibration is None or not calibration.scanner or len(arrays := keys.loose_images(source)) != 1:
        return False
    return {len(calibration.scanner["detectors"]), calibration.samples} <= set(arrays[0].shape)


def choose_signals(
    source: Source, name: str | None, given: dict[str, Any], want: str | None
) -> tuple[Variable | None, list[str]]:
    """The variable to read as signals, or None to read an image; and notes."""
    own = source.variables[source.signals] if source.signals else keys.find_key(source, "signals")
    asked = want == "signals" or "detectors" in given or "sampling_rate" in given
    asked = asked or (want is None and _has_calibrated_shape(source, given.get("calibration")))
    if name is not None:
        chosen = keys.named(source, name)
        own = chosen if asked or (own is not None and chosen.name == own.name) else None
    elif asked:
        own = own or keys.choose_image(source, None, "signals")
    elif own is not None:
        images = keys.loose_images(source) if source.default is None else [source.variables[source.default]]
        image = images[0] if len(images) == 1 else keys.find_key(source, "pressure")
        if image is not None and not image.is_part:
            return None, [f"The file also holds signals, which are not used. --variable {own.name} takes them."]
    if own is not None and want == "pressure":
        raise InputError(
            "The file holds signals, not images. Read it with load_signals, or pick an image with variable=NAME."
        )
    if own is not None and own.axes is not None and "d" not in own.axes:
        raise InputError(f"{own.name!r} is an image, not the detectors' signals.")
    return own, []


def _inferred_axes(signals: Variable, values: dict[str, Any], times: Variable | None) -> str:
    shape, detectors = signals.shape, values.get("detectors")
    if sum(n > 1 for n in shape) < 2:
        raise InputError(f"{signals.name!r} has shape {shape}; signals need an axis of detectors and one of samples.")
    words = validation.text_of(detectors)
    scanner = named_scanner(words) if words else None
    count = (
        scanner.get("elements")
        if scanner
        else None
        if words or detectors is None
        else max(np.shape(detectors), default=0)
    )
    standard = keys.plain(signals.name) == "signals"
    first, second = sorted(np.argsort(shape, kind="stable")[-2:].tolist())
    if standard and count in (None, shape[-2]) and shape[-1] > 1:
        first, second = len(shape) - 2, len(shape) - 1
    swapped = shape[second] == count != shape[first] or (
        count is None and not standard and shape[first] > shape[second]
    )
    if times is not None and count is None and shape[first] != shape[second]:
        swapped = shape[first] == max(times.shape)
    letters = dict(zip((first, second), "td" if swapped else "dt"))
    rest = [k for k, n in enumerate(shape) if n > 1 and k not in letters]
    wavelengths = np.size(values.get("wavelengths", 0))
    if standard and second == len(shape) - 1 and len(shape) >= 4:
        return "fwldt"[-len(shape) :].rjust(len(shape), "f")
    letters |= dict.fromkeys([k for k in rest if shape[k] == wavelengths][-1:], "w")
    return "".join(
        letters.get(k, "." if n == 1 else "l" if standard and len(rest) == 1 else "f") for k, n in enumerate(shape)
    )


def _raster_as_list(signals: Variable, detectors: Any) -> Variable:
    """Signals (x, y, samples) of a scan over a plane become (detectors, samples), in the order of the positions."""
    if signals.axes or len(signals.shape) != 3 or np.ndim(detectors) != 2:
        return signals
    positions = np.asarray(detectors, float)
    positions = positions.T if len(positions) <= 3 else positions
    rounded = np.round(positions / (np.ptp(positions) + 1e-300), 4)
    ranks = [np.unique(column, return_inverse=True)[1] for column in rounded.T if np.ptp(column)]
    sides = tuple(int(rank.max()) + 1 for rank in ranks)
    if len(sides) != 2 or np.prod(sides) != len(positions) or len(positions) in signals.shape:
        return signals
    for time_axis in (2, 0):
        plane = tuple(np.delete(signals.shape, time_axis).tolist())
        if plane in (sides, sides[::-1]):
            listed = np.moveaxis(signals.read(), time_axis, -1)[tuple(ranks if plane == sides else ranks[::-1])]
            return Variable.holding(signals.name, listed, axes="dt", facts=signals.facts)
    return signals


def read_signals(source: Source, signals: Variable, selection: Selection, given: dict[str, Any]) -> Reading:
    if foreign := [key for key in given if key not in SIGNAL_KEYS]:
        raise InputError(f"--{foreign[0].replace('_', '-')} describes an image, but the file is read as signals.")
    values, notes = keys.stated_keys(source, signals, SIGNAL_KEYS[1:], given)
    if "speed_of_sound" in values and "speed_of_sound" not in given:
        values.setdefault("speed_guess", values.pop("speed_of_sound"))
    unit = values["length_unit"] = validation.length_unit(values.get("length_unit", signals.unit or "cm"))
    if isinstance(table := values.get("detectors"), Positions):
        values["detectors"] = table.values * validation.CENTIMETRES[table.unit] / validation.CENTIMETRES[unit]
    reading = Reading(values, notes=[*signals.notes, *notes])
    signals, times = without_time_column(signals) if len(source.variables) == 1 else (signals, None)
    signals = signals if selection.axes else _raster_as_list(signals, values.get("detectors"))
    times = times or time_vector(source, signals.shape)
    if "time" not in given and np.size(values.get("time", ())) == max(signals.shape):
        del values["time"]  # it is the samples', not the frames'
    letters = (
        signals.axes or _inferred_axes(signals, values, times)
        if selection.axes is None
        else checked_axes(selection.axes, signals.shape, ORDER)
    )
    if signals.axes is None and "qpat_kind" not in source.variables:
        signals, letters = split_repeats(signals, letters, values, reading.notes)
    values["signals"] = in_standard_order(
        read_frame(signals, letters, selection, reading), letters.replace("f", ""), ORDER
    )
    for key in (key for key in _IN_FORMATS_UNIT if signals.unit and key in values and key not in given):
        values[key] = values[key] * validation.CENTIMETRES[str(signals.unit)] / validation.CENTIMETRES[unit]
    if times is not None and max(times.shape) == values["signals"].shape[-1]:
        apply_times(times, reading, given)
    late = keys.find(source, ("trigdelay",), signals.name)  # a raster scanner's, in samples
    if late and values.get("sampling_rate") and values.get("delay") is None and np.prod(late.shape) == 1:
        values["delay"] = late.read().item() / np.ravel(values["sampling_rate"])[0]
        reading.notes.append(f"{late.name!r} is read as the samples from the pulse to the record's start.")
    if "pretrigger" in given and "delay" not in given:
        values.pop("delay", None)
    named = ", ".join(AXIS_NAMES[letter] for letter in letters if letter != ".")
    reading.layout = f"{source.format}; {signals.name!r} {signals.shape} is read as signals ({named})"
    if not (selection.axes or signals.axes or (keys.plain(signals.name) == "signals" and letters.endswith("dt"))):
        reading.notes.append(
            f"{reading.layout}. If that is wrong, give --axes, with d for detectors and t for samples."
        )
    known = calibration.scanner if (calibration := given.get("calibration")) else {}
    words = validation.text_of(values.get("detectors"))
    if values.get("detectors") is None and "detectors" not in known:
        reading.missing["--detectors FILE|SCANNER|SHAPE"] = "The detectors' positions are not in the file"
    if values.get("sampling_rate") is None and "sampling_rate" not in known | (words and named_scanner(words) or {}):
        reading.missing["--sampling-rate HZ"] = "The sampling rate is not in the file"
    return reading
