"""The files that this package writes. Each names its kind and carries the format's version."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.io.recognition import open_source
from qpat_gpu.io.source import Source
from qpat_gpu.version import FORMAT_VERSION

PROVENANCE = "qpat_provenance"
KIND = "qpat_kind"


def stamped(kind: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {**arrays, KIND: kind, "format_version": FORMAT_VERSION}


def kind_of(source: Source, path: Path) -> str | None:
    """What this package stored in the file, or None if it is someone else's. Refuses a later format."""
    if KIND not in source.variables:
        return None
    version = int(source.variables["format_version"].read().item())
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; this release reads up to {FORMAT_VERSION}. Upgrade it.")
    return validation.word(source.variables[KIND].read())


def read_stored(path: Path, kind: str) -> dict[str, np.ndarray]:
    with open_source(path) as source:
        if kind_of(source, path) != kind:
            raise InputError(f"{path} is not a {kind} that qpat_gpu wrote. See what it holds with: qpat inspect {path}")
        return {name: variable.read() for name, variable in source.variables.items()}
