"""MATLAB files up to v7, through SciPy. Version 7.3 is HDF5."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable, source_of

LARGEST_VARIABLE = 2**31
MOST_CELLS = 256


def _load(path: Path, name: str, index: tuple[Any, ...] = ()) -> Any:
    from scipy.io import loadmat

    return loadmat(path, variable_names=[name], appendmat=False)[name][index]


def _unpacked(name: str, value: Any) -> Iterator[Variable]:
    """A struct's fields, and a cell array of like arrays as one stack."""
    if not isinstance(value, np.ndarray) or not value.size:
        return
    if value.dtype.names:
        for member in value.dtype.names if value.size == 1 else ():
            yield from _unpacked(f"{name}/{member}", value[member].item())
    elif value.dtype.kind != "O":
        yield Variable.holding(name, value)
    elif len({np.shape(cell) for cell in value.flat}) == 1 and all(cell.dtype.kind in "biufU" for cell in value.flat):
        yield Variable.holding(name, np.stack(list(value.flat)))


def read_mat(path: Path, _: ExitStack) -> Source:
    from scipy.io import whosmat

    variables: list[Variable] = []
    for name, shape, kind in whosmat(path, appendmat=False):
        if kind in ("struct", "cell"):
            variables += _unpacked(name, _load(path, name)) if prod(shape) <= MOST_CELLS else ()
        elif kind not in ("sparse", "object", "function", "opaque", "unknown"):
            dtype = np.dtype({"char": "U1", "logical": "bool"}.get(kind, kind))
            variables.append(Variable(name, shape, dtype, partial(_load, path, name)))
    if variables:
        # A file that was cut short still lists its first variables. Its last one shows the damage.
        variables[-1].read()
    return source_of("MATLAB v5", variables)


def write_mat(file: IO[bytes], arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    if max(np.asarray(value).nbytes for value in arrays.values()) >= LARGEST_VARIABLE:
        raise InputError("A .mat file holds at most 2 GB per variable. Save as .h5, which MATLAB reads with h5read.")
    savemat(file, arrays)
