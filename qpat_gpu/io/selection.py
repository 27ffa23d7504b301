"""Which part of a file to read, and what came of reading it."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError, TooLargeError
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.io.source import MOST_AVERAGED, MOST_FRAMES, Variable

SAME_PLACE = 5e-5  # metres


@dataclass(frozen=True)
class Selection:
    """With `average`, each frame is the mean of that many stored ones."""

    variable: str | None = None
    axes: str | None = None
    frame: int | None = None
    decimal: str | None = None
    average: int | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f"Unknown decimal {self.decimal!r}; choose point or comma.")
        for name in ("frame", "average"):
            if not isinstance(getattr(self, name), int | np.integer | None):
                raise InputError(f"{name} must be a whole number; found {getattr(self, name)!r}.")
        if self.average is not None and self.average < 1:
            raise InputError(f"average must be at least 1; found {self.average}.")


@dataclass
class Reading:
    """Images in `values` are (wavelengths, lights, x, y, z). `missing` maps a required flag to the reason."""

    values: dict[str, Any]
    layout: str = ""
    frames: int = 1
    notes: list[str] = field(default_factory=list)
    missing: dict[str, str] = field(default_factory=dict)
    times: np.ndarray | None = None  # of all frames, in seconds: the key `time`, or else since the first frame
    warnings: list[str] = field(default_factory=list)
    positions: np.ndarray | None = None  # of all frames along the animal, in metres
    position: float | None = None  # of this one; in the end in the measurement's unit
    time: float | None = None  # of this one

    def require_complete(self) -> None:
        if self.missing:
            raise InputError(" ".join(f"{why}: give {flag}." for flag, why in self.missing.items()))


def _place(variable: Variable, chosen: range, reading: Reading) -> None:
    """The frames' positions in metres, and only the outlines that were drawn on this one."""
    poses = [part[chosen] for part in (variable.positions, variable.frame_facts.get("detectors")) if part is not None]
    if any(np.ptp(part, axis=0).max() > SAME_PLACE for part in poses):
        reading.warnings.append(
            "Frames from different poses or positions of the scanner were averaged, so things show twice. Leave "
            "--average out."
        )
    if variable.positions is not None:
        means = variable.positions[: reading.frames * len(chosen)].reshape(reading.frames, -1).mean(axis=1)
        # A stage that stands still reports slightly different positions.
        values, own = np.unique(means, return_inverse=True)
        starts = np.maximum.accumulate(np.where(np.diff(values, prepend=-np.inf) > SAME_PLACE, values, -np.inf))
        reading.positions = starts[own]
        reading.position = float(reading.positions[chosen[0] // len(chosen)])
    for key, drawing in list(reading.values.items()):
        if isinstance(drawing, Drawing) and variable.marks:
            reading.values[key] = drawing.on_frame({name: values[chosen[0]] for name, values in variable.marks.items()})


def _time(variable: Variable, stored_frames: int, chosen: range, reading: Reading) -> None:
    """The key `time` comes before the format's own clock. Of that key, only this frame's value is kept."""
    stated = reading.values.pop("time", None)
    if stated is not None and (np.size(stated) != stored_frames or not np.isfinite(stated).all()):
        reading.notes.append(f"The time is not used: it is not {stored_frames} number(s), one for each frame.")
        stated = None
    if stated is not None:
        times = np.ravel(stated).astype(float)
    elif variable.times is not None and len(variable.times) == stored_frames:
        times = variable.times - variable.times[0]
    else:
        return
    reading.times = times[: reading.frames * len(chosen)].reshape(reading.frames, -1).mean(axis=1)
    reading.time = float(np.mean(times[chosen]))
    if stated is not None:
        reading.values["time"] = reading.time


def read_frame(variable: Variable, letters: str, selection: Selection, reading: Reading) -> np.ndarray:
    """The selected frame, with no axis of frames. Several such axes count as one, the last fastest."""
    counts = [n for n, letter in zip(variable.shape, letters) if letter == "f"]
    group, frame = selection.average or 1, selection.frame or 0
    reading.frames = prod(counts) // group
    if prod(counts) > MOST_FRAMES or group > MOST_AVERAGED:
        raise TooLargeError(
            f"The file declares {prod(counts):,} frames. The limits are {MOST_FRAMES:,} frames, and "
            f"{MOST_AVERAGED:,} to "
            "a mean. Check --axes and --average, or save it in parts."
        )
    if not reading.frames:
        raise InputError(f"The file has {prod(counts)} frame(s), too few to average {group}. See also --axes.")
    if selection.frame is None and reading.frames > 1:
        reading.missing["--frame N"] = f"The file holds {reading.frames} frames; qpat batch would take them all"
    if not 0 <= frame < reading.frames:
        raise InputError(f"There is no frame {frame}: the file has {reading.frames}, counted from 0. See also --axes.")
    chosen = range(frame * group, (frame + 1) * group)
    if prod(counts) % group:
        reading.notes.append(
            f"The last {prod(counts) % group} frame(s) do not fill a group of {group}, and are unused."
        )

    def one(number: int) -> np.ndarray:
        places = iter(np.unravel_index(number, counts) if counts else ())
        return variable.read(
            tuple(int(next(places)) if a == "f" else slice(None) for a in letters[: letters.rfind("f") + 1])
        )

    _time(variable, prod(counts), chosen, reading)
    reading.warnings += variable.warnings
    _place(variable, chosen, reading)
    for key, values in variable.frame_facts.items():
        if reading.values.get(key) is None:
            reading.values[key] = values[chosen].mean(axis=0)
    return one(frame) if group == 1 else sum(one(number) / group for number in chosen)  # type: ignore[return-value]
