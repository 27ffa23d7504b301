"""Checks on what users pass in. Each failure names the value, the cause and the remedy."""

from __future__ import annotations

import re
from collections.abc import Collection
from os import PathLike
from typing import Any

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.errors import InputError

TINY = 1e-30  # keeps a divisor from zero
CENTIMETRES = {"cm": 1.0, "mm": 0.1, "m": 100.0, "um": 1e-4}
_UNIT_WORDS = {"centimet": "cm", "millimet": "mm", "micro": "um", "met": "m", "µm": "um", "μm": "um"}
_TRUTH_WORDS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def real_array(name: str, value: Any, keep_integers: bool = False) -> np.ndarray:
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
    kept = array.dtype in (np.float32, np.float64) or (keep_integers and array.dtype.kind in "iu")
    return array if kept else array.astype(float)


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


def whole_number(name: str, value: Any, zero_allowed: bool = False) -> int:
    number = positive_number(name, value, zero_allowed)
    if number != int(number):
        raise InputError(f"{name} must be a whole number; found {number:g}.")
    return int(number)


def one_or_each(name: str, value: Any, count: int, of: str) -> np.ndarray:
    """Positive values, given once or once for each of `count` things."""
    array = positive(name, value).astype(float).reshape(-1)
    if array.size not in (1, count):
        raise InputError(f"{name} has {array.size} values; give one, or one per {of} ({count}).")
    return np.broadcast_to(array, count).copy()


_QUANTITY = re.compile(r"\s*([-+.\de]+?)\s*(/|per\s*)?\s*([a-zµμ]*m)\s*(\^?-1)?\s*")


def in_unit(name: str, value: Any, unit: str, power: int) -> Any:
    """`value` in `unit` to this power, if it is text that names its own: "10/cm" or "9 mm". Else it is unchanged."""
    items = value if isinstance(value, list | tuple) else [value]
    if not any(isinstance(item, str) for item in items):
        return value

    def number(item: Any) -> float:
        found = _QUANTITY.fullmatch(word(item))
        try:
            if found is None:
                return float(item)
            if (-1 if found[2] or found[4] else 1) != power:
                raise ValueError(item)
            return float(found[1]) * (CENTIMETRES[length_unit(found[3])] / CENTIMETRES[unit]) ** power
        except ValueError:
            example = "10/cm" if power < 0 else "0.2mm"
            raise InputError(f"Cannot read {item!r} as the {name}. Write a number, or one such as {example}.") from None

    return [number(item) for item in items]


def coordinates(name: str, value: Any, count: int) -> tuple[float, ...]:
    array = real_array(name, value).reshape(-1)
    if array.size != count or not np.isfinite(array).all():
        raise InputError(f"{name} must be {count} finite values; found {array.tolist()[:8]}.")
    return tuple(map(float, array))


def finite_number(name: str, value: Any) -> float:
    return coordinates(name, value, 1)[0]


def text_of(value: Any) -> str | None:
    """`value` as a string if it is one, however a file stored it."""
    is_text = isinstance(value, np.ndarray) and value.dtype.kind in "SU" and value.size == 1
    if isinstance(value, str | PathLike) and str(value).lower().endswith(".toml"):
        return str(value)  # a path keeps its capitals
    return word(value) if is_text or isinstance(value, str | bytes) else None


def word(value: Any) -> str:
    array = np.asarray(value)
    item = array.item() if array.size == 1 else value
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip().lower()


def one_line(value: Any) -> str:
    """A name with no control characters, which a terminal would obey."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value)).split())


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


def region_labels(value: Any, mask: np.ndarray) -> np.ndarray:
    labels = real_array("labels", value, keep_integers=True)
    if labels.shape != mask.shape:
        raise InputError(f"labels has shape {labels.shape}, but the grid has shape {mask.shape}. They must match.")
    if not np.isfinite(labels).all() or (labels % 1).any() or not 0 <= labels.min() <= labels.max() < 2**31:
        raise InputError("labels must be whole numbers: 0 for no region, and 1, 2 and so on for the regions.")
    if not labels.any():
        raise InputError("labels is empty: every node is 0, which means no region.")
    if not labels[mask].any():
        raise InputError("All the labels lie outside the tissue. Check them against the mask, and their orientation.")
    return labels.astype(np.int32)


def tissue_mask(value: Any, grid: tuple[int, ...]) -> np.ndarray:
    mask = to_host(value)
    if mask.shape != grid:
        raise InputError(f"mask has shape {mask.shape}, but the grid has shape {grid}. They must match.")
    mask = mask if mask.dtype == bool else real_array("mask", mask) > 0
    if not mask.any():
        raise InputError("mask holds no tissue: it must be true where the tissue is.")
    return np.ascontiguousarray(mask)
