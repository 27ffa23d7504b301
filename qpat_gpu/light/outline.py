"""Find the tissue in an image that has water round it."""

from __future__ import annotations

import numpy as np

from qpat_gpu.errors import InputError

# Water absorbs so little that tissue is brighter than the water beside it by more than this, even far from the light.
SURFACE_CONTRAST = 3.0


def _otsu(values: np.ndarray) -> float:
    ordered = np.sort(values.reshape(-1))
    below = np.arange(1, len(ordered))
    excess = np.cumsum(ordered - ordered.mean())[:-1]
    return float(ordered[np.argmax(excess**2 / (below * below[::-1]))])


def find_tissue(images: np.ndarray) -> np.ndarray:
    """The mask of everything enclosed by the bright surface in `images`, of shape (count, *grid).

    Deep tissue can be darker than water, so brightness alone does not decide: the outline is filled.
    """
    from scipy import ndimage

    images = np.nan_to_num(images.astype(float), posinf=0, neginf=0)
    image = np.maximum(sum(one / (np.abs(one).max() or 1) for one in images), 0)
    smooth = ndimage.median_filter(image, 3)
    level = np.log(np.maximum(smooth, 1e-3 * smooth.max() + 1e-300))
    mask = ndimage.binary_opening(level > _otsu(level))
    mask = ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(mask, 2, mode="edge")))[(slice(2, -2),) * mask.ndim]
    # The median rounds the outline off; the unsmoothed image settles the nodes next to it.
    rim = ndimage.binary_dilation(mask) & ~ndimage.binary_erosion(mask, border_value=1)
    inside = ndimage.maximum_filter(np.where(mask, smooth, 0), 3)
    mask = ndimage.binary_fill_holes(np.where(rim, image > inside / 2, mask))
    labels, _ = ndimage.label(mask)
    sizes = np.bincount(labels[mask], minlength=1)
    mask &= sizes[labels] >= 0.02 * sizes.max()
    within, beyond = mask & ~ndimage.binary_erosion(mask, iterations=3), ~mask
    if not (within.any() and beyond.any() and np.median(image[within]) > SURFACE_CONTRAST * np.median(image[beyond])):
        raise InputError("No tissue outline stands out in the image. Give one with --mask FILE, or leave --mask out.")
    return mask
