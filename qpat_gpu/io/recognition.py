"""Open a file by its content, whatever its name ends in."""

from __future__ import annotations

import gzip
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qpat_gpu.errors import InputError, QpatError, TooLargeError
from qpat_gpu.io.formats import hdf5, kwave, matlab, nifti, numpy_files, patato, simpa, text, tiff
from qpat_gpu.io.source import PICKLED, Source, Variable, source_of

FORMATS = ".npz, .npy, MATLAB, HDF5 (plain, SIMPA, PATATO, k-Wave), NIfTI, TIFF, CSV and text"
HDF5_MARK = b"\x89HDF\r\n\x1a\n"
SIGNALS = (
    "is an IPASC file: it holds the detectors' signals, not images. "
    "Make the image first, with PATATO, SIMPA or k-Wave, and give that."
)


def _read_hdf5(path: Path, stack: ExitStack, head: bytes) -> Source:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    if "binary_time_series_data" in file:
        raise InputError(f"{path} {SIGNALS}")
    if head.startswith(b"MATLAB") or any("MATLAB_class" in item.attrs for item in file.values() if item is not None):
        return hdf5.read_matlab(file)
    layout = next((module for module in (simpa, patato, kwave) if module.recognises(file)), None)
    return layout.read(file) if layout else hdf5.read_plain(file)


def _read(path: Path, stack: ExitStack, decimal: str | None) -> Source:
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if any(head[offset:].startswith(HDF5_MARK) for offset in (0, 512, 1024, 2048)):
        return _read_hdf5(path, stack, head)
    if head.startswith(b"\x1f\x8b"):
        with gzip.open(path) as compressed:
            if not nifti.version_of(compressed.read(nifti.HEADER_BYTES)):
                raise InputError(f"{path} is gzipped and is not NIfTI. Unpack it first.")
        return nifti.read(path, stack)
    readers = {
        (b"PK\x03\x04", b"PK\x05\x06"): numpy_files.read_npz,
        (b"\x93NUMPY",): numpy_files.read_npy,
        (b"MATLAB 5", b"MATLAB 7"): matlab.read_mat,
        (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"): tiff.read,
    }
    for marks, reader in readers.items():
        if head.startswith(marks):
            return reader(path, stack)
    if nifti.version_of(head):
        return nifti.read(path, stack)
    if (head[0] == 0x80 and head[1:2] in b"\2\3\4\5") or head.startswith((b"(dp", b"(lp", b"cnumpy")):
        raise InputError(f"{path} {PICKLED}")
    if not any(head):
        raise InputError(f"{path} starts with nothing but zero bytes: it is damaged. Save or copy it again.")
    if text.decode(head) is None:
        raise InputError(f"{path} is damaged, or in a format that is not read. The formats are {FORMATS}.")
    matrix, notes = text.read_matrix(path, decimal)
    return source_of("text", [Variable.holding("matrix", matrix, notes=tuple(notes))], "matrix")


@contextmanager
def open_source(path: Path, decimal: str | None = None) -> Iterator[Source]:
    """Any failure to parse the file, here or while its variables are read, becomes an InputError."""
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}. Check the path.")
    try:
        with ExitStack() as stack:
            yield _read(path, stack, decimal)
    except (QpatError, ImportError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except MemoryError as error:
        raise TooLargeError(f"{path} holds more than fits in memory. Crop it or save it in parts.") from error
    except Exception as error:
        # Each library has errors of its own for a broken file, and some raise whatever comes first.
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"{path} is damaged or truncated ({cause}). Save or copy it again.") from error
