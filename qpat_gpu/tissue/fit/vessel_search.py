"""Find the large vessels that cross a slice: round spots that are filled, and far brighter than all round them."""

from __future__ import annotations

import numpy as np

from qpat_gpu.tissue.beliefs import SKIN_DEPTH, SMALLEST_VESSEL
from qpat_gpu.tissue.fit.cells import Cells

RADII = SMALLEST_VESSEL * 2 ** (np.arange(7) / 4)
STANDS_OUT = 2.5  # the dimmer part of a vessel's inside over the brighter part of the ring round it
CANDIDATES, SPOKES = 60, 16


def find_vessels(cells: Cells, image: np.ndarray, noise: float) -> list[np.ndarray]:
    """The inside of each, as a mask of the pixels."""
    from scipy import ndimage

    spacing, deep = np.array(cells.pixels.spacing), cells.pixel_depth > SKIN_DEPTH + SMALLEST_VESSEL
    if spacing.max() > SMALLEST_VESSEL or not deep.any():
        return []
    near, far = (ndimage.gaussian_filter(image * deep, width * SMALLEST_VESSEL / spacing) for width in (3 / 4, 3))
    peaks = np.argwhere((near == ndimage.maximum_filter(near, 3)) & deep & (near > 4 * noise))
    peaks = peaks[np.argsort(-(near / (abs(far) + noise))[tuple(peaks.T)])[:CANDIDATES]]
    turns = np.exp(2j * np.pi * np.arange(SPOKES) / SPOKES)
    ring = np.stack([turns.real, turns.imag], axis=1) / spacing
    # Light shifts a vessel's brightest point toward the skin, so its centre is looked for near that.
    shifts = np.vstack([[0, 0], ring[::2] / 4, ring[1::2] / 2])
    centres = peaks[:, None, None] + RADII[:, None, None] * shifts

    def on_ring(share: float) -> np.ndarray:
        points = centres[..., None, :] + share * RADII[:, None, None, None] * ring
        return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0), order=1, mode="nearest")

    inside = np.minimum(np.quantile(on_ring(3 / 4), 1 / 4, axis=-1), on_ring(1 / 4).mean(axis=-1))
    filled = on_ring(3 / 4).mean(axis=-1) > on_ring(1 / 4).mean(axis=-1) * 2 / 3
    contrasts = filled * inside / (np.quantile(on_ring(3 / 2), 3 / 4, axis=-1).clip(0) + 2 * noise)
    found: list[np.ndarray] = []
    x, y = np.meshgrid(*cells.pixel_axes, indexing="ij", sparse=True)
    for contrast, places in zip(contrasts, centres * spacing):
        size, shift = np.unravel_index(contrast.argmax(), contrast.shape)
        if contrast[size, shift] > STANDS_OUT:
            own = np.hypot(x - places[size, shift, 0], y - places[size, shift, 1]) < max(
                RADII[size] * 3 / 4, spacing.max()
            )
            if (own & deep).any() and not any((own & other).any() for other in found):
                found.append(own & deep)
    return found
