"""How far images have shifted.
Contrast changes with wavelength and time, so only the steepness of edges is compared."""

from __future__ import annotations

import numpy as np

ALIKE = 0.75  # the correlation of two images' edges, below which they do not show the same thing
SUBDIVISIONS = 20  # of a pixel
# In pixels. Wavelengths differ a little in where their edges are steepest, and that is no motion.
SMALLEST_SHIFT, SMALLEST_BETWEEN_WAVELENGTHS = 0.1, 0.35


def edges_of(images: np.ndarray) -> np.ndarray:
    """(wavelengths, lights, *grid) as the spectra of their edges, one per wavelength."""
    from scipy import fft, ndimage

    roots = np.sqrt(np.nan_to_num(images, posinf=0, neginf=0).clip(0).sum(axis=1), dtype=np.float32)
    axes = tuple(range(1, roots.ndim))
    slopes = np.gradient(ndimage.gaussian_filter(roots, (0, *[1.0] * len(axes)), truncate=2.0), axis=axes)
    steepness = np.sqrt(sum(slope**2 for slope in slopes))
    steepness -= steepness.mean(axis=axes, keepdims=True)
    return fft.fftn(steepness, [fft.next_fast_len(n + n // 8) for n in roots.shape[1:]], axes)


def shift_between(reference: np.ndarray, moved: np.ndarray) -> tuple[np.ndarray, float]:
    """What takes one image's edges back onto another's, in pixels; and their correlation then."""
    from skimage.registration import phase_cross_correlation

    shift, error, _ = phase_cross_correlation(
        reference, moved, upsample_factor=SUBDIVISIONS, space="fourier", normalization=None
    )
    return shift, float(np.sqrt(max(1 - error**2, 0)))


def shifted(images: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each wavelength by its own shift. Missing pixels move along, and no value goes below the lowest."""
    from scipy import ndimage

    moved = images.astype(np.result_type(images, np.float32))
    for index in np.ndindex(images.shape[:2]):
        image, shift = moved[index], shifts[index[0]]
        if abs(shift).max() >= SMALLEST_SHIFT:
            missing = ~np.isfinite(image)
            values = ndimage.shift(np.where(missing, 0, image), shift, mode="nearest").clip(np.nanmin(image), None)
            moved[index] = (
                np.where(ndimage.shift(1.0 * missing, shift, order=1) > 0, np.nan, values) if missing.any() else values
            )
    return moved


def between_wavelengths(images: np.ndarray) -> np.ndarray:
    """The shifts that take each wavelength onto the first."""
    edges = edges_of(images)
    shifts = np.array([shift_between(edges[0], one)[0] for one in edges])
    return shifts * (abs(shifts).max(axis=1, keepdims=True) > SMALLEST_BETWEEN_WAVELENGTHS)
