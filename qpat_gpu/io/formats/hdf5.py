"""Plain HDF5 and MATLAB v7.3. Datasets and attributes are both variables."""

from __future__ import annotations

from functools import partial
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable, source_of

MOST_CELLS = 256


def _fetch(dataset: Any, reverse: bool, index: tuple[Any, ...]) -> Any:
    if dataset.external or dataset.is_virtual:
        raise InputError(f"The dataset {dataset.name} points into other files. Copy its values into one file.")
    if dataset.dtype.kind in "OS":
        return np.array(dataset.asstr(errors="replace")[()], str)
    if not reverse:
        return dataset[index]
    return np.asarray(dataset[(*index, *[slice(None)] * (dataset.ndim - len(index)))[::-1]]).T


def variable_of(dataset: Any, reverse: bool = False, name: str | None = None, **described: Any) -> Variable:
    """`reverse` undoes the axis order of writers that store columns first."""
    dtype = np.dtype("U1") if dataset.dtype.kind in "OS" else dataset.dtype
    shape = dataset.shape[::-1] if reverse else dataset.shape
    return Variable(name or dataset.name[1:], shape, dtype, partial(_fetch, dataset, reverse), True, **described)


def value_at(file: Any, name: str) -> Any:
    """The small dataset `name`, or None."""
    return variable_of(file[name]).read().squeeze() if name in file else None


def _objects(file: Any) -> list[Any]:
    found = [file]
    file.visititems(lambda name, item: None if name.startswith("#") else found.append(item))
    return found


def _holds_values(item: Any) -> bool:
    import h5py

    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return False
    return item.dtype.kind != "O" or h5py.check_string_dtype(item.dtype) is not None


def read_plain(file: Any) -> Source:
    variables = []
    for item in _objects(file):
        for name, value in item.attrs.items():
            plain = np.asarray(value)
            if plain.dtype.kind in "biufSU":
                variables.append(Variable.holding(f"{item.name}/{name}".lstrip("/"), plain))
        if _holds_values(item):
            variables.append(variable_of(item))
    return source_of("HDF5", variables)


def _stacked(parts: list[Variable], index: tuple[Any, ...]) -> Any:
    return np.stack([part.read() for part in parts])[index]


def stack_of(name: str, parts: list[Variable], **described: Any) -> Variable:
    return Variable(name, (len(parts), *parts[0].shape), parts[0].dtype, partial(_stacked, parts), **described)


def read_matlab(file: Any) -> Source:
    variables = []
    for item in _objects(file):
        kind = np.asarray(item.attrs.get("MATLAB_class", b""), "S").item()
        if kind == b"cell" and item.dtype.kind == "O" and 0 < item.size <= MOST_CELLS:
            cells = [file[reference] for reference in item[()].T.flat]
            if all(map(_holds_values, cells)) and len({cell.shape for cell in cells}) == 1:
                variables.append(stack_of(item.name[1:], [variable_of(cell, reverse=True) for cell in cells]))
        elif _holds_values(item) and not item.attrs.get("MATLAB_empty", 0):
            variable = variable_of(item, reverse=True)
            if kind == b"char" and item.dtype.kind in "iu":
                variable = Variable.holding(variable.name, "".join(map(chr, variable.read().flat)))
            elif kind == b"string":
                raise InputError(f"{variable.name!r} is a MATLAB string object. Save it as char: 'mm', not \"mm\".")
            variables.append(variable)
    return source_of("MATLAB v7.3", variables)


def write_hdf5(file: IO[bytes], arrays: dict[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as out:
        for name, value in arrays.items():
            array = np.asarray(value)
            out[name] = array.item() if array.dtype.kind == "U" else array
