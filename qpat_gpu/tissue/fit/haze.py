"""The slow error of an image, as a mean and a few modes that each have a standard normal weight."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.tissue.beliefs import HAZE_LENGTH
from qpat_gpu.tissue.fit.cells import SPILL, Cells, along_axes, overlaps
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA
from qpat_gpu.tissue.model.smooth_modes import smooth_modes

FIELD_MODES, FITTED_MODES = 40, 6
UNWATCHED = 0.3  # the share of its slow part that an image with no water may lack
# Another program's offset in the water mostly comes with a loss of the sample's slow part. This share is left inside.
LEFT_INSIDE = 0.2
WATER_GRID = {2: 60, 3: 16}  # blocks a side


class Haze(NamedTuple):
    level: np.ndarray  # (images, cells)
    shared: np.ndarray  # (modes, images, cells), with one weight for all images
    own: np.ndarray  # likewise, with a weight for each
    noise: np.ndarray  # (images,): the water's, in one cell
    out_of_reach: bool = False  # the water shows a haze that matters, but lies on one side only


def no_haze(values: np.ndarray) -> Haze:
    return Haze(0 * values, np.zeros((0, *values.shape)), np.zeros((0, *values.shape)), np.zeros(len(values)))


def _blurs(images: np.ndarray, axes: list[np.ndarray], targets: list[np.ndarray], width: float) -> np.ndarray:
    bells = [np.exp(-(((old[:, None] - new) / width) ** 2) / 2) for old, new in zip(axes, targets)]
    return along_axes(images, [bell / bell.sum(axis=0) for bell in bells])


def _unwatched(cells: Cells, values: np.ndarray) -> Haze:
    """With no water to show it, the image may lack its slow part at any scale, and have an offset in its place."""
    slow = [cells.smoothed(values, cells.tissue, share * HAZE_LENGTH * cells.size) for share in (1 / 4, 1 / 2)]
    darkest = abs(np.quantile(slow[0][:, cells.inner], 0.05, axis=1, keepdims=True))
    modes = [UNWATCHED * (part - darkest) for part in slow]
    return no_haze(values)._replace(shared=np.array([*modes, UNWATCHED * darkest + 0 * values]) * cells.tissue)


def haze_of_scanner(cells: Cells, images: np.ndarray, values: np.ndarray) -> Haze:
    """In an image that was formed here, the haze is made of the sample's own sound, and so has its colour."""
    haze = haze_in_water(cells, images.mean(axis=0, keepdims=True), values.mean(axis=0, keepdims=True), False)
    colour = abs(values).sum(axis=1, keepdims=True) / abs(values).sum(axis=1).mean()
    return Haze(
        colour * haze.level, colour * haze.own, no_haze(values).own, colour[:, 0] * haze.noise, haze.out_of_reach
    )


def haze_in_water(cells: Cells, images: np.ndarray, values: np.ndarray, foreign: bool) -> Haze:
    """A smooth field, a constant, and the loss of the image's own slowest part.

    Water is dark, so what it shows is the haze. The modes are what it leaves open inside the tissue.
    """
    step = cells.size / WATER_GRID[cells.lattice.ndim]
    axes = []
    for pixels, centres in zip(cells.pixel_axes, cells.axes):
        pitch = max(step, pixels[1])
        count = int(np.ptp(centres) * (0.5 + HAZE_LENGTH) / pitch) + 1
        axes.append(centres.mean() + pitch * np.arange(-count, count + 1))
    matrices = list(map(overlaps, cells.pixel_axes, axes))
    clear = (cells.pixel_depth < -SPILL * max(cells.pixels.spacing)) & np.isfinite(images).all(axis=0)
    water, images = along_axes(1.0 * clear[None], matrices)[0] > 1 - 1e-6, np.nan_to_num(images)
    seen = along_axes(images, matrices)[:, water]
    # Exact zeros are a crop to the mask, and say nothing of the scanner.
    if water.sum() < FIELD_MODES or np.mean(seen == 0) > 0.9:
        return _unwatched(cells, values) if foreign else no_haze(values)
    length, count = HAZE_LENGTH * cells.size, int(water.sum())
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))[water]
    field = smooth_modes(np.vstack([points, cells.positions]), {length: 1.0}, FIELD_MODES)
    slow = np.stack(
        [
            np.c_[_blurs(images, cells.pixel_axes, axes, w)[:, water], _blurs(images, cells.pixel_axes, cells.axes, w)]
            for w in (length / 2, length)
        ],
        axis=1,
    )
    fitted = np.linalg.lstsq(field[:, :count].T, seen.T, rcond=1e-3)[0].T @ field[:, :count]
    noises = np.maximum(MAD_TO_SIGMA * np.median(abs(seen - fitted), axis=1), 1e-6 * abs(values).max())
    # A haze cannot be much larger than the darkest tissue is bright.
    darkest = 2 * abs(np.quantile(cells.smoothed(values, cells.inner, length / 4)[:, cells.inner], 0.05, axis=1))
    offsets = abs(np.median(seen, axis=1))
    sizes = np.sqrt(np.maximum(fitted.var(axis=1) - 2 * noises**2 * len(field) / count, 0))
    levels, modes = [], []
    for row, noise, size, offset, lost in zip(seen, noises, *np.minimum([sizes, offsets], darkest), slow):
        basis = np.vstack([size * field, 2 * offset + 0 * field[:1], 2 * (offset + size) * lost / abs(lost).max()])
        # The water's noise is correlated: about one block in four counts.
        weighted = basis[:, :count] / (4 * noise**2)
        covariance = np.linalg.inv(np.eye(len(basis)) + weighted @ basis[:, :count].T)
        levels.append(covariance @ (weighted @ row) @ basis[:, count:])
        left_open = (
            np.vstack(
                [np.linalg.cholesky((covariance + covariance.T) / 2).T @ basis[:, count:], levels[-1] / 2 * foreign]
            )
            * cells.tissue
        )
        vectors = np.linalg.eigh(left_open @ left_open.T)[1][:, : -FITTED_MODES - 1 : -1]
        modes.append((vectors * np.sign(vectors.sum(axis=0))).T @ left_open)
    matters = offsets > np.maximum(3 * noises, np.quantile(abs(values[:, cells.inner]), 1 / 4, axis=1) / 3)
    one_sided = cells.in_image[cells.tissue].min() < 0.5
    haze = no_haze(values)._replace(
        level=np.array(levels) * (LEFT_INSIDE if foreign else 1), own=np.stack(modes, axis=1), noise=noises
    )
    return haze._replace(out_of_reach=bool(matters.any() and one_sided))
