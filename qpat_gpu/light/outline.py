"""Find the tissue in an image.

Coming from the water, an image rises in one step at the skin. Coming from tissue that is too deep to be lit, it rises
gradually. So the image is approached from each side, and only a step marks a surface.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError

# Tissue is brighter than the water beside it by more than this, even under a haze.
SURFACE_CONTRAST = 2.5
BEND_COST = 0.3  # of a skin that moves by one node from line to line, in log contrast
NO_OUTLINE = "No tissue outline stands out in the image. Give one with --mask FILE, or leave --mask out."
STEP_NODES = 3  # on each side of a step, which a scanner may have blurred


class Approach(NamedTuple):
    """The lines that run along `axis` in `direction`, and where each first meets something bright."""

    axis: int
    direction: int
    steps: np.ndarray  # it does so in a step
    fades: np.ndarray  # it does so gradually
    strength: float


def _otsu(values: np.ndarray) -> float:
    ordered = np.sort(values.reshape(-1)[:: 1 + values.size // 200_000])
    below = np.arange(1, len(ordered))
    excess = np.cumsum(ordered - ordered.mean())[:-1]
    return float(ordered[np.argmax(excess**2 / (below * below[::-1]))])


def _large_pieces(mask: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    labels = ndimage.label(mask, np.ones((3,) * mask.ndim))[0]
    sizes = np.bincount(labels[mask], minlength=1)
    return mask & (sizes[labels] >= 0.05 * sizes.max())


def _lines(array: np.ndarray, axis: int, direction: int) -> np.ndarray:
    return np.moveaxis(array, axis, 0)[::direction]


def _approach(image: np.ndarray, bright: np.ndarray, axis: int, direction: int) -> Approach:
    values, hits = _lines(image, axis, direction), _lines(bright, axis, direction)
    first, inward = hits.argmax(axis=0), np.arange(2 * STEP_NODES).reshape(-1, *[1] * (image.ndim - 1))

    def at(places: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, places.clip(0, len(values) - 1), 0)

    ahead = at(first + inward)
    peak = ahead.max(axis=0)
    depth = first + (ahead >= peak / 2).argmax(axis=0)
    before, inside = at(depth - STEP_NODES + 1 - inward[:STEP_NODES]).mean(axis=0), hits.any(axis=0) & (depth > 0)
    steps = inside & (peak > SURFACE_CONTRAST * before)
    return Approach(axis, direction, steps, inside & ~steps, float(peak[steps].sum()))


def best_path(scores: np.ndarray, bend_cost: float = BEND_COST) -> np.ndarray:
    """For scores (lines, depths, ...), the depth in each line of the unbroken path with the highest sum."""
    lines, depths, *across = scores.shape
    shifts = np.arange(-STEP_NODES, STEP_NODES + 1)
    costs = bend_cost * shifts.reshape(-1, *[1] * len(across)) ** 2
    padded = np.full((lines, depths + 2 * STEP_NODES, *across), -np.inf, scores.dtype)
    totals = padded[:, STEP_NODES:-STEP_NODES]
    # A view (lines, shifts, depths, ...) of the totals that each depth of the next line can reach.
    reachable = np.moveaxis(np.lib.stride_tricks.sliding_window_view(padded, depths, axis=1), -1, 2)

    totals[0] = scores[0]
    for line in range(1, lines):
        totals[line] = scores[line] + (reachable[line - 1] - costs[:, None]).max(axis=0)
    path, places = [totals[-1].argmax(axis=0)], np.indices(across)
    for before in reachable[-2::-1]:
        path.append(path[-1] + shifts[(before[:, path[-1], *places] - costs).argmax(axis=0)])
    return np.array(path[::-1])


def _below_skin(image: np.ndarray, axis: int, direction: int) -> np.ndarray:
    """Everything behind the unbroken line along which the image steps up most. All of it, if there is none."""
    from scipy import ndimage

    values = _lines(image, axis, direction)
    floor = 0.01 * np.quantile(values, 0.9) + 1e-30
    ahead = ndimage.uniform_filter1d(values, 2, 0, mode="nearest", origin=-1)
    # Nothing bright lies in front of the skin, so each node is set against the mean of all before it.
    counts = np.arange(len(values)).reshape(-1, *[1] * (image.ndim - 1))
    behind = np.maximum(
        (values.cumsum(axis=0) - values) / np.maximum(counts, 1),
        np.roll(ahead, STEP_NODES + 1, 0) * (counts > STEP_NODES),
    )
    steps = np.log((ahead + floor) / (behind + floor)) * (counts > 0)
    path = best_path(np.moveaxis(steps, 0, 1))
    if np.median(np.take_along_axis(steps, path[None], 0)) < np.log(SURFACE_CONTRAST):
        return np.ones(image.shape, bool)
    near = (path + counts[: 2 * STEP_NODES] - STEP_NODES).clip(0, len(values) - 1)
    around = np.take_along_axis(values, near, 0)
    depth = np.take_along_axis(near, (around >= around.max(axis=0) / 2).argmax(axis=0)[None], 0)[0]
    mask = np.zeros(image.shape, bool)
    _lines(mask, axis, direction)[...] = counts >= ndimage.median_filter(depth, 5, mode="nearest")
    return mask


def _sharpest(smooth: np.ndarray, lowest: float) -> np.ndarray:
    """What is brighter than the level whose outline is steepest and widest. A haze's own outline is gentle."""
    from scipy import ndimage

    step = 1 + int(smooth.size ** (1 / smooth.ndim)) // 160
    small = ndimage.uniform_filter(smooth, step)[(slice(None, None, step),) * smooth.ndim]
    slope = ndimage.gaussian_gradient_magnitude(np.sqrt(np.maximum(small, 0)), 1.0)

    def score(level: float) -> float:
        mask = ndimage.binary_fill_holes(_large_pieces(small > level))
        rim = mask & ~ndimage.binary_erosion(mask, border_value=1)
        return float(slope[rim].mean() * mask.sum()) if rim.any() else 0.0

    level = max(np.geomspace(lowest, np.quantile(smooth[smooth > lowest], 0.8), 14), key=score)
    return _large_pieces(ndimage.binary_opening(smooth > level))


def _enclosed(image: np.ndarray, smooth: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Deep tissue can be darker than water, so the outline is closed and filled."""
    from scipy import ndimage

    gap = max(min(image.shape) / 25, 1.5)
    pad = int(gap) + 2
    near = ndimage.distance_transform_edt(~np.pad(bright, pad)) <= gap
    closed = ndimage.distance_transform_edt(ndimage.binary_fill_holes(near)) > gap
    mask = ndimage.binary_fill_holes(closed[(slice(pad, -pad),) * image.ndim] | bright)
    # The surface lies where the image has risen halfway, which the threshold knows nothing of.
    height = ndimage.maximum_filter(np.where(mask, smooth, 0), 2 * STEP_NODES - 1)
    rim = ndimage.binary_dilation(mask) & ~ndimage.binary_erosion(mask, iterations=STEP_NODES, border_value=1)
    return _large_pieces(ndimage.binary_fill_holes(np.where(rim, image > height / 2, mask)))


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """The layers that hold all of the mask; or all layers, if it is empty."""
    from scipy import ndimage

    boxes = ndimage.find_objects(mask.astype(np.int8))
    return tuple(boxes[0]) if boxes else (slice(None),) * mask.ndim


def field_of_view(image: np.ndarray) -> tuple[slice, ...]:
    """What is left of an image without the zeros that were padded on.

    Padding begins along a straight, dim line that crosses the image. Where zeros meet a curved or a bright surface,
    they are water.
    """
    shown = image != 0
    box = bounding_box(shown)
    if not shown.any():
        return box
    inner, view = abs(image[box]), []

    def is_padded(border: np.ndarray) -> bool:
        crosses = all(np.ptp(index) > side / 2 for index, side in zip(np.nonzero(border), border.shape))
        return bool(crosses and border.mean() < inner.mean())

    for axis, part in enumerate(box):
        before, after = (is_padded(np.take(inner, end, axis)) for end in (0, -1))
        view.append(slice(part.start if before else None, part.stop if after else None))
    return tuple(view)


def _tissue_in(image: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    smooth = ndimage.median_filter(image, 3)
    level = np.log(np.maximum(smooth, 1e-3 * smooth.max() + 1e-30))
    threshold = np.exp(_otsu(level))
    # A skin thinner than the median's window is bright too.
    bright = _large_pieces(ndimage.binary_opening(smooth > threshold) | (image > 4 * threshold))
    if not bright.any() or bright.all() or np.median(smooth[bright]) < SURFACE_CONTRAST * np.median(smooth[~bright]):
        raise InputError(NO_OUTLINE)
    sides = [_approach(image, bright, axis, direction) for axis in range(image.ndim) for direction in (1, -1)]
    skin = max(sides, key=lambda side: side.strength)
    opposite = sides[2 * skin.axis + (skin.direction > 0)]
    if skin.steps.sum() <= skin.fades.sum() or skin.steps.mean() < 0.1:
        return np.ones(image.shape, bool)
    closed = opposite.steps.sum() > opposite.fades.sum() and opposite.strength > skin.strength / 12
    return (
        _enclosed(image, smooth, _sharpest(smooth, threshold))
        if closed
        else _below_skin(image, skin.axis, skin.direction)
    )


def find_tissue(images: np.ndarray) -> np.ndarray:
    """The tissue's mask in `images`, of shape (count, *grid): a sample in water, a limb under a probe, or all of it."""
    images = np.nan_to_num(images.astype(np.float32), posinf=0, neginf=0)
    image = np.sum([one / (np.abs(one).max() or 1) for one in images], axis=0)
    view, mask = field_of_view(image), np.zeros(image.shape, bool)
    mask[view] = _tissue_in(np.maximum(image[view], 0))
    return mask
