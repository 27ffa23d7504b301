"""The slow offset that a scanner leaves in its image. The water round the sample shows it, since water is dark."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.tissue.auto.light.coarse import SPILL, CoarseGrid
from qpat_gpu.tissue.auto.objective import HAZE_LENGTH
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA
from qpat_gpu.tissue.model.smooth_modes import smooth_modes

FIELD_MODES, FITTED_MODES = 40, 8
LOST, LOST_LENGTHS = 2.0, (0.5, 1.0)  # the slow part that is lost, beside the haze's size and length
FEWEST_WATER_NODES = 30
# A glow is the water's own absorption, or else the scanner's halo, which goes on inside.
# This share of it, give or take as much, is halo.
HALO = 0.25


class Haze(NamedTuple):
    """Per image, on the coarse grid."""

    level: np.ndarray  # (images, nodes)
    modes: np.ndarray  # (images, modes, nodes): what the water leaves open inside the tissue
    noise: np.ndarray  # (images,): the water's own
    out_of_reach: bool = False  # the water shows a haze that matters, but lies on one side only


def _glow(slow: np.ndarray, water: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Water that is brighter toward the sample, continued inward; or zero if that is not what the water shows."""
    rows = np.c_[slow[:, water].T, np.ones(len(water))]
    weights = np.linalg.lstsq(rows, values)[0]
    glow = weights[:-1] @ slow
    evident = glow[water].mean() > 0 and np.var(values - rows @ weights) < np.var(values) / 4
    return glow.clip(0, glow[water].max()) if evident else 0 * glow


def find_haze(grid: CoarseGrid, images: np.ndarray, seen: np.ndarray) -> Haze:
    """A smooth field, a constant, and the slowest part of the image itself, which many programs lose."""
    from scipy import ndimage

    lattice, count = grid.lattice, len(images)
    water = np.flatnonzero((grid.depth < -(SPILL + 1) * max(grid.fine.spacing)) & seen)
    # Exact zeros are a crop to the mask, and say nothing of the scanner.
    if len(water) < FEWEST_WATER_NODES or not images[:, water].any():
        return Haze(np.zeros(images.shape), np.zeros((count, 0, lattice.size)), np.zeros(count))
    length = HAZE_LENGTH * max(np.multiply(lattice.shape, lattice.spacing))
    field = smooth_modes(grid.positions(np.arange(lattice.size)), {length: 1.0}, FIELD_MODES)
    levels, modes, noises = [], [], []
    for image in images:
        values, shaped = image[water], lattice.unflatten(image)
        widths = np.outer(LOST_LENGTHS, length / np.array(lattice.spacing))
        slow = np.stack([ndimage.gaussian_filter(shaped, width, mode="nearest").reshape(-1) for width in widths])
        slow /= np.abs(slow).max() + 1e-300
        glow = _glow(slow, water, values)
        values = values - glow[water]
        rough = values - np.linalg.lstsq(field[:, water].T, values, rcond=1e-3)[0] @ field[:, water]
        noise = max(MAD_TO_SIGMA * np.median(abs(rough)), 1e-9 * abs(image).max())
        # The field is as large as the water's smooth variation, less what noise alone would give.
        size2 = np.var(values - rough) - 2 * noise**2 * len(field) / len(water)
        size, offset = np.sqrt(max(size2, 0)), abs(np.median(values))
        # A haze cannot be much larger than the darkest tissue is bright.
        darkest = 2 * abs(np.quantile(lattice.blur(image, 2.0, "nearest")[grid.tissue], 0.05))
        size, offset = min(size, darkest), min(offset, darkest)
        basis = np.vstack([size * field, np.full(lattice.size, 2 * offset), LOST * (offset + size) * slow])
        # The water's noise is correlated: about one node in four counts.
        weighted = basis[:, water] / (4 * noise**2)
        covariance = np.linalg.inv(np.eye(len(basis)) + weighted @ basis[:, water].T)
        levels.append(covariance @ (weighted @ values) @ basis + HALO * glow)
        open_ = np.vstack([np.linalg.cholesky((covariance + covariance.T) / 2).T @ basis, HALO * glow])
        vectors = np.linalg.eigh(open_[:, grid.tissue] @ open_[:, grid.tissue].T)[1][:, : -FITTED_MODES - 1 : -1]
        modes.append(vectors.T @ open_)
        noises.append(noise)
    on_border = ~lattice.links(np.ones(lattice.size, bool)).all(axis=0)
    offsets, deep = abs(np.median(images[:, water], axis=1)), np.quantile(abs(images[:, grid.tissue]), 0.3, axis=1)
    matters = (offsets > np.maximum(3 * np.array(noises), deep / 3)).any()
    return Haze(
        np.array(levels), np.array(modes), np.array(noises), bool(matters and grid.tissue[on_border].mean() > 0.5)
    )
