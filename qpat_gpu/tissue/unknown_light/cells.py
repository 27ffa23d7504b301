"""The coarse cells on which the light is solved. They cover the tissue, wherever that lies in the image.

Lengths are in cm, and all arrays are on the host. A face of the image is "cut" if the tissue goes on beyond it.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.outline import field_of_view
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue import priors

CELL_SIZE = 0.045  # about half a transport mean free path
MOST_CELLS = {2: 6000, 3: 12000}  # by the number of axes; this bounds the time
FEWEST_CELLS_A_SIDE = 24
BEYOND_CUT = 0.4  # how far the tissue is continued beyond a cut face: about one decay length of the light
SPILL_PIXELS = 3  # beyond the mask, whose brightness still belongs to the skin


def along_axes(values: Array, matrices: list[np.ndarray]) -> Array:
    """Resample `values` (rows, *grid) with one (old, new) matrix per axis. Returns (rows, new nodes)."""
    xp = array_module(values)
    for matrix in matrices:
        values = xp.moveaxis(values, 1, -1) @ xp.asarray(matrix)
    return xp.ascontiguousarray(values.reshape(len(values), -1))


def overlaps(pixel_centres: np.ndarray, cell_centres: np.ndarray) -> np.ndarray:
    """(pixels, cells): the share of each cell that each pixel fills, along one axis."""
    pixel_size = pixel_centres[1] - pixel_centres[0]
    cell_size = cell_centres[1] - cell_centres[0]
    distance = abs(pixel_centres[:, None] - cell_centres)
    shared_length = np.clip((pixel_size + cell_size) / 2 - distance, 0, min(pixel_size, cell_size))
    return shared_length / cell_size


def _cut_faces(mask: np.ndarray, brightness: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """(axes, 2): a face is cut if the tissue fills much of it, and it is dimmer than the tissue's true surface."""
    from scipy import ndimage

    skin_pixels = np.ceil(priors.skin_depth / spacing).astype(int)
    skin = mask & ndimage.maximum_filter(~mask, 2 * skin_pixels + 1)
    is_cut = np.zeros((mask.ndim, 2), bool)
    for axis, end in product(range(mask.ndim), (0, -1)):
        layers = np.moveaxis(mask, axis, 0)
        on_face = layers[end]
        widest_section = layers.reshape(len(layers), -1).sum(axis=1).max()
        fills_face = on_face.sum() > widest_section / 4
        has_other_surface = skin.sum() > on_face.sum() / 2
        if fills_face and has_other_surface:
            face_brightness = np.take(brightness, end, axis)[on_face].mean()
            is_cut[axis, end] = face_brightness < brightness[skin].mean()
    return is_cut


def _depth_below_surface(mask: np.ndarray, is_cut: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """The signed distance of each pixel from the surface, slightly smoothed. A cut face is no surface."""
    from scipy import ndimage

    margins = (~is_cut).astype(int)
    padded = np.pad(mask, margins)
    half_pixel = spacing.min() / 2
    inside = ndimage.distance_transform_edt(padded, spacing) - half_pixel
    outside = ndimage.distance_transform_edt(~padded, spacing) - half_pixel
    unpadded = tuple(slice(before, before + count) for before, count in zip(margins[:, 0], mask.shape))
    return ndimage.gaussian_filter(np.where(padded, inside, -outside)[unpadded], 1.0, mode="nearest")


class Cells:
    """`mask` is the tissue on pixels of this `spacing`, and `brightness` is any image of the sample."""

    def __init__(self, mask: np.ndarray, spacing: np.ndarray, brightness: np.ndarray) -> None:
        from scipy import ndimage

        self.mask = mask
        self.pixels = Lattice(mask.shape, tuple(spacing.tolist()))
        self.pixel_axes = [step * np.arange(count) for step, count in zip(spacing, mask.shape)]
        view = field_of_view(np.where(mask & (brightness == 0), TINY, brightness))
        padding = [(part.start or 0, count - (part.stop or count)) for part, count in zip(view, mask.shape)]
        self.in_view = np.pad(np.ones(mask[view].shape, bool), padding)
        """The pixels that are no padding."""
        is_cut = _cut_faces(mask[view], brightness[view], spacing)
        self.is_cut = bool(is_cut.any())
        self.runs_through = mask.ndim == 3 and int(is_cut.any(axis=1).sum()) == 1 and bool(is_cut.all(axis=1).any())
        """Whether it is a trunk or a limb that crosses a volume, with its surface all round."""
        self.pixel_depth = np.pad(_depth_below_surface(mask[view], is_cut, spacing), padding, "edge")

        margins = self._lay_out(spacing, is_cut)
        self._overlaps = list(map(overlaps, self.pixel_axes, self.axes))
        self.in_image = self.means(1.0 * self.in_view[None])[0]
        """The share of each cell that the image covers."""

        # Beyond a cut face, the last cell that the image holds is repeated.
        repeats = np.where(is_cut, margins, 0).astype(int)
        continued = np.ix_(
            *(np.arange(n).clip(before, n - 1 - after) for n, (before, after) in zip(self.lattice.shape, repeats))
        )
        tissue_share = self.lattice.unflatten(self.means(1.0 * mask[None])[0])[continued]
        tissue = tissue_share >= min(0.5, tissue_share.max()) * (1 - 1e-6)
        self.geometry = Geometry(self.lattice, tissue)
        self.tissue = tissue.reshape(-1)
        depth = self.means((self.pixel_depth * self.in_view)[None])[0] / np.maximum(self.in_image, 1e-6)
        self.depth = self.lattice.unflatten(depth)[continued].reshape(-1)

        nearest = ndimage.distance_transform_edt(~tissue, return_distances=False, return_indices=True)
        self._nearest_tissue = np.ravel_multi_index(tuple(nearest), tissue.shape).reshape(-1)

        cell_sizes = np.array(self.lattice.spacing)
        self.samples_per_cell = float(np.prod(np.minimum(cell_sizes / priors.texture_length, 1)))
        if mask.ndim == 3:
            self.samples_per_cell = min(self.samples_per_cell, priors.most_samples_in_volume / int(self.tissue.sum()))
        """How much of an independent sample of the tissue's texture one cell is."""
        self.pixels_per_cell = float(np.prod(cell_sizes / spacing))
        mostly_tissue = [[np.take(mask[view], end, axis).mean() > 0.5 for end in (0, -1)] for axis in range(mask.ndim)]
        self.lit_faces = ~is_cut & mostly_tissue
        """(axes, 2): the faces of the image that are themselves the tissue's surface."""

    def _lay_out(self, spacing: np.ndarray, is_cut: np.ndarray) -> np.ndarray:
        """Sets `width`, `axes` and `lattice`. Returns the cells (axes, 2) that lie beyond the tissue's bounding box."""
        indices = np.nonzero(self.mask)
        first = np.array([index.min() for index in indices])
        last = np.array([index.max() for index in indices])
        extents = (last - first + 1) * spacing
        self.width = float(extents.max())

        wanted_size = min(CELL_SIZE, self.width / FEWEST_CELLS_A_SIDE)
        affordable_size = (extents.prod() / MOST_CELLS[self.mask.ndim]) ** (1 / self.mask.ndim)
        counts = np.rint(extents / np.maximum(max(wanted_size, affordable_size), spacing))
        cell_sizes = extents / counts.clip(1)

        beyond_cut = np.minimum(np.ceil(BEYOND_CUT / cell_sizes), counts // 4 + 1)
        margins = np.where(is_cut, beyond_cut[:, None], 1)
        corner = (first - 0.5) * spacing
        self.axes = [
            start + size * (np.arange(-before, max(count, 1) + after) + 0.5)
            for start, size, count, (before, after) in zip(corner, cell_sizes, counts, margins)
        ]
        self.lattice = Lattice(tuple(map(len, self.axes)), tuple(cell_sizes.tolist()))
        return margins

    @cached_property
    def below_skin(self) -> np.ndarray:
        """The tissue below the skin, or all of it if it is nearly all skin."""
        below = self.tissue & (self.depth > priors.skin_depth)
        return below if below.sum() > self.tissue.sum() / 4 else self.tissue

    @cached_property
    def gathered_share(self) -> np.ndarray:
        """(cells,): what `gathered` makes of a background of 1, over the share of each cell that the image covers."""
        return self.gathered(1.0 * self.in_view[None])[0] / np.maximum(self.in_image, 0.5)

    @cached_property
    def positions(self) -> np.ndarray:
        """(cells, axes)"""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, self.lattice.ndim)

    def means(self, images: np.ndarray) -> np.ndarray:
        """The mean of `images` (rows, *grid) over each cell."""
        return along_axes(images, self._overlaps)

    def gathered(self, images: np.ndarray) -> np.ndarray:
        """As `means`, but what a blur or a tight mask has left just outside goes to the nearest cell of tissue."""
        belongs = self.mask | (self.pixel_depth > -SPILL_PIXELS * max(self.pixels.spacing))
        means = self.means(images * belongs)
        return np.stack([np.bincount(self._nearest_tissue, row, self.lattice.size) for row in means])

    def smoothed(self, values: np.ndarray, weight: np.ndarray, length: float) -> np.ndarray:
        """The weighted mean of `values` (..., cells) under a Gaussian whose SD is `length`."""
        width = length / min(self.lattice.spacing)
        return self.lattice.blur(values * weight, width) / (self.lattice.blur(1.0 * weight, width) + TINY)

    def on_pixels(self, values: Array) -> Array:
        """(rows, cells) interpolated linearly to (rows, pixels), from the tissue's values alone."""
        matrices = []
        for pixels, centres, size in zip(self.pixel_axes, self.axes, self.lattice.spacing):
            distance = abs(pixels.clip(centres[0], centres[-1]) - centres[:, None])
            matrices.append(np.maximum(1 - distance / size, 0))
        continued = values[:, array_module(values).asarray(self._nearest_tissue)]
        return along_axes(self.lattice.unflatten(continued), matrices)
