"""Write named arrays in the format that a file's ending names."""

from __future__ import annotations

import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.inputs.calibration_text import text_of_calibration
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.laying import LAID_KEYS, Located
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.pixel_geometry import ROWS
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.atomic import atomically, refuse_overwriting
from qpat_gpu.io.formats import hdf5, matlab, nifti, numpy_files, tiff
from qpat_gpu.io.stored import PROVENANCE, stamped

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


def write_arrays(path: Path, arrays: dict[str, Any], ending: str | None = None, compressed: bool = False) -> None:
    writer = WRITERS[ending or ending_of(path)]
    if compressed and writer is numpy_files.write_npz:
        writer = numpy_files.write_compressed_npz
    with atomically(path) as file:
        writer(file, arrays)


def as_stored(arrays: dict[str, Any]) -> dict[str, Any]:
    """Not every format has arrays of strings."""
    return {k: "\n".join(v) if np.ndim(v) == 1 and np.asarray(v).dtype.kind == "U" else v for k, v in arrays.items()}


def _needs_a_grid(key: str, value: Any) -> bool:
    is_picture = key == "underlay" and isinstance(value, Located) and value.geometry.first_axis == ROWS
    return is_picture or isinstance(value, Drawing)


def save_measurement(measurement: Measurement | Signals, path: str | PathLike[str]) -> None:
    """Write what `load` or `load_signals` reads back. Signals go to .npz, .mat or .h5, images also to NIfTI or TIFF."""
    refuse_overwriting([Path(path)], measurement._files)
    arrays = as_stored(measurement.arrays())
    if isinstance(measurement, Signals):
        if WRITERS[ending_of(Path(path))] not in (numpy_files.write_npz, matlab.write_mat, hdf5.write_hdf5):
            raise InputError("NIfTI and TIFF hold images only. Save signals as .npz, .mat or .h5.")
        if waiting := [key for key in LAID_KEYS if _needs_a_grid(key, getattr(measurement, key))]:
            raise InputError(f"This {waiting[0]} finds its place only on an image. Save the signals without it.")
        write_arrays(Path(path), stamped("signals", arrays))
        return
    if measurement.image_method is not None:
        told = measurement._provenance
        arrays[PROVENANCE] = json.dumps({"notes": told.notes, "warnings": told.warnings})
    write_arrays(Path(path), stamped("measurement", arrays))


def save_calibration(calibration: Calibration, path: str | PathLike[str]) -> None:
    """Write the TOML file that `load_calibration` and `--calibration` read."""
    if Path(path).suffix.lower() != ".toml":
        raise InputError(f"A calibration is a TOML file: end the name {Path(path).name!r} in .toml.")
    refuse_overwriting([Path(path)], calibration._files)
    with atomically(Path(path)) as file:
        file.write(text_of_calibration(calibration).encode(errors="replace"))
