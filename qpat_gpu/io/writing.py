"""Write named arrays in the format that a file's ending names."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import IO, Any

from qpat_gpu.errors import InputError
from qpat_gpu.io.atomic import atomically, refuse_overwriting
from qpat_gpu.io.formats import hdf5, matlab, nifti, numpy_files, tiff
from qpat_gpu.io.stored import stamped
from qpat_gpu.measurement import Measurement

WRITERS: dict[str, Callable[[IO[bytes], dict[str, Any]], None]] = {
    ".npz": numpy_files.write_npz,
    ".mat": matlab.write_mat,
    ".h5": hdf5.write_hdf5,
    ".hdf5": hdf5.write_hdf5,
    ".nii": nifti.write,
    ".nii.gz": nifti.write_compressed,
    ".tif": tiff.write,
    ".tiff": tiff.write,
}


def ending_of(path: Path) -> str:
    ending = next((ending for ending in WRITERS if path.name.lower().endswith(ending)), None)
    if ending is None:
        raise InputError(f"Cannot tell the format from the name {path.name!r}. End it in {', '.join(WRITERS)}.")
    return ending


def beside(path: Path, ending: str) -> Path:
    """`path` with another ending."""
    return path.with_name(path.name[: -len(ending_of(path))] + ending)


def write_arrays(path: Path, arrays: dict[str, Any], ending: str | None = None) -> None:
    writer = WRITERS[ending or ending_of(path)]
    with atomically(path) as file:
        writer(file, arrays)


def save_measurement(measurement: Measurement, path: str | PathLike[str]) -> None:
    """Write a measurement that `load` reads back, in any of the formats of `Result.save`."""
    refuse_overwriting([Path(path)], measurement._files)
    write_arrays(Path(path), stamped("measurement", measurement.arrays()))
