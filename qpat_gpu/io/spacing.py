"""The distance between nodes, from whatever a file has: a number, dx and dz, a header, or vectors of coordinates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.keys import SPACINGS, find
from qpat_gpu.io.source import Source, rounded

_VECTOR_NAMES = ("{}", "{}axis", "{}vec", "{}coords", "{}grid", "{}pos")
_DEPTH_NAMES = {"x": ("lateral",), "y": (), "z": ("depth", "axial")}


class Spacing(NamedTuple):
    """`unit` is None for the measurement's own, and "?" if the file measures in a unit that it does not name."""

    values: Any = None
    unit: str | None = None
    origin: Any = None
    letters: str = ""  # by which the file knows the values

    def ordered(self, order: list[int]) -> Spacing:
        origin = None if self.origin is None else np.take(self.origin, order)
        return Spacing(np.take(self.values, order), self.unit, origin, "".join(self.letters[k] for k in order))


def named_spacing(source: Source, near: str) -> Spacing:
    for unit in ("", *CENTIMETRES):
        whole = find(source, tuple(name + unit for name in ("spacing", *SPACINGS)), near)
        if whole is not None:
            standard = whole.name.rpartition("/")[2].lower() == "spacing"
            values = whole.read()
            return Spacing(values[0] if whole.is_stack else values, unit or (None if standard else "?"))
        parts = {axis: part for axis in "xyz" if (part := find(source, (f"d{axis}{unit}",), near))}
        if parts:
            steps = [np.unique(part.read()) for part in parts.values()]
            spacing = Spacing(np.concatenate(steps), unit or "?", letters="".join(parts))
            # In MATLAB an image's rows run down into the tissue.
            return spacing.ordered([1, 0]) if spacing.letters == "xz" and source.rows_run_down else spacing
    return Spacing()


def spacing_from_vectors(source: Source, near: str, grid: tuple[int, ...]) -> Spacing:
    """Evenly spaced vectors x, y and z go to the axes of their length."""
    for unit in ("", *CENTIMETRES):
        vectors = {}
        for axis in "xyz":
            names = (*(name.format(axis) for name in _VECTOR_NAMES), *_DEPTH_NAMES[axis])
            found = find(source, tuple(name + unit for name in names), near)
            if found and found.dtype.kind in "iuf" and max(found.shape, default=0) == np.prod(found.shape) in grid:
                steps = np.diff(values := found.read().reshape(-1).astype(float))
                if np.ptp(steps) < 0.02 * abs(steps.mean()):
                    vectors[axis] = values
        letters = "".join(vectors)
        # As imagesc(x, y, image) has it, where the lengths leave it open.
        orders = [letters[1::-1] + letters[2:], letters][:: 1 if source.rows_run_down else -1] + [letters[::-1]]
        for order in (order for order in orders if tuple(len(vectors[axis]) for axis in order) == grid):
            rising = all(vectors[axis][1] > vectors[axis][0] for axis in order)
            spacing = [rounded(np.ptp(vectors[axis]) / (len(vectors[axis]) - 1)) for axis in order]
            return Spacing(
                np.array(spacing), unit or "?", [vectors[axis][0] for axis in order] if rising else None, order
            )
    return Spacing()
