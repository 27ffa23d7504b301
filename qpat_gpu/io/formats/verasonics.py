"""A Verasonics workspace: the buffer `RcvData`, cut up as `Receive` says and wired as `Trans` says.
Lengths are in mm."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable

GAIN_RANGE, FULL_CONTROL = 40.0, 1023  # dB, that the time gain spans as its control goes from 0 to this
RAW = (
    "This is Verasonics' raw buffer: its channels are not in the elements' order, it may start late, and it holds "
    "every "
    "acquisition one after the other. Leave --variable out, and they are sorted."
)


def recognises(source: Source) -> bool:
    return any(name.startswith("RcvData") for name in source.variables) and "Trans/frequency" in source.variables


def _value(source: Source, name: str, default: Any = None) -> Any:
    variable = source.variables.get(name)
    return default if variable is None or variable.problem else variable.read().squeeze()


def _elements(source: Source, struct: str) -> dict[int, dict[str, Variable]]:
    """The fields of each element of a struct array, by its number from 1."""
    found: dict[int, dict[str, Variable]] = {}
    for name, variable in source.variables.items():
        if (match := re.fullmatch(rf"{struct}(?:\((\d+)\))?/(\w+)", name)) and not variable.is_stack:
            found.setdefault(int(match[1] or 1), {})[match[2]] = variable
    return dict(sorted(found.items()))


def _number(element: dict[str, Variable], name: str, default: float | None = None) -> float:
    if name not in element and default is None:
        raise InputError(f"The Verasonics workspace lacks Receive.{name}. Save it after the sequence has run.")
    return float(element[name].read().flat[0] if name in element else default)  # type: ignore[arg-type]


def _lasers(source: Source) -> tuple[list[dict[str, Variable]], list[str]]:
    """The acquisitions in which no element transmits, and a warning if none is like that."""
    receives, transmits = _elements(source, "Receive"), _elements(source, "TX")
    pairs = [(int(_number(e, "tx", 0)), int(_number(e, "rcv", 0))) for e in _elements(source, "Event").values()]
    silent = {0} | {k for k, one in transmits.items() if "Apod" in one and not one["Apod"].read().any()}
    chosen = [receives[k] for k in sorted({rcv for tx, rcv in pairs if tx in silent}) if k in receives]
    if not receives:
        raise InputError("The Verasonics workspace lacks Receive. Save it with Trans, Receive, TX and Event.")
    if chosen or not pairs and len({_number(one, "acqNum", 1) for one in receives.values()}) == 1:
        return chosen or list(receives.values()), []
    return list(receives.values()), [
        "No acquisition is known to be without a transmit, so these may be echoes, not a laser's sound."
    ]


def _refuse_other_sampling(receive: dict[str, Variable]) -> None:
    mode = str(receive["sampleMode"].read().flat[0]).upper() if "sampleMode" in receive else ""
    if mode.startswith("BS"):
        raise InputError("These acquisitions hold I and Q, not plain samples. Record with the sampleMode NS200BW.")
    if mode == "NS200BWI":
        # An echo's two halves are told apart by their transmit delays, and a laser has none.
        raise InputError(
            "In the sampleMode NS200BWI two acquisitions interleave, and the workspace does not say which laser pulse "
            "came earlier. Interleave them yourself and save the signals, or record with NS200BW."
        )


def _time_gain(source: Source, receive: dict[str, Variable], wavelengths: np.ndarray) -> np.ndarray:
    """At these depths, and 1 at its least. Its control points lie evenly from the probe to `rangeMax`."""
    curve = _elements(source, "TGC").get(int(_number(receive, "TGC", 1)), {})
    if "CntrlPts" not in curve:
        return np.ones(len(wavelengths))
    points = curve["CntrlPts"].read().reshape(-1).astype(float)
    depths = np.linspace(0, _number(curve, "rangeMax", wavelengths[-1]), len(points))
    decibels = GAIN_RANGE / FULL_CONTROL * np.interp(wavelengths, depths, points - points.min())
    return 10 ** (decibels / 20)


def read(source: Source) -> Source:
    receives, warnings = _lasers(source)
    # Later acquisitions in mode 1 were added onto earlier ones.
    receives = [one for one in receives if not _number(one, "mode", 0)] or receives
    first, megahertz = receives[0], float(_value(source, "Trans/frequency"))
    _refuse_other_sampling(first)
    number, speed = int(_number(first, "bufnum", 1)), float(_value(source, "Resource/Parameters/speedOfSound", 1540))
    buffer = source.variables.get(f"RcvData{{{number}}}") or source.variables["RcvData"]
    millimetres = speed / megahertz / 1e3 if str(_value(source, "Trans/units", "wavelengths")) != "mm" else 1.0
    positions = _value(source, "Trans/ElementPos")[:, :3] * millimetres
    # ConnectorES ends at the adapter, and Connector at the channels.
    wiring = _value(source, "Trans/Connector", _value(source, "Trans/ConnectorES", np.arange(len(positions)) + 1))
    if any("aperture" in one for one in receives) or wiring.max() > buffer.shape[1]:
        raise InputError("This probe is multiplexed, which is not read. Save its channels in the elements' order.")
    length = int(_number(first, "endSample") - _number(first, "startSample")) + 1
    receives = [
        one
        for one in receives
        if _number(one, "bufnum", 1) == number and _number(one, "endSample") - _number(one, "startSample") + 1 == length
    ]
    # The buffer is a ring, whose oldest frame follows the last one that was written.
    frames = (buffer.shape + (1,))[2]
    last = _number(_elements(source, "Resource/RcvBuffer").get(number, {}), "lastFrame", 0)
    receives.sort(key=lambda one: (_number(one, "framenum", 1) - 1 - last) % frames)

    rate = 1e6 * _number(first, "decimSampleRate") / _number(first, "quadDecim", 1)
    gain = _time_gain(source, first, _number(first, "startDepth", 0) + 1e6 * megahertz * np.arange(length) / rate / 2)

    def acquisition(receive: dict[str, Variable]) -> np.ndarray:
        start, frame = int(_number(receive, "startSample")) - 1, int(_number(receive, "framenum", 1)) - 1
        samples = buffer.read((slice(start, start + length), slice(None), frame)[: len(buffer.shape)])
        traces = samples[:, wiring.astype(int) - 1].T
        return (traces / gain).astype(np.float32) if np.ptp(gain) else traces

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        if index and isinstance(index[0], int):
            return acquisition(receives[index[0]])[index[1:]]
        return np.stack(list(map(acquisition, receives)))[index]

    band, width = _value(source, "Trans/Bandwidth"), _value(source, "Trans/elementWidth")
    lens_seconds = float(_value(source, "Trans/lensCorrection", 0)) * millimetres / speed / 1e3  # one way
    facts = {
        "detectors": positions if np.ptp(positions[:, 1]) else positions[:, [0, 2]],
        "sampling_rate": rate,
        "delay": 2e-6 * _number(first, "startDepth", 0) / megahertz - lens_seconds,
        "speed_of_sound": speed,
        "element_width": None if width is None else width * millimetres,
        "element_height": _value(source, "Trans/elevationApertureMm"),
        "elevation_focus": _value(source, "Trans/elevationFocusMm"),
    }
    if np.size(band) == 2:
        facts |= {"centre_frequency": 1e6 * band.mean(), "bandwidth": np.ptp(band) / band.mean()}
    if np.ptp(gain):
        warnings.append(
            f"The time gain (TGC) is undone by its nominal {GAIN_RANGE:g} dB, so deep things may be somewhat too "
            "bright or too dim. Record the laser with a flat one."
        )
    shape = len(receives), len(positions), length
    signals = Variable(
        "signals", shape, buffer.dtype, fetch, True, "fdt", unit="mm", facts=facts, warnings=tuple(warnings)
    )
    raw = {
        name: replace(one, warnings=(RAW,), is_part=True)
        for name, one in source.variables.items()
        if name.startswith("RcvData")
    }
    own = {name: one for name, one in source.variables.items() if "/" not in name and not one.is_image}
    return Source(
        f"Verasonics ({source.format})", own | raw | {"signals": signals}, signals="signals", rows_run_down=True
    )
