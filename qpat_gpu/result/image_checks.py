"""Signs that an image is not absorbed energy, which no fit can mend."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.common.noise import negative_level, roughness
from qpat_gpu.tissue.lost_fading.recognition import ENVELOPE, lost_fading_of

MOST_NEGATIVE = 0.03  # of the peak
FEWEST_NODES = 200
NOISE_ALONE, LONE_SPOT = 2.5, 7.0
NOISE_REACH = 4  # nodes, beyond which noise is taken to be independent
UPPER_QUARTILE = 1.63  # of the size of the difference between two standard normal values
LOG_NOISE = 2.0  # the dark's noise over the bright's
SHIFT_REACH = 8  # nodes; any farther, and one vessel may be matched with another
EDGE_BLUR = 0.8  # nodes
BETTER_MATCH = 1.05  # of the shifted edges, over those in place


def _noise_beside_spots(values: np.ndarray) -> float:
    """A standard deviation that a few bright spots do not inflate."""
    along = (np.moveaxis(values, axis, 0) for axis in range(values.ndim))
    differences = np.concatenate([abs(layers[NOISE_REACH:] - layers[:-NOISE_REACH]).ravel() for layers in along])
    return float(np.quantile(differences[differences > 0], 0.75)) / UPPER_QUARTILE if differences.any() else 0.0


def shows_something(image: np.ndarray) -> bool:
    """In noise alone, the means of large blocks vary no more than those of small ones let expect."""
    values = np.nan_to_num(image, nan=float(np.nanmean(image)) if np.isfinite(image).any() else 0.0, posinf=0, neginf=0)

    def spread(count: int) -> float:
        blocks = values
        for axis, side in enumerate(values.shape):
            starts = np.unique(np.linspace(0, side, count, endpoint=False).astype(int))
            blocks = np.moveaxis(
                np.moveaxis(np.add.reduceat(blocks, starts, axis), axis, -1) / np.diff(starts, append=side), -1, axis
            )
        return float(blocks.var() / blocks.size)

    if not values.any():
        return False
    # An even image that stands clear of its noise is tissue too, and so are a few bright spots.
    return bool(
        min(values.shape) < 24
        or abs(values.mean()) > NOISE_ALONE * values.std()
        or spread(6) > NOISE_ALONE * spread(min(values.shape) // 2)
        or values.max() > values.mean() + LONE_SPOT * min(values.std(), _noise_beside_spots(values))
    )


def _swings_negative(image: np.ndarray) -> bool:
    """Also outside the tissue, where a band-limited image has its side lobes. Smoothing discounts plain noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(np.nan_to_num(image, posinf=0, neginf=0), 5)
    below_zero = negative_level(smooth)
    return bool(below_zero and below_zero > MOST_NEGATIVE * np.quantile(smooth, 0.99))


def _is_logarithmic(image: np.ndarray, mask: np.ndarray) -> bool:
    """A scanner's noise is no larger in the dark, until a logarithm makes it so. That also takes the bright tail."""
    rough, level = roughness(np.where(mask & (image > np.nanmin(image)), image, np.nan))
    if len(level) < FEWEST_NODES:
        return False
    dark, bright, brightest = np.quantile(level, [0.25, 0.75, 0.999])
    in_dark, in_light = np.median(rough[level <= dark]), np.median(rough[level >= bright])
    return bool(in_dark > max(LOG_NOISE * in_light, 1e-3 * bright) and brightest < 2 * bright)


def is_clipped(image: np.ndarray, mask: np.ndarray) -> bool:
    """The top is a plateau. A lit surface or a symmetry gives equal peaks too, but in a line or in a single cell."""
    flat = mask & (image == np.nanmax(image))
    for _ in range(image.ndim):
        flat = np.moveaxis(flat[1:] & flat[:-1], 0, -1)
    return bool(flat.sum() > 1)


def _peaks_were_equalised(measurement: Measurement) -> bool:
    """That does harm only where the wavelengths are taken to share a scale."""
    peaks = np.array([np.nanmax(images) for images in measurement.images])
    shared = measurement.calibrated or measurement.pulse_energy is not None
    return bool(shared and len(peaks) > 1 and np.allclose(peaks, peaks[0], rtol=1e-6, atol=0))


def _largest_shift(images: np.ndarray) -> float:
    """In nodes, from the first wavelength's edges to any other's. Contrast may flip, so only steepness counts."""
    from scipy import fft, ndimage

    axes, lags = tuple(range(1, images.ndim)), np.arange(-SHIFT_REACH, SHIFT_REACH + 1)
    padded = [fft.next_fast_len(side + SHIFT_REACH, real=True) for side in images.shape[1:]]
    finite = np.nan_to_num(images, posinf=0).clip(0)
    roots = np.sqrt(finite / (finite.max() + TINY), dtype=np.float32)
    slopes = np.gradient(ndimage.gaussian_filter(roots, EDGE_BLUR, axes=axes), axis=axes)
    steepness = np.sqrt(sum(slope**2 for slope in slopes))
    edges = fft.rfftn(steepness - steepness.mean(axis=axes, keepdims=True), padded, axes)

    largest = 0.0
    for whole_match in fft.irfftn(edges[0].conj() * edges[1:], padded, axes):
        match = whole_match[np.ix_(*[lags] * len(axes))]
        if match.max() > BETTER_MATCH * match[(SHIFT_REACH,) * len(axes)]:
            largest = max(largest, float(np.linalg.norm(lags[list(np.unravel_index(match.argmax(), match.shape))])))
    return largest


def _is_envelope(measurement: Measurement) -> bool:
    form, probability = lost_fading_of(measurement)
    return form == ENVELOPE and probability > 1 / 2


def image_warnings(measurement: Measurement, allowed_for_lost_fading: bool = False) -> Iterator[str]:
    yield from measurement._provenance.warnings
    images, mask = measurement.images.reshape(-1, *measurement.grid), measurement.geometry.mask
    if not allowed_for_lost_fading and measurement.image_method == "backprojection":
        yield (
            "The image is a backprojection, which has lost its slow fading: these maps are not quantitative. "
            "Reconstruct from the signals."
        )
    if not allowed_for_lost_fading and any(map(_swings_negative, images)):
        yield (
            "The image has large negative values, which absorbed light cannot give. A band-limited reconstruction such "
            "as delay-and-sum loses the slow fading that this method measures: use a model-based image."
        )
    if any(is_clipped(image, mask) for image in images):
        yield (
            "The image is clipped: its brightest parts all have one value, so the absorption and saturation there are "
            "wrong. Export it with its full range, or set those pixels to NaN."
        )
    elif _peaks_were_equalised(measurement):
        yield (
            "Every wavelength's image has the same peak, as if each was scaled on its own, which distorts the "
            "saturation. Give them on one scale, or as uncalibrated and without pulse energies."
        )
    if len(measurement.images) > 1 and (shift := _largest_shift(measurement.images[:, 0])):
        yield (
            f"The sample seems to have moved between wavelengths, by about {shift:.0f} node(s). The saturation is then "
            "wrong at edges and in small vessels. Align the images, or take a frame without motion."
        )
    if measurement.image_method is None and _is_logarithmic(images[0], mask):
        yield (
            "The image looks log-compressed, as in dB: its dark parts are far noisier than its bright ones. If so, "
            "these maps are wrong. Give the linear image, which is 10^(dB / 20)."
        )
    elif not allowed_for_lost_fading and _is_envelope(measurement):
        yield (
            "The image looks like the envelope of a band-limited one: edges are bright, and what lies between them is "
            "dark. If so, these maps are wrong. Reconstruct from the signals, or give a model-based image."
        )
