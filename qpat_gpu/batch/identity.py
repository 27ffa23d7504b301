"""What an item's result depends on besides its own frame. While that stays the same, it need not be run again."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from functools import cache
from pathlib import Path

from qpat_gpu.io.atomic import files_within
from qpat_gpu.run.job import Job
from qpat_gpu.version import __version__

# They change no map. A rerun reads them again, and makes new tables and pictures.
ONLY_SHOWN = ("labels", "underlay")


def _of_file(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").digest()
    except OSError:  # the item will say what is wrong
        return b""


@cache
def _of_program() -> bytes:
    """The version's number stays while its code changes, so the code counts too."""
    package = Path(__file__).resolve().parents[1]
    sources = sorted(path for path in package.rglob("*") if path.suffix in (".py", ".cu", ".toml", ".csv"))
    return hashlib.sha256(b"".join([__version__.encode(), *map(_of_file, sources)])).digest()


def inputs_digest(job: Job) -> str:
    """Of the program, and of the contents of every file that the job reads."""
    needed = replace(job, keys={key: value for key, value in job.keys.items() if key not in ONLY_SHOWN})
    files = [file for path in needed.inputs for file in (files_within(path) if path.is_dir() else [path])]
    selection = repr(replace(job.selection, frame=None)).encode()
    return hashlib.sha256(b"".join([_of_program(), selection, *map(_of_file, files)])).hexdigest()
