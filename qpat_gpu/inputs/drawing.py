"""Regions that were drawn as outlines. They become nodes once the grid is known."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.pixel_geometry import resampled, scaling

SAME_MARK = 0.05


class Outline(NamedTuple):
    """Closed polygons of (x, y) points. A polygon inside another cuts a hole."""

    name: str
    polygons: list[np.ndarray]
    page: int | None = None  # in a stack of pictures; None for all
    marks: tuple[tuple[str, float], ...] = ()  # of the frames that it belongs to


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
    centred: bool = True  # an image that states no origin has its middle at zero, and not its first node
    upright: bool = False  # its points are the rows and columns of a page of our TIFF, and not the array's axes
    on_underlay: bool = False  # they count the underlay's pixels

    @property
    def names(self) -> tuple[str, ...]:
        """Outlines of one name are one region."""
        return tuple(dict.fromkeys(outline.name for outline in self.outlines))

    def on_frame(self, marks: dict[str, float]) -> Drawing | None:
        """Other frames' outlines are emptied, so that every frame numbers its regions alike."""

        def belongs(outline: Outline) -> bool:
            return all(abs(marks.get(name, value) - value) < SAME_MARK for name, value in outline.marks)

        own = tuple(outline if belongs(outline) else outline._replace(polygons=[]) for outline in self.outlines)
        return replace(self, outlines=own) if any(map(belongs, self.outlines)) or not own else None

    def _slice_of(self, outline: Outline, slices: int) -> int:
        """Our TIFF has all the slices of one map, and then those of the next."""
        assert outline.page is not None
        if outline.page >= slices and not self.upright:
            raise InputError(
                f"The ROI {outline.name!r} lies on page {outline.page + 1}, but the image has {slices} slices. If you "
                "drew it on a TIFF from qpat, give FILE:upright."
            )
        return outline.page % slices

    def masks(self, axes: list[np.ndarray]) -> np.ndarray:
        """(regions, *grid), on the nodes at these coordinates in metres."""
        if self.in_metres and len(axes) == 3:
            raise InputError(
                "These outlines are drawn on a slice, but the image is a volume. Give a mask of its shape."
            )
        x, y = axes[-2:] if self.in_metres else [np.arange(len(axis)) for axis in axes[-2:]]
        masks = np.zeros([len(self.names), *map(len, axes)], bool)
        for outline in self.outlines:
            mask = masks[self.names.index(outline.name)]
            pages = mask if outline.page is None or mask.ndim == 2 else mask[self._slice_of(outline, len(mask))]
            pages[..., _inside(outline.polygons, x, y)] = True
        return masks

    def on_grid(self, axes: list[np.ndarray], top: str | None) -> np.ndarray:
        """As `masks`, for an image whose pictures have this face at their top."""
        if not self.upright:
            return self.masks(axes)
        x, y, *z = axes
        pages = self.masks([*z, x, y] if top == "x-" else [*z, y, x])
        if top != "x-":
            pages = np.swapaxes(pages[..., :: 1 if top == "y-" else -1, :], -1, -2)
        return np.moveaxis(pages, (-2, -1), (1, 2))


@dataclass(frozen=True, eq=False)
class Raster(Drawing):
    """Masks (regions, *grid) on a grid of their own, in metres. They keep their place on any other."""

    stack: np.ndarray = field(default_factory=lambda: np.zeros(0))
    origin: tuple[float, ...] = ()
    spacing: tuple[float, ...] = ()
    titles: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.titles

    def masks(self, axes: list[np.ndarray]) -> np.ndarray:
        if len(axes) != len(self.origin):
            raise InputError(
                f"These regions have {len(self.origin)} axes, but the image has {len(axes)}. Draw them again."
            )
        image = scaling([axis[1] - axis[0] for axis in axes], [axis[0] for axis in axes])
        to_own, shape = np.linalg.solve(scaling(self.spacing, self.origin), image), tuple(map(len, axes))
        return np.array([resampled(mask, to_own, shape) for mask in self.stack], bool).reshape(-1, *shape)


@dataclass(frozen=True, eq=False)
class Painting(Drawing):
    """Whole numbers that were painted on the pages of our TIFF, as (rows, columns) or (pages, rows, columns)."""

    pages: np.ndarray = field(default_factory=lambda: np.zeros(0))
    upright: bool = True

    @property
    def _values(self) -> list[float]:
        return np.unique(self.pages[self.pages > 0]).tolist()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"region {value:g}" for value in self._values) if len(self._values) > 1 else ("region 1",)

    def masks(self, axes: list[np.ndarray]) -> np.ndarray:
        if self.pages.shape != (wanted := tuple(map(len, axes))):
            raise InputError(f"This picture has shape {self.pages.shape}, but the result's TIFF has {wanted}.")
        return np.array([self.pages == value for value in self._values]).reshape(-1, *wanted)
