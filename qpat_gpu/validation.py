"""Checks on what users pass in. Each failure names the value, the cause and the remedy."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.errors import InputError

CENTIMETRES = {"cm": 1.0, "mm": 0.1, "m": 100.0, "um": 1e-4}
_UNIT_WORDS = {"centimet": "cm", "millimet": "mm", "micro": "um", "met": "m", "µm": "um", "μm": "um"}
_TRUTH_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as real numbers on the host. Floats keep their width, so that a large volume is not copied."""
    try:
        array = to_host(value.filled(np.nan) if np.ma.is_masked(value) and value.dtype.kind == "f" else value)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} is not a rectangular array of numbers.") from error
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; give its real part or its magnitude.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name if array.ndim else repr(value)}.")
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def positive(name: str, value: Any, zero_allowed: bool = False) -> np.ndarray:
    array = real_array(name, value)
    low = array.min()
    if not np.isfinite(array.max()) or not (low >= 0 if zero_allowed else low > 0):
        found = f"{low:g}" if np.isfinite(array.max()) else "NaN or infinity"
        raise InputError(f"{name} must be {'zero or ' if zero_allowed else ''}positive and finite; found {found}.")
    return array


def positive_number(name: str, value: Any, zero_allowed: bool = False) -> float:
    array = positive(name, value, zero_allowed)
    if array.size != 1:
        raise InputError(f"{name} must be one number; found {array.size}.")
    return float(array.item())


def one_or_each(name: str, value: Any, count: int, of: str) -> np.ndarray:
    """Positive values, given once or once for each of `count` things."""
    array = positive(name, value).astype(float).reshape(-1)
    if array.size not in (1, count):
        raise InputError(f"{name} has {array.size} values; give one, or one per {of} ({count}).")
    return np.broadcast_to(array, count).copy()


def word(value: Any) -> str:
    array = np.asarray(value)
    item = array.item() if array.size == 1 else value
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip().lower()


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if word(value) not in options:
        raise InputError(f"Unknown {name} {word(value)!r}; choose one of {', '.join(options)}.")
    return word(value)


def length_unit(value: Any) -> str:
    spelled = next((unit for start, unit in _UNIT_WORDS.items() if word(value).startswith(start)), value)
    return choice("length_unit", spelled, CENTIMETRES)


def truth(name: str, value: Any) -> bool:
    text = word(value).removesuffix(".0")
    if text not in _TRUTH_WORDS:
        raise InputError(f"{name} must be true or false; found {text!r}.")
    return _TRUTH_WORDS[text]


def grid_shape(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) not in (2, 3) or min(shape) < 3:
        raise InputError(f"{name} has a grid of shape {shape}; it must be 2D or 3D, with at least 3 nodes a side.")
    return shape


def tissue_mask(value: Any, grid: tuple[int, ...]) -> np.ndarray:
    mask = to_host(value)
    if mask.shape != grid:
        raise InputError(f"mask has shape {mask.shape}, but the grid has shape {grid}. They must match.")
    mask = mask if mask.dtype == bool else real_array("mask", mask) > 0
    if not mask.any():
        raise InputError("mask holds no tissue: it must be true where the tissue is.")
    return np.ascontiguousarray(mask)
