"""NumPy's .npy and .npz. Headers are read first, so that sizes and pickles are seen before any data."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import PICKLED, Source, Variable, source_of


def _variable(name: str, opener: Callable[[], IO[bytes]]) -> Variable:
    with opener() as file:
        first_version = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)

    def fetch(index: tuple[Any, ...]) -> Any:
        with opener() as file:
            return np.lib.format.read_array(file, allow_pickle=False)[index]

    return Variable(name, shape, np.dtype(object) if dtype.hasobject else dtype, fetch)


def read_npy(path: Path, _: ExitStack) -> Source:
    return source_of("NumPy .npy", [_variable("array", lambda: path.open("rb"))], "array")


def read_npz(path: Path, stack: ExitStack) -> Source:
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = [name for name in archive.namelist() if name.endswith(".npy")]
    if any(name.endswith(".pkl") for name in archive.namelist()):
        raise InputError(f"{path} {PICKLED}")
    if not names:
        raise InputError(f"{path} is a zip archive with no NumPy array in it. Unpack it, or export a sheet as CSV.")
    return source_of("NumPy .npz", [_variable(name[:-4], partial(archive.open, name)) for name in names])


def write_npz(file: IO[bytes], arrays: dict[str, Any]) -> None:
    np.savez(file, **arrays)
