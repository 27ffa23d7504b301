"""Regions that were drawn as outlines. They become nodes once the grid is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError


class Outline(NamedTuple):
    """Closed polygons of (x, y) points. A polygon inside another cuts a hole."""

    name: str
    polygons: list[np.ndarray]
    page: int | None = None  # in a stack of pictures; None for all


def _inside(polygons: list[np.ndarray], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A point is inside if a ray from it crosses an odd number of edges."""
    inside = np.zeros((len(x), len(y)), bool)
    for polygon in polygons:
        for (x0, y0), (x1, y1) in zip(polygon, np.roll(polygon, -1, axis=0)):
            rows = np.flatnonzero((x0 <= x) != (x1 <= x))
            inside[rows] ^= y < (y0 + (x[rows, None] - x0) * (y1 - y0) / (x1 - x0 or 1))
    return inside


@dataclass(frozen=True, eq=False)
class Drawing:
    """Points are in metres, in the image's own coordinates; or else they count nodes."""

    outlines: tuple[Outline, ...]
    in_metres: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """Outlines of one name are one region."""
        return tuple(dict.fromkeys(outline.name for outline in self.outlines))

    def painted(self, axes: list[np.ndarray]) -> np.ndarray:
        """Labels from 1, on the nodes at these coordinates in metres. A small region lies on top of a large one."""
        if self.in_metres and len(axes) == 3:
            raise InputError(
                "These outlines are drawn on a slice, but the image is a volume. Give a mask of its shape."
            )
        x, y = axes[-2:] if self.in_metres else [np.arange(len(axis)) for axis in axes[-2:]]
        labels = np.zeros([len(axis) for axis in axes], np.int32)
        drawn = [(_inside(outline.polygons, x, y), outline) for outline in self.outlines]
        for inside, outline in sorted(drawn, key=lambda pair: -pair[0].sum()):
            pages = labels if outline.page is None or labels.ndim == 2 else labels[outline.page : outline.page + 1]
            pages[..., inside] = self.names.index(outline.name) + 1
        return labels
