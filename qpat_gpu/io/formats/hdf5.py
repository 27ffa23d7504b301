"""Plain HDF5, and what the formats built on it share. Datasets and attributes are both variables."""

from __future__ import annotations

from functools import partial
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable, source_of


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


def numbers_at(file: Any, name: str) -> np.ndarray | None:
    """Likewise, and None too where a writer put text such as "None" in the place of numbers."""
    found = file.get(name)
    return value_at(file, name) if holds_values(found) and found.dtype.kind in "biuf" and found.size else None


def _objects(file: Any) -> list[Any]:
    found = [file]
    file.visititems(lambda name, item: None if name.startswith("#") else found.append(item))
    return found


def holds_values(item: Any) -> bool:
    import h5py

    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return False
    return item.dtype.kind != "O" or h5py.check_string_dtype(item.dtype) is not None


def read_plain(file: Any) -> Source:
    variables = []
    for item in _objects(file):
        for name in item.attrs:
            try:
                plain = np.asarray(item.attrs[name])
            except (OSError, TypeError):
                continue
            if plain.dtype.kind in "biufSU":
                variables.append(Variable.holding(f"{item.name}/{name}".lstrip("/"), plain))
        if holds_values(item):
            variables.append(variable_of(item))
    return source_of("HDF5", variables)


def _stacked(parts: list[Variable], index: tuple[Any, ...]) -> Any:
    return np.stack([part.read() for part in parts])[index]


def stack_of(name: str, parts: list[Variable], **described: Any) -> Variable:
    return Variable(
        name, (len(parts), *parts[0].shape), parts[0].dtype, partial(_stacked, parts), is_stack=True, **described
    )


def write_hdf5(file: IO[bytes], arrays: dict[str, Any]) -> None:
    import h5py

    with h5py.File(file, "w") as out:
        for name, value in arrays.items():
            array = np.asarray(value)
            out[name] = array.item() if array.dtype.kind == "U" else array
