"""The sample's outline in an image that was formed here, where it is known from which side the detectors look."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.light.outline import best_path, find_tissue
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.grid import Grid

RAYS, MOST_NODES = 120, 160
EDGE = 8e-4  # metres, on each side of a surface
CLEAR = 0.7  # the share of a surface along which the image must step up
SKIN_CONTRAST = 4.0  # over what lies before it


class Outline(NamedTuple):
    mask: np.ndarray | None
    doubt: str | None = None


def probe_direction(detectors: np.ndarray, grid: Grid) -> tuple[int, int] | None:
    """The axis and the direction in which the detectors look, unless they surround the sample."""
    toward = (grid.origin + grid.end) / 2 - detectors.mean(axis=0)
    axis = int(abs(toward).argmax())
    return None if surrounds(detectors) else (axis, 1 if toward[axis] > 0 else -1)


def _closed(image: np.ndarray, grid: Grid) -> Outline:
    """The widest closed line across which the image falls outward. Streaks cross it, and so do not follow it."""
    from scipy import ndimage

    level = np.minimum(image, np.quantile(image, 0.9))
    centre = np.array(ndimage.center_of_mass(level**2 + 1e-30))
    step = max(max(image.shape) / MOST_NODES, 1)
    radii, turns = step * np.arange(int(0.75 * max(image.shape) / step)), 2 * np.pi * np.arange(3 * RAYS) / (3 * RAYS)
    places = centre[:, None, None] + radii * np.stack([np.cos(turns), np.sin(turns)])[..., None]
    polar = ndimage.map_coordinates(ndimage.gaussian_filter(image, step / 2), places, order=1, mode="nearest")
    polar = polar.reshape(RAYS, 3, -1).mean(axis=1)
    width = max(round(EDGE / (step * grid.spacing.max())), 2)
    floor = 0.1 * np.quantile(image, 0.9) + 1e-30
    means = ndimage.uniform_filter1d(polar, width, mode="nearest", origin=(width - 1) // 2)
    inside, outside = means, np.pad(means, ((0, 0), (0, width)), "edge")[:, width:]
    # Nothing bright lies beyond the surface, which tells it from an inclusion's edge.
    beyond = np.maximum.accumulate(ndimage.uniform_filter1d(outside, 5, 0, mode="wrap")[:, ::-1], axis=1)[:, ::-1]
    steps = np.log((inside + floor) / ((outside + beyond) / 2 + floor))
    path = best_path(np.tile(np.minimum(steps, 1 + steps / 4) * np.sqrt(radii / radii[-1]), (2, 1)), 0.02)
    path = np.roll(path[RAYS // 2 : RAYS // 2 + RAYS], RAYS // 2)
    offsets = np.indices(image.shape) - centre[:, None, None]
    rim = ndimage.gaussian_filter1d(step * (path + 0.5), 0.7, mode="wrap")
    mask = np.hypot(*offsets) < np.interp(np.arctan2(offsets[1], offsets[0]), turns[1::3], rim, period=2 * np.pi)
    clear = (steps[np.arange(RAYS), path] > np.log(1.25)).mean()
    if clear < CLEAR / 2 or not mask.any():
        return Outline(None)
    return Outline(mask, None if clear > CLEAR else f"The sample's edge shows along only {clear:.0%} of its outline")


def _below_skin(image: np.ndarray, grid: Grid, axis: int, direction: int) -> Outline:
    """All behind the unbroken line along which the image first steps up. Beyond the light, that line goes on."""
    from scipy import ndimage

    values = np.moveaxis(image, axis, 0)[::direction]
    width, count = max(round(EDGE / 2 / grid.spacing[axis]), 2), len(values)
    depths = np.arange(count).reshape(-1, *[1] * (image.ndim - 1))
    values = ndimage.uniform_filter(values, (1, *[3] * (image.ndim - 1)))
    ahead = ndimage.uniform_filter1d(values, width, 0, mode="nearest", origin=-(width // 2))
    before = np.maximum.accumulate(np.pad(ahead, [(2 * width, 0)] + [(0, 0)] * (image.ndim - 1))[:count])
    floor = 0.03 * np.median(ahead.max(axis=0)) + 1e-30
    steps = np.log((ahead + floor) / (before / 2 + floor)) * (depths > width)
    path = best_path(np.moveaxis(steps, 0, 1))
    clear = np.take_along_axis(steps, path[None], 0)[0] > np.log(SKIN_CONTRAST)
    # Only a sheet is skin: a row of points is as bright, but not all along.
    if ndimage.binary_opening(clear, np.ones([max(n // 8, 2) for n in clear.shape])).mean() < CLEAR / 2:
        return Outline(np.ones(image.shape, bool))
    near = (path + np.arange(-width, 3 * width).reshape(-1, *depths.shape[1:])).clip(0, count - 1)
    around = np.take_along_axis(values, near, 0)
    skin = np.take_along_axis(near, (around >= around.max(axis=0) / 2).argmax(axis=0)[None], 0)[0]
    skin = skin[tuple(ndimage.distance_transform_edt(~clear, return_distances=False, return_indices=True))]
    mask = np.zeros(image.shape, bool)
    np.moveaxis(mask, axis, 0)[::direction] = depths >= ndimage.median_filter(skin, 5, mode="nearest")
    return Outline(mask)


def find_outline(images: np.ndarray, grid: Grid, detectors: np.ndarray) -> Outline:
    """Of `images` (count, *grid). The mask is None if nothing stands out."""
    image = np.maximum(sum(one / (np.abs(one).max() or 1) for one in images), 0)
    if probe := probe_direction(detectors, grid):
        return _below_skin(image, grid, *probe)
    if image.ndim == 2:
        return _closed(image, grid)
    try:
        return Outline(find_tissue(images))
    except InputError:
        return Outline(None)
