"""A method's state on disk, so that a run can go on after a crash or Ctrl-C."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.io.stored import read_stored, stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.measurement import Measurement
from qpat_gpu.settings import SETTING_NAMES, Settings
from qpat_gpu.tissue.state import State

_MAPS = ("absorption", "diffusion", "fluence")
_PLAIN = ("scale", "stage", "choices", "history")


def fingerprint(measurement: Measurement, method: str, settings: Settings) -> str:
    """Identifies a run by its inputs. Settings at their defaults are left out, so that new ones change nothing."""
    defaults, digest = Settings(), hashlib.sha256(method.encode())
    given = {name: getattr(settings, name) for name in SETTING_NAMES if name != "max_iterations"}
    changed = {name: v for name, v in given.items() if not np.array_equal(v, getattr(defaults, name))}
    for name, value in sorted((measurement.arrays() | changed).items()):
        array = np.ascontiguousarray(value)
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def save_checkpoint(path: Path, state: State, identity: str) -> None:
    groups = {name: getattr(state, name) for name in _MAPS} | {f"memory_{k}": v for k, v in state.memory.items()}
    arrays = {name: np.stack([to_host(array) for array in group]) for name, group in groups.items()}
    plain = json.dumps({name: getattr(state, name) for name in _PLAIN})
    write_arrays(path, stamped("checkpoint", {**arrays, "state": plain, "fingerprint": identity}), ".npz")


def resumable(path: Path, identity: str) -> bool:
    try:
        return bool(read_stored(path, "checkpoint")["fingerprint"].item() == identity)
    except InputError:
        return False


def load_checkpoint(path: Path, identity: str, backend: Backend) -> State:
    stored = read_stored(path, "checkpoint")
    if stored["fingerprint"].item() != identity:
        raise InputError(f"{path} belongs to other data or settings. Use the same ones, or leave --resume out.")
    groups = {k: list(backend.xp.asarray(v)) for k, v in stored.items() if k in _MAPS or k.startswith("memory_")}
    maps: dict[str, Any] = {name: groups.pop(name) for name in _MAPS}
    memory = {name.removeprefix("memory_"): group for name, group in groups.items()}
    return State(**maps, memory=memory, **json.loads(stored["state"].item()))
