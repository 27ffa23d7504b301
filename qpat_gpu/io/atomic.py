"""Write a file whole or not at all, and never over an input."""

from __future__ import annotations

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from qpat_gpu.errors import InputError

_WRITTEN = (".npz", ".png", ".html", ".csv", ".checkpoint")


def _identity(path: Path) -> tuple[int, int]:
    """The same for every name and link of one file."""
    status = path.stat()
    return status.st_dev, status.st_ino


def files_within(folder: Path) -> list[Path]:
    """A scan can be a folder, and its own files are inputs too. A DICOM study may keep them in subfolders."""
    own = sorted(file for file in folder.iterdir() if file.suffix not in _WRITTEN)
    if any(file.is_file() and file.name != "DICOMDIR" for file in own):
        return own
    return [file for one in own for file in (files_within(one) if one.is_dir() and not one.is_symlink() else [one])]


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    named = [path for path in inputs if path.exists()]
    within = [file for path in named if path.is_dir() for file in files_within(path)]
    protected = {_identity(path) for path in named + within if path.exists()}
    for output in outputs:
        if output.exists() and _identity(output) in protected:
            raise InputError(f"{output} is an input, and inputs are never replaced. Choose another name with --out.")


def check_writable(path: Path) -> None:
    """Fail before the work, not after it."""
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file's name.")
    if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write {path}: {folder} is not a folder that you can write to.")


def _open_nameless(folder: Path) -> int | None:
    """On Linux a file can get its name last, so that even a killed process leaves nothing behind."""
    with suppress(AttributeError, OSError):
        if Path("/proc/self/fd").is_dir():
            return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    return None


@contextmanager
def atomically(path: Path) -> Iterator[IO[bytes]]:
    """A file that replaces `path` once the block has ended without an error."""
    check_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial, nameless = path.with_name(f".{uuid.uuid4().hex}.partial"), _open_nameless(path.parent)
    try:
        with open(partial if nameless is None else nameless, "w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless is not None:
                # Naming a folder makes Python call linkat, which alone can follow this link.
                os.link(f"/proc/self/fd/{nameless}", partial, src_dir_fd=nameless, follow_symlinks=True)
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
