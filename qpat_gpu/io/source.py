"""What a file holds, whatever its format. Arrays are read only when they are asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError

MOST_VALUES = 2**28
"""The largest array that is read: 2 GB in double precision."""
MOST_BYTES = 8 * MOST_VALUES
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

    @classmethod
    def holding(cls, name: str, value: Any, **described: Any) -> Variable:
        array = np.asarray(value)
        return cls(name, array.shape, array.dtype, array.__getitem__, **described)

    @property
    def is_image(self) -> bool:
        return self.dtype.kind in "biufc" and sum(n >= 3 for n in self.shape) >= 2

    def read(self, index: tuple[Any, ...] = ()) -> np.ndarray:
        if self.dtype.kind == "O":
            raise InputError(f"The variable {self.name!r} {PICKLED}")
        picked = [n for n, part in zip(self.shape, index) if self.reads_parts and isinstance(part, int)]
        count = prod(self.shape) // max(prod(picked), 1)
        if count > MOST_VALUES or count * self.dtype.itemsize > MOST_BYTES:
            raise InputError(
                f"The variable {self.name!r} declares the shape {self.shape}, beyond the limit of {MOST_VALUES:,} "
                f"values ({MOST_BYTES / 1e9:.1f} GB). Crop it or save it in parts."
            )
        array = np.asarray(self.fetch(index))
        return array.astype(array.dtype.newbyteorder("="), order="C")


@dataclass(frozen=True)
class Source:
    format: str
    variables: dict[str, Variable]
    default: str | None = None
    """The variable to read as the pressure, where the format has one."""


def source_of(format: str, variables: list[Variable], default: str | None = None) -> Source:
    return Source(format, {variable.name: variable for variable in variables}, default)


def rounded(value: Any) -> float:
    """A header's single-precision number as the decimal that was meant."""
    return float(f"{float(value):.7g}")
