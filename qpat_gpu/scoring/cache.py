"""Draws are kept on disk, in a folder named for the simulator's own source. So none is ever stale."""

from __future__ import annotations

import hashlib
import os
import warnings
from collections.abc import Callable
from functools import cache
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError, QpatWarning
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.stored import read_stored, stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.phantoms.sampling import Simulation

SIMULATOR = (
    "phantoms/**/*.py",
    "light/*.py",
    "solvers/*.py",
    "backend/**/*.py",
    "backend/gpu/*.cu",
    "blood/spectra.*",
    "scoring/suites.py",
    "scoring/cache.py",
)
Arrays = dict[str, np.ndarray]


class KnownScan(NamedTuple):
    scan: Measurement | Signals
    truth: Arrays


@cache
def _simulator_digest() -> str:
    package = Path(__file__).resolve().parents[1]
    paths = sorted(path for pattern in SIMULATOR for path in package.glob(pattern) if "__pycache__" not in path.parts)
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def cache_folder(given: str | PathLike[str] | None) -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "qpat_gpu"
    return Path(given or os.environ.get("QPAT_CACHE") or usual) / f"draws-{_simulator_digest()}"


def _as_arrays(simulations: list[Simulation]) -> Arrays:
    """Each key is STATE_scan_NAME or STATE_truth_NAME."""
    arrays: Arrays = {}
    loudest = max((abs(one.signals.signals).max() for one in simulations if one.signals), default=1.0)
    for state, simulation in enumerate(simulations):
        scan = (simulation.signals or simulation.measurement).arrays()
        if "signals" in scan:
            # As whole counts, in half the space. Their rounding is far below the noise. All states have one gain.
            scan["signals"] = np.rint(scan["signals"] * (30_000 / loudest)).astype(np.int16)
        arrays |= {f"{state}_scan_{name}": values for name, values in scan.items()}
        arrays |= {f"{state}_truth_{name}": values for name, values in simulation.truth.items()}
    return arrays


def _known_scans(arrays: Arrays) -> list[KnownScan]:
    """They are built from the arrays alone, so a method cannot learn the file's name."""

    def group(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}

    scans: list[KnownScan] = []
    while stored := group(f"{len(scans)}_scan_"):
        keys = {name: validation.text_of(values) or values for name, values in stored.items()}
        scan = Signals(**keys) if "signals" in keys else Measurement(**keys)  # type: ignore[arg-type]
        scans.append(KnownScan(scan, group(f"{len(scans)}_truth_")))
    return scans


def cached_draw(path: Path, draw: Callable[[], list[Simulation]]) -> list[KnownScan]:
    """A file that cannot be read is drawn again."""
    try:
        return _known_scans(read_stored(path, "draw"))
    except (InputError, OSError):
        arrays = _as_arrays(draw())
    try:
        write_arrays(path, stamped("draw", arrays))
    except (InputError, OSError) as error:
        message = f"The draws cannot be kept ({error}). Give a cache folder that can be written."
        warnings.warn(message, QpatWarning, stacklevel=2)
    return _known_scans(arrays)
