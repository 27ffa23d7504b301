"""The images on a grid that is just fine enough for the light, in cm. Prepared once, on the host."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.measurement import Measurement
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.validation import CENTIMETRES

SPACING = 0.04  # cm: about half a free path
MOST_NODES = {2: 9000, 3: 16000}
FEWEST_A_SIDE = 24
SPILL = 3  # nodes beyond the mask whose brightness still belongs to the skin


def block_means(values: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """Over the last axes. A block that the image's end cuts short is the mean of what it has."""
    for axis, factor in enumerate(factors, -len(factors)):
        starts = np.arange(0, values.shape[axis], factor)
        counts = np.diff(starts, append=values.shape[axis]).reshape(-1, *[1] * (-1 - axis))
        values = np.add.reduceat(values, starts, axis) / counts
    return values


def _depth(mask: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Below the true surface, which is smooth, and negative above it. With no water, below the image's borders."""
    from scipy import ndimage

    if mask.all():
        layers = np.meshgrid(
            *(h * np.minimum(np.arange(n), np.arange(n)[::-1]) for n, h in zip(mask.shape, spacing)),
            indexing="ij",
            sparse=True,
        )
        return np.minimum.reduce(np.broadcast_arrays(*layers))
    inside, outside = (ndimage.distance_transform_edt(part, spacing) - spacing.min() / 2 for part in (mask, ~mask))
    return ndimage.gaussian_filter(np.where(mask, inside, -outside), 1.0, mode="nearest")


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    fine: Lattice
    fine_mask: np.ndarray
    fine_depth: np.ndarray
    factors: tuple[int, ...]
    geometry: Geometry
    depth: np.ndarray
    nearest: np.ndarray  # the tissue node that is closest to each node

    @classmethod
    def of(cls, measurement: Measurement) -> CoarseGrid:
        from scipy import ndimage

        mask, spacing = (
            measurement.geometry.mask,
            np.multiply(measurement.spacing, CENTIMETRES[measurement.length_unit]),
        )
        extents = np.array([np.ptp(at) + 1 for at in np.nonzero(mask)]) * spacing
        affordable = (mask.size * spacing.prod() / MOST_NODES[mask.ndim]) ** (1 / mask.ndim)
        wanted = max(min(SPACING, extents.max() / FEWEST_A_SIDE), affordable)
        factors = tuple(np.clip(wanted / spacing + 0.4, 1, np.array(mask.shape) // 3).astype(int).tolist())
        share = block_means(mask.astype(float), factors)
        tissue, depth = share >= min(0.5, share.max()), _depth(mask, spacing)
        closest = ndimage.distance_transform_edt(~tissue, return_distances=False, return_indices=True)
        return cls(
            Lattice(mask.shape, tuple(spacing.tolist())),
            mask,
            depth,
            factors,
            Geometry(Lattice(tissue.shape, tuple((spacing * factors).tolist())), tissue),
            block_means(depth, factors).reshape(-1),
            np.ravel_multi_index(tuple(closest), tissue.shape).reshape(-1),
        )

    @property
    def lattice(self) -> Lattice:
        return self.geometry.lattice

    @property
    def tissue(self) -> np.ndarray:
        return self.geometry.mask.reshape(-1)

    def positions(self, nodes: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(nodes, self.lattice.shape), axis=1) * self.lattice.spacing

    def means(self, images: np.ndarray) -> np.ndarray:
        return block_means(images, self.factors).reshape(*images.shape[: -self.fine.ndim], -1)

    def gathered(self, images: np.ndarray) -> np.ndarray:
        """All the energy that the tissue absorbed, also that which a blur or a tight mask has left just outside it."""
        kept = self.fine_mask | (self.fine_depth > -SPILL * max(self.fine.spacing))
        return np.stack([np.bincount(self.nearest, row, self.lattice.size) for row in self.means(images * kept)])

    def refined(self, values: Array, whole: bool = False) -> Array:
        """(rows, coarse nodes) interpolated to (rows, fine nodes), from the tissue's values unless `whole`."""
        xp = array_module(values)
        values = self.lattice.unflatten(values if whole else values[:, xp.asarray(self.nearest)])
        for count, layers, factor in zip(self.fine.shape, self.lattice.shape, self.factors):
            places = (np.arange(count) - (factor - 1) / 2) / factor
            below = np.floor(places).astype(int).clip(0, layers - 2)
            weights = np.zeros((layers, count))
            weights[below, np.arange(count)], weights[below + 1, np.arange(count)] = 1 + below - places, places - below
            values = xp.moveaxis(values, 1, -1) @ xp.asarray(weights)
        return xp.ascontiguousarray(values.reshape(len(values), -1))
