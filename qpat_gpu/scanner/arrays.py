"""Arrays of detectors: those named in words, and the shape of any other."""

from __future__ import annotations

import numpy as np

SHAPES = "ring,radius=R[,angle=DEGREES][,start=DEGREES][,clockwise], arc,radius=R,angle=DEGREES or line,pitch=P"
DETECTORS_PER_NODE_ALL_ROUND, DETECTORS_PER_NODE_ON_ARC = 2.0, 0.5  # that a rough image needs
FEWEST_DETECTORS = 64
_METRES = {"mm": 1e-3, "cm": 1e-2, "um": 1e-6, "m": 1.0}
_CURVED = ("radius", "angle", "start", "clockwise")
_OPTIONS = {"ring": _CURVED, "arc": _CURVED, "line": ("pitch",)}


def length_in_metres(text: str, metres: float) -> float:
    """A length may carry its own unit."""
    unit = next((unit for unit in _METRES if text.endswith(unit)), "")
    return float(text.removesuffix(unit)) * _METRES.get(unit, metres)


def positions_of_shape(words: str, count: int, metres: float) -> np.ndarray:
    """(count, 2) positions, in a unit that is `metres` long. Raises KeyError or ValueError at words it cannot read.

    A line lies along x, and is centred on the origin. So is a ring's or an arc's circle. Their channels run from +x
    toward +y unless `clockwise`, from the angle `start`; without one, their middle lies toward low y.
    """
    kind, *parts = words.lower().replace(" ", "").split(",")
    texts = dict(part.partition("=")[::2] for part in parts)
    size = length_in_metres(texts[_OPTIONS[kind][0]], metres) / metres
    angle = np.radians(float(texts["angle"] if kind == "arc" else texts.get("angle", 360)))
    known = set(texts) <= set(_OPTIONS[kind]) and not texts.get("clockwise")
    if not (known and 0 < size < np.inf and 0 < angle <= 2 * np.pi):
        raise ValueError(words)
    along = np.arange(count) - (count - 1) / 2
    if kind == "line":
        return np.stack([size * along, np.zeros(count)], axis=1)
    turn = along * angle / (count if angle == 2 * np.pi else count - 1) * (-1 if "clockwise" in texts else 1)
    if "start" in texts:
        turn += np.radians(float(texts["start"]) + 90) - turn[0]
    return size * np.stack([np.sin(turn), -np.cos(turn)], axis=1)


def lies_on_a_curve(positions: np.ndarray) -> bool:
    """As a ring or a line does, which hears a slice; a plane or a bowl hears a volume."""
    sample = positions[:: 1 + len(positions) // 32]
    nearest = np.argsort(np.linalg.norm(sample[:, None] - positions, axis=2), axis=1)[:, :5]
    patches = positions[nearest] - positions[nearest].mean(axis=1, keepdims=True)
    extents = np.linalg.svd(patches, compute_uv=False)
    return bool(np.median(extents[:, 1] / (extents[:, 0] + 1e-300)) < 0.4)


def fills_a_plane(positions: np.ndarray) -> bool:
    """Whether 2D positions cover an area, as a raster scan's do, and do not only run round one."""
    from_middle = abs(positions - (positions.min(axis=0) + positions.max(axis=0)) / 2)
    is_inner = (from_middle < np.ptp(positions, axis=0) / 3).all(axis=1)
    return bool(is_inner.mean() > 0.2 and not lies_on_a_curve(positions))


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


def scattered_order(detectors: int) -> np.ndarray:
    """For subsets. Every n-th detector would follow the columns of a matrix array, or the arms of a spiral."""
    return np.random.default_rng(0).permutation(detectors)


def surrounds(positions: np.ndarray) -> bool:
    """Whether the array covers over half a turn, and so hears edges of every direction."""
    centre, radius = fitted_sphere(positions)
    return facing_axis(positions) is None and bool(np.linalg.norm(positions.mean(axis=0) - centre) < 0.6 * radius)


def enough_for(positions: np.ndarray, is_live: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Every n-th live detector of a ring or an arc, if that samples the angles well enough for a rough image of this
    shape. None if it needs them all."""
    if len(shape) == 3 or facing_axis(positions) is not None:
        return None
    per_node = DETECTORS_PER_NODE_ALL_ROUND if surrounds(positions) else DETECTORS_PER_NODE_ON_ARC
    stride = int(is_live.sum() / max(per_node * (max(shape) - 1), FEWEST_DETECTORS))
    return np.flatnonzero(is_live)[::stride] if stride > 1 else None


def facings(positions: np.ndarray) -> np.ndarray:
    """The unit vector along which each detector looks: at a curved array's centre, or up a flat one's axis."""
    axis = facing_axis(positions)
    toward = (
        fitted_sphere(positions)[0] - positions if axis is None else np.eye(positions.shape[1])[axis] + 0 * positions
    )
    return toward / (np.linalg.norm(toward, axis=1, keepdims=True) + 1e-300)
