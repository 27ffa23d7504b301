"""NumPy's .npy and .npz. Headers are read first, so that sizes and pickles are seen before any data."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from math import prod
from os import SEEK_END
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import PICKLED, Source, Variable, source_of


def _variable(name: str, opener: Callable[[], IO[bytes]]) -> Variable:
    with opener() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = header(file)
        start = file.tell()

    def fetch(index: tuple[Any, ...]) -> Any:
        with opener() as file:
            if by_columns or not (index and isinstance(index[0], int)):
                try:
                    return np.lib.format.read_array(file, allow_pickle=False)[index]
                except ValueError as error:
                    # Older NumPy says only that it cannot reshape what it found.
                    if not dtype.hasobject and file.seek(0, SEEK_END) < start + prod(shape) * dtype.itemsize:
                        raise EOFError("the array is cut off") from error
                    raise
            size = prod(shape[1:]) * dtype.itemsize
            file.seek(start + index[0] * size)
            if len(data := file.read(size)) < size:
                raise EOFError("a frame is cut off")
            return np.frombuffer(data, dtype).reshape(shape[1:])[index[1:]]

    return Variable(name, shape, np.dtype(object) if dtype.hasobject else dtype, fetch, reads_parts=not by_columns)


def read_npy(path: Path, _: ExitStack) -> Source:
    return source_of("NumPy .npy", [_variable("array", lambda: path.open("rb"))], "array")


def read_npz(path: Path, archive: zipfile.ZipFile) -> Source:
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if any(name.endswith(".pkl") for name in archive.namelist()):
        raise InputError(f"{path} {PICKLED}")
    if not names:
        raise InputError(f"{path} is a zip archive with no NumPy array in it. Unpack it, or export a sheet as CSV.")
    return source_of("NumPy .npz", [_variable(name[:-4], partial(archive.open, name)) for name in names])


def write_npz(file: IO[bytes], arrays: dict[str, Any]) -> None:
    np.savez(file, **arrays)


def write_compressed_npz(file: IO[bytes], arrays: dict[str, Any]) -> None:
    np.savez_compressed(file, **arrays)
