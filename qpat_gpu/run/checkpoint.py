"""A solver's state on disk, so that a run can go on after a crash or Ctrl-C."""

from __future__ import annotations

import hashlib
import json
import pickle
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.laying import UNDERLAY_KEYS
from qpat_gpu.inputs.measurement import KEYS, Measurement
from qpat_gpu.inputs.settings import SETTING_NAMES, Settings
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.io.stored import read_stored, stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.run.released_checkpoints import migrated_checkpoint
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.method import CHECKPOINTS
from qpat_gpu.tissue.solver import Checkpoint

# Keys that change no value in a result.
_COSMETIC = (*UNDERLAY_KEYS, "label_overlaps", "top", "affine", "time")
# Format 1 knew the keys up to this one.
_FIRST_KEYS = KEYS[: KEYS.index("wavelengths") + 1]


def fingerprint(measurement: Measurement | Signals, method: str, settings: Settings) -> str:
    """Identifies a run by its inputs. Settings at their defaults are left out, so that new ones change nothing."""
    return _digest_without(_ignored_keys(settings), measurement, method, settings)


def _ignored_keys(settings: Settings) -> tuple[str, ...]:
    if settings.reference_saturation:
        return _COSMETIC
    return (*_COSMETIC, "label_names") if settings.shape == "labels" else (*_COSMETIC, "label_names", "labels")


def _digest_without(keys: tuple[str, ...], measurement: Measurement | Signals, method: str, settings: Settings) -> str:
    return _digest({k: v for k, v in measurement.arrays().items() if k not in keys}, method, settings)


def _digest(arrays: dict[str, np.ndarray], method: str, settings: Settings) -> str:
    defaults, digest = Settings(), hashlib.sha256(method.encode())
    given = {name: getattr(settings, name) for name in SETTING_NAMES if name != "max_iterations"}
    given["regulariser"] = settings.recorded()["regulariser"]
    changed = {name: v for name, v in given.items() if not np.array_equal(v, getattr(defaults, name))}
    for name, value in sorted((arrays | changed).items()):
        array = np.ascontiguousarray(value)
        if array.dtype.kind == "O":
            array = np.frombuffer(pickle.dumps(value), np.uint8)
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def save_checkpoint(path: Path, checkpoint: Checkpoint, identity: str) -> None:
    """Arrays are stored by their names, a list of arrays with "_rows" after its name, and all else as JSON."""
    arrays: dict[str, Any] = {"solver": checkpoint.solver, "fingerprint": identity}
    plain = {}
    for entry in fields(checkpoint):
        value = getattr(checkpoint, entry.name)
        if entry.type == "list[Array]":
            arrays[f"{entry.name}_rows"] = np.stack([to_host(row) for row in value])
        elif entry.type == "Array" and value is not None:
            arrays[entry.name] = to_host(value)
        else:
            plain[entry.name] = value
    write_arrays(path, stamped("checkpoint", arrays | {"state": json.dumps(plain)}), ".npz")


def _owner(
    stored: dict[str, np.ndarray], identity: str, measurement: Measurement | Signals, method: str, settings: Settings
) -> Any:
    """The measurement if the checkpoint is its own, else None. In format 1 it may have had another found outline."""
    # Format 2 counted the labels, and up to format 3 the image's losses were no key.
    before_losses = ((*_COSMETIC, "image_losses"), (*_ignored_keys(settings), "image_losses"))
    if stored["fingerprint"].item() == identity:
        return measurement
    if any(stored["fingerprint"].item() == _digest_without(k, measurement, method, settings) for k in before_losses):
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


def read_checkpoint(
    path: Path, identity: str, measurement: Measurement, method: str, settings: Settings
) -> tuple[dict[str, np.ndarray], Measurement]:
    """The file's arrays, and the measurement as it was when they were written."""
    stored = read_stored(path, "checkpoint")
    if (owner := _owner(stored, identity, measurement, method, settings)) is None:
        raise InputError(f"{path} belongs to other data or settings. Use the same ones, or leave --resume out.")
    return stored, owner


def as_checkpoint(stored: dict[str, np.ndarray], problem: Problem) -> Checkpoint:
    """On the problem's device."""
    if "solver" not in stored:
        return migrated_checkpoint(stored, problem)
    kind = next(kind for kind in CHECKPOINTS if kind.solver == stored["solver"].item())
    values, upload = json.loads(stored["state"].item()), problem.backend.xp.asarray
    for name in (entry.name for entry in fields(kind) if entry.name not in values):
        # A field that an earlier release did not have keeps its default.
        if name in stored:
            values[name] = upload(stored[name])
        elif f"{name}_rows" in stored:
            values[name] = list(upload(stored[f"{name}_rows"]))
    return kind(**values)
