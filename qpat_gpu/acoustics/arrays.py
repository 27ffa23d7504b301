"""Arrays of detectors: those named in words, and the shape of any other."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError


class Scanner(NamedTuple):
    shape: str  # in words, with lengths in metres
    detectors: int
    sampling_rate: float | None


SCANNERS = {
    "invision": Scanner("ring,radius=0.0405,angle=270", 256, 40e6),
    "acuity": Scanner("arc,radius=0.04,angle=125", 256, 40e6),
    "l7-4": Scanner("line,pitch=0.000298", 128, None),
}
USAGE = f"Write {', '.join(SCANNERS)}, ring,radius=R[,angle=DEGREES], arc,radius=R,angle=DEGREES or line,pitch=P."
_METRES = {"mm": 1e-3, "cm": 1e-2, "um": 1e-6, "m": 1.0}
_OPTIONS = {"ring": ("radius", "angle"), "arc": ("radius", "angle"), "line": ("pitch",)}


def named_scanner(words: str) -> Scanner | None:
    plain = words.lower().replace("-", "").replace(" ", "").replace("_", "")
    return next((scanner for name, scanner in SCANNERS.items() if name.replace("-", "") in plain), None)


def _number(text: str, metres: float) -> float:
    """A length may carry its own unit."""
    unit = next((unit for unit in _METRES if text.endswith(unit)), "")
    return float(text.removesuffix(unit)) * _METRES.get(unit, metres)


def positions_in_words(words: str, count: int, metres: float) -> np.ndarray:
    """(count, 2) positions, in a unit that is `metres` long. Detectors lie toward low y, and run from low x to high.

    A ring or an arc is centred on the origin; a line lies along x and is centred there.
    """
    scanner = named_scanner(words)
    if scanner and scanner.detectors != count:
        raise InputError(f"The scanner {words} has {scanner.detectors} detectors, but the signals have {count}.")
    kind, *parts = (scanner.shape if scanner else words).lower().replace(" ", "").split(",")
    try:
        texts = {name: text for name, text in (part.split("=") for part in parts)}  # noqa: C416
        size = _number(texts[_OPTIONS[kind][0]], 1.0 if scanner else metres) / metres
        angle = np.radians(float(texts["angle"] if kind == "arc" else texts.get("angle", 360)))
        if not (set(texts) <= set(_OPTIONS[kind]) and 0 < size < np.inf and 0 < angle <= 2 * np.pi):
            raise ValueError(words)
    except (KeyError, ValueError):
        raise InputError(f"Cannot read the detectors {words!r}. {USAGE}") from None
    along = np.arange(count) - (count - 1) / 2
    if kind == "line":
        return np.stack([size * along, np.zeros(count)], axis=1)
    turn = along * angle / (count if angle == 2 * np.pi else count - 1)
    return size * np.stack([np.sin(turn), -np.cos(turn)], axis=1)


def lies_on_a_curve(positions: np.ndarray) -> bool:
    """As a ring or a line does, which hears a slice; a plane or a bowl hears a volume."""
    sample = positions[:: 1 + len(positions) // 32]
    nearest = np.argsort(np.linalg.norm(sample[:, None] - positions, axis=2), axis=1)[:, :5]
    patches = positions[nearest] - positions[nearest].mean(axis=1, keepdims=True)
    extents = np.linalg.svd(patches, compute_uv=False)
    return bool(np.median(extents[:, 1] / (extents[:, 0] + 1e-300)) < 0.4)


def facing_axis(positions: np.ndarray) -> int | None:
    """The axis along which a line or a plane of detectors looks, or None if the array is curved."""
    extents = np.ptp(positions, axis=0)
    return int(extents.argmin()) if extents.min() < 0.02 * extents.max() else None


def fitted_sphere(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and the radius of the circle or sphere on which the detectors lie best."""
    mean = positions.mean(axis=0)
    rows = np.c_[2 * (positions - mean), np.ones(len(positions))]
    solution = np.linalg.lstsq(rows, ((positions - mean) ** 2).sum(axis=1), rcond=None)[0]
    return mean + solution[:-1], float(np.sqrt(solution[-1] + solution[:-1] @ solution[:-1]))


def surrounds(positions: np.ndarray) -> bool:
    """Whether the array covers about half a turn or more, and so hears edges of every direction."""
    centre, radius = fitted_sphere(positions)
    return facing_axis(positions) is None and bool(np.linalg.norm(positions.mean(axis=0) - centre) < 0.66 * radius)
