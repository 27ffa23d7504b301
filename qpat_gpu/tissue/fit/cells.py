"""The cells on which the light is solved, in cm. They are laid over the tissue, wherever that lies in the image."""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue.beliefs import SKIN_DEPTH, SUPERFICIAL_DEPTH, TEXTURE_LENGTH

SPACING = 0.045  # about half a free path
MOST_CELLS = {2: 6000, 3: 12000}
FEWEST_A_SIDE = 24
BEYOND_CUT = 0.4  # how far the tissue is continued where the image cuts it off
SPILL = 3  # pixels beyond the mask whose brightness still belongs to the skin


def along_axes(values: Array, matrices: list[np.ndarray]) -> Array:
    """(rows, *grid) times one (old, new) matrix per axis, as (rows, new nodes)."""
    xp = array_module(values)
    for matrix in matrices:
        values = xp.moveaxis(values, 1, -1) @ xp.asarray(matrix)
    return xp.ascontiguousarray(values.reshape(len(values), -1))


def overlaps(pixels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The share of each cell that each pixel fills, along one axis."""
    pixel, cell = pixels[1] - pixels[0], centres[1] - centres[0]
    return np.clip((pixel + cell) / 2 - abs(pixels[:, None] - centres), 0, min(pixel, cell)) / cell


def _cuts(mask: np.ndarray, brightness: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """(axes, 2): the faces beyond which the tissue goes on. It fills much of them, and its surface is brighter."""
    from scipy import ndimage

    cuts = np.zeros((mask.ndim, 2), bool)
    skin = mask & ndimage.maximum_filter(~mask, 2 * np.ceil(SKIN_DEPTH / spacing).astype(int) + 1)
    for axis, end in product(range(mask.ndim), (0, -1)):
        layers, face = np.moveaxis(mask, axis, 0), np.take(brightness, end, axis)
        wide = layers[end].sum() > layers.reshape(len(layers), -1).sum(axis=1).max() / 4
        if wide and skin.sum() > layers[end].sum() / 2:
            cuts[axis, end] = face[layers[end]].mean() < brightness[skin].mean()
    return cuts


def _depth(mask: np.ndarray, cuts: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Below the surface, which is smooth, and negative above it."""
    from scipy import ndimage

    closed = np.pad(mask, 1 * ~cuts)
    inside, outside = (ndimage.distance_transform_edt(part, spacing) - spacing.min() / 2 for part in (closed, ~closed))
    within = tuple(slice(int(not cut), int(not cut) + count) for cut, count in zip(cuts[:, 0], mask.shape))
    return ndimage.gaussian_filter(np.where(closed, inside, -outside)[within], 1.0, mode="nearest")


class Cells:
    """`brightness` is any image of the sample. All arrays are on the host."""

    def __init__(self, mask: np.ndarray, spacing: np.ndarray, brightness: np.ndarray) -> None:
        from scipy import ndimage

        self.pixels, self.mask = Lattice(mask.shape, tuple(spacing.tolist())), mask
        self.pixel_axes = [h * np.arange(count) for h, count in zip(spacing, mask.shape)]
        cuts = _cuts(mask, brightness, spacing)
        self.cut = bool(cuts.any())
        self.pixel_depth = _depth(mask, cuts, spacing)
        first, last = (np.array([end(at) for at in np.nonzero(mask)]) for end in (np.min, np.max))
        extents, low = (last - first + 1) * spacing, (first - 0.5) * spacing
        self.size = float(extents.max())
        affordable = (extents.prod() / MOST_CELLS[mask.ndim]) ** (1 / mask.ndim)
        counts = np.rint(extents / np.maximum(max(min(SPACING, self.size / FEWEST_A_SIDE), affordable), spacing))
        steps = extents / counts.clip(1)
        rims = np.where(cuts, np.minimum(np.ceil(BEYOND_CUT / steps), counts // 4 + 1)[:, None], 1)
        self.axes = [
            start + step * (np.arange(-before, max(count, 1) + after) + 0.5)
            for start, step, count, (before, after) in zip(low, steps, counts, rims)
        ]
        self._overlaps = list(map(overlaps, self.pixel_axes, self.axes))
        self.lattice = Lattice(tuple(map(len, self.axes)), tuple(steps.tolist()))
        # Beyond a cut, the last cell that the image holds is repeated.
        ends = np.where(cuts, rims, 0).astype(int)
        repeated = np.ix_(*(np.arange(n).clip(a, n - 1 - b) for n, (a, b) in zip(self.lattice.shape, ends)))
        share = self.lattice.unflatten(self.means(1.0 * mask[None])[0])[repeated]
        tissue = share >= min(0.5, share.max()) * (1 - 1e-6)
        self.geometry, self.tissue = Geometry(self.lattice, tissue), tissue.reshape(-1)
        self.in_image = self.means(np.ones((1, *mask.shape)))[0]
        depth = self.means(self.pixel_depth[None])[0] / np.maximum(self.in_image, 1e-6)
        self.depth = self.lattice.unflatten(depth)[repeated].reshape(-1)
        closest = ndimage.distance_transform_edt(~tissue, return_distances=False, return_indices=True)
        self.nearest = np.ravel_multi_index(tuple(closest), tissue.shape).reshape(-1)
        self.samples = float(np.prod(np.minimum(steps / TEXTURE_LENGTH, 1)))
        """How much of an independent sample of texture one cell is."""
        self.pixels_each = float(np.prod(steps / spacing))
        self.lit_faces = ~cuts & [
            [np.take(mask, end, axis).mean() > 0.5 for end in (0, -1)] for axis in range(len(cuts))
        ]

    @cached_property
    def inner(self) -> np.ndarray:
        """The tissue below the skin, unless it is nearly all skin."""
        deep = self.tissue & (self.depth > SKIN_DEPTH)
        return deep if deep.sum() > self.tissue.sum() / 4 else self.tissue

    @cached_property
    def deep(self) -> np.ndarray:
        """The tissue below skin and fat. Of a body that is imaged whole, below the skin."""
        if not self.cut:
            return self.inner
        return self.tissue & (self.depth >= min(SUPERFICIAL_DEPTH, self.depth[self.tissue].max() / 2))

    @cached_property
    def positions(self) -> np.ndarray:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, self.lattice.ndim)

    def means(self, images: np.ndarray) -> np.ndarray:
        return along_axes(images, self._overlaps)

    def gathered(self, images: np.ndarray) -> np.ndarray:
        """All the energy that the tissue absorbed, also that which a blur or a tight mask has left just outside it."""
        kept = self.mask | (self.pixel_depth > -SPILL * max(self.pixels.spacing))
        return np.stack([np.bincount(self.nearest, row, self.lattice.size) for row in self.means(images * kept)])

    def smoothed(self, values: np.ndarray, weight: np.ndarray, length: float) -> np.ndarray:
        width = length / min(self.lattice.spacing)
        return self.lattice.blur(values * weight, width) / (self.lattice.blur(1.0 * weight, width) + TINY)

    def refined(self, values: Array) -> Array:
        """(rows, cells) interpolated to (rows, pixels), from the tissue's values alone."""
        matrices = [
            np.maximum(1 - abs(pixels.clip(centres[0], centres[-1]) - centres[:, None]) / step, 0)
            for pixels, centres, step in zip(self.pixel_axes, self.axes, self.lattice.spacing)
        ]
        return along_axes(self.lattice.unflatten(values[:, array_module(values).asarray(self.nearest)]), matrices)
