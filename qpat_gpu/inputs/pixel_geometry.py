"""Where an array's pixels lie, and the one function that takes an array from its own pixels to another's.

An index map is a 4 × 4 matrix M from an image's pixels to an array's own: own index = M (image's index, 1). Both
indices are padded with zeros to three axes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

PATIENT, VOLUME = "patient", "volume"  # NIfTI's coordinates; those that the series of one DICOM scan share
ROWS, COLUMNS, IN_DOUBT = "rows", "columns", "in doubt"
AS_ITK_HAS_PICTURES = np.array([-1, -1, 1])  # the directions of a picture's columns, rows and pages, in NIfTI's space
PAST_A_TIE = 1e-6  # pixels: a point halfway between two goes to the later one


@dataclass(frozen=True, eq=False)
class PixelGeometry:
    """Of the axes that are space and longer than one pixel, in the array's own order. Lengths are in mm."""

    shape: tuple[int, ...]
    steps: np.ndarray | None = None
    starts: np.ndarray | None = None
    affine: np.ndarray | None = None
    """From the indices into `space`."""
    space: str = PATIENT
    first_axis: str | None = None
    """What the file's first axis counts in a viewer: ROWS, COLUMNS or IN_DOUBT. None for a bare array."""
    stored_order: tuple[int, ...] | None = None
    """The axes in the order that their file has them, if that is another."""
    probe_at: tuple[float, ...] | None = None
    """The index of the middle of an ultrasound probe's face."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def extents(self) -> np.ndarray | None:
        return None if self.steps is None else self.steps * self.shape

    @property
    def directions(self) -> np.ndarray | None:
        """The sign of each axis, if each runs along the same axis of its space."""
        if self.affine is None:
            return None
        turn = self.affine[:3, : self.ndim] / np.linalg.norm(self.affine[:3, : self.ndim], axis=0)
        return np.sign(turn.diagonal()) if np.allclose(abs(turn.diagonal()), 1) else None

    def runs_along(self, directions: Any) -> bool:
        own = self.directions
        return own is not None and np.array_equal(own, np.broadcast_to(directions, 3)[: self.ndim])

    @property
    def states_origin(self) -> bool:
        return self.starts is not None or (self.affine is not None and bool(self.affine[:3, 3].any()))

    @property
    def has_unit_steps(self) -> bool:
        """Programs write a spacing of 1 where they know none."""
        return self.steps is not None and np.allclose(self.steps, 1)


def scaling(steps: Any, starts: Any = None) -> np.ndarray:
    """The affine of axes that run along x, y and z."""
    affine, ndim = np.eye(4), len(steps)
    affine[:ndim, :ndim], affine[:ndim, 3] = np.diag(steps), 0 if starts is None else starts
    return affine


def reordering(order: Any) -> np.ndarray:
    """The index map to an array whose axis k is the image's axis `order[k]`."""
    return np.eye(4)[[*order, *range(len(order), 4)]]


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (*shape, 1, 1)[:3]


def resampled(values: np.ndarray, to_own: np.ndarray, shape: tuple[int, ...], smooth: bool = False) -> np.ndarray:
    """`values` on an image's pixels, and zero where they do not reach. Each pixel takes the nearest value; or, if
    `smooth`, the mean over its area."""
    from scipy import ndimage

    volume, turn, offset = values.reshape(_padded(values.shape)), to_own[:3, :3], to_own[:3, 3]
    if smooth:
        own_pixels_per_pixel = np.linalg.norm(turn[:, : len(shape)], axis=1)
        widths = 2 * ((own_pixels_per_pixel - 1) // 2).clip(0).astype(int) + 1  # odd, so that nothing shifts
        blurred = ndimage.uniform_filter(volume.astype(np.float32), widths)
        between = ndimage.affine_transform(blurred, turn, offset, _padded(shape), order=1, mode="nearest")
        return between.reshape(shape) * resampled(np.ones(values.shape, bool), to_own, shape)
    nearest = ndimage.affine_transform(volume, turn, offset + PAST_A_TIE, _padded(shape), order=0, mode="grid-constant")
    return nearest.reshape(shape)


def shared_share(own: tuple[int, ...], to_own: np.ndarray, shape: tuple[int, ...]) -> float:
    """How much of an image of this `shape` an array of the `own` shape covers."""
    return float(resampled(np.ones(own, bool), to_own, shape).mean())
