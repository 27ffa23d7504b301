"""A method's state on disk, so that a run can go on after a crash or Ctrl-C."""

from __future__ import annotations

import hashlib
import json
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.measurement import KEYS, Measurement
from qpat_gpu.inputs.settings import SETTING_NAMES, Settings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.stored import read_stored, stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.tissue.state import State

_MAPS = ("absorption", "diffusion", "fluence")
_PLAIN = ("scale", "stage", "choices", "history")


# Keys that change no value in a result.
_COSMETIC = ("top", "affine")
# Format 1 knew the keys up to this one.
_FIRST_KEYS = KEYS[: KEYS.index("wavelengths") + 1]


def fingerprint(measurement: Measurement | Signals, method: str, settings: Settings) -> str:
    """Identifies a run by its inputs. Settings at their defaults are left out, so that new ones change nothing."""
    return _digest_without(
        _COSMETIC + ("label_names", "labels")[: 1 + (settings.shape != "labels")], measurement, method, settings
    )


def _digest_without(keys: tuple[str, ...], measurement: Measurement | Signals, method: str, settings: Settings) -> str:
    return _digest({k: v for k, v in measurement.arrays().items() if k not in keys}, method, settings)


def _digest(arrays: dict[str, np.ndarray], method: str, settings: Settings) -> str:
    defaults, digest = Settings(), hashlib.sha256(method.encode())
    given = {name: getattr(settings, name) for name in SETTING_NAMES if name != "max_iterations"}
    changed = {name: v for name, v in given.items() if not np.array_equal(v, getattr(defaults, name))}
    for name, value in sorted((arrays | changed).items()):
        array = np.ascontiguousarray(value)
        if array.dtype.kind == "O":
            array = np.frombuffer(pickle.dumps(value), np.uint8)
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def save_checkpoint(path: Path, state: State, identity: str) -> None:
    groups = {name: getattr(state, name) for name in _MAPS} | {f"memory_{k}": v for k, v in state.memory.items()}
    arrays = {name: np.stack([to_host(array) for array in group]) for name, group in groups.items()}
    plain = json.dumps({name: getattr(state, name) for name in _PLAIN})
    write_arrays(path, stamped("checkpoint", {**arrays, "state": plain, "fingerprint": identity}), ".npz")


def _owner(
    stored: dict[str, np.ndarray], identity: str, measurement: Measurement | Signals, method: str, settings: Settings
) -> Any:
    """The measurement if the checkpoint is its own, else None. In format 1 it may have had another found outline."""
    # Format 2 counted the labels.
    if stored["fingerprint"].item() in (identity, _digest_without(_COSMETIC, measurement, method, settings)):
        return measurement
    if stored["format_version"].item() == 1 and isinstance(measurement, Measurement):
        arrays = {name: value for name, value in measurement.arrays().items() if name in _FIRST_KEYS}
        lit = (stored["fluence"][0] != 0).any(axis=0)
        for change in (
            {},
            {"mask": lit.reshape(measurement.grid)} if lit.size == measurement.images[0, 0].size else {},
        ):
            if stored["fingerprint"].item() == _digest(arrays | change, method, settings):
                return replace(measurement, **change)
    return None


def resumable(path: Path, measurement: Measurement | Signals, method: str, settings: Settings) -> bool:
    try:
        identity = fingerprint(measurement, method, settings)
        return _owner(read_stored(path, "checkpoint"), identity, measurement, method, settings) is not None
    except InputError:
        return False


def load_checkpoint(
    path: Path, identity: str, measurement: Measurement, method: str, settings: Settings, backend: Backend
) -> tuple[State, Measurement]:
    stored = read_stored(path, "checkpoint")
    if (owner := _owner(stored, identity, measurement, method, settings)) is None:
        raise InputError(f"{path} belongs to other data or settings. Use the same ones, or leave --resume out.")
    groups = {k: list(backend.xp.asarray(v)) for k, v in stored.items() if k in _MAPS or k.startswith("memory_")}
    maps: dict[str, Any] = {name: groups.pop(name) for name in _MAPS}
    memory = {name.removeprefix("memory_"): group for name, group in groups.items()}
    return State(**maps, memory=memory, **json.loads(stored["state"].item())), owner
