"""What a file holds, whatever its format. Arrays are read only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.pixel_geometry import PATIENT

MOST_VALUES = 2**28
"""The largest array that is read: 2 GB in double precision."""
MOST_FRAMES, MOST_AVERAGED = 1_000_000, 10_000
MOST_BYTES = 8 * MOST_VALUES
ULTRASOUND = "ultrasound"  # the name of a file's own underlay
PICKLED = "holds pickled Python objects, which are never loaded. Save plain arrays of numbers with numpy.savez."


@dataclass(frozen=True)
class Variable:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[Any, ...]], Any]
    """Reads the part that an index selects."""
    reads_parts: bool = False
    axes: str | None = None
    """One letter per axis, where the format fixes them."""
    steps: tuple[float, ...] | None = None
    """The spacing along each axis, where the format has it, in `unit` if it has that too."""
    unit: str | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    """Keys of a measurement that the format supplies for this image."""
    notes: tuple[str, ...] = ()
    meanings: str | None = None
    """Where the format says what its axes are, but not for us: x, y, z, f, or c (channels), s (slices), p (pages)."""
    starts: tuple[float, ...] | None = None
    """Where each axis starts, in `unit`."""
    affine: np.ndarray | None = None
    """From the indices of the spatial axes, in their stored order, to mm in `space`."""
    space: str = PATIENT
    probe_at: tuple[float, float] | None = None
    """The row and the column of the middle of an ultrasound probe's face."""
    layers: Callable[[], np.ndarray] | None = None
    """Of regions that overlap: several maps of labels, on a first axis of their own."""
    grey: Callable[[], np.ndarray] | None = None
    """The brightness of a colour picture."""
    page_names: tuple[str, ...] = ()
    """One for each picture in a stack, in their stored order."""
    times: np.ndarray | None = None
    """Of the frames, in seconds."""
    frame_facts: dict[str, np.ndarray] = field(default_factory=dict)
    """Keys that have a row per frame."""
    positions: np.ndarray | None = None
    """Of the frames along the animal, in metres."""
    marks: dict[str, np.ndarray] = field(default_factory=dict)
    """Per frame: what a drawn outline must share with it to belong to it."""
    warnings: tuple[str, ...] = ()
    """Of all that the file declares, and that changes the meaning of the values but is not applied."""
    titles: tuple[str, ...] = ()
    """Of a table's columns, in lower case."""
    names: tuple[str, ...] = ()
    """Of the regions 1, 2 and so on."""
    drawing: Drawing | None = None
    is_picture: bool = False
    """Its values stand for colours, so it can mark regions but holds no pressure."""
    is_stack: bool = False
    is_part: bool = False
    """Of a stack or a set, which is preferred unless this one is named."""
    problem: str | None = None
    """Why it cannot be read. That spoils nothing else in the file."""

    @classmethod
    def holding(cls, name: str, value: Any, **described: Any) -> Variable:
        array = np.asarray(value)
        return cls(name, array.shape, array.dtype, array.__getitem__, **described)

    @classmethod
    def unreadable(cls, name: str, problem: str) -> Variable:
        return cls(name, (), np.dtype("V1"), np.empty, problem=problem)

    @classmethod
    def drawn(cls, name: str, drawing: Drawing, **described: Any) -> Variable:
        problem = "is a drawn outline, which only --mask and --labels take."
        return cls(
            name, (), np.dtype("V1"), np.empty, drawing=drawing, names=drawing.names, problem=problem, **described
        )

    @property
    def is_image(self) -> bool:
        return self.dtype.kind in "biufc" and sum(n >= 3 for n in self.shape) >= 2

    def refuse_large(self, index: tuple[Any, ...] = ()) -> None:
        picked = [n for n, part in zip(self.shape, index) if self.reads_parts and isinstance(part, int)]
        count = prod(self.shape) // max(prod(picked), 1)
        if count > MOST_VALUES or count * self.dtype.itemsize > MOST_BYTES:
            raise InputError(
                f"The variable {self.name!r} declares the shape {self.shape}, beyond the limit of {MOST_VALUES:,} "
                f"values ({MOST_BYTES / 1e9:.1f} GB). Crop it or save it in parts."
            )

    def read(self, index: tuple[Any, ...] = ()) -> np.ndarray:
        if self.dtype.kind == "O" or self.problem:
            raise InputError(f"The variable {self.name!r} {self.problem or PICKLED}")
        self.refuse_large(index)
        array = np.asarray(self.fetch(index))
        return array.astype(array.dtype.newbyteorder("="), order="C")


@dataclass(frozen=True)
class Source:
    format: str
    variables: dict[str, Variable]
    default: str | None = None
    """The variable to read as the pressure, where the format has one."""
    signals: str | None = None
    """The variable that holds the detectors' signals, likewise."""
    rows_run_down: bool = False
    """Its owner sees an array as a picture whose first row is at the top."""
    ultrasound: str | None = None
    """The variable that serves as the underlay, likewise."""


def source_of(format: str, variables: list[Variable], default: str | None = None, signals: str | None = None) -> Source:
    return Source(format, {variable.name: variable for variable in variables}, default, signals)


def rounded(value: Any) -> float:
    """A header's single-precision number as the decimal that was meant."""
    return float(f"{float(value):.7g}")


def gaussian_response(centre: float, width: float) -> np.ndarray:
    """A detector's response as a table, from its centre and its full width at half of the amplitude, in Hz."""
    frequencies = np.linspace(0, centre + 3 * width, 400)
    return np.stack([frequencies, 0.5 ** ((2 * (frequencies - centre) / width) ** 2)])
