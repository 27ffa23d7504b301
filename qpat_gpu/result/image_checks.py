"""Signs that an image is not absorbed energy, which no fit can mend."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.measurement import Measurement
from qpat_gpu.tissue.model.noise import negative_level, roughness

MOST_NEGATIVE = 0.03  # of the peak
FEWEST_NODES = 200
LOG_NOISE = 2.0  # the dark's noise over the bright's
SPECKLE = 0.1  # the median roughness over the level


def _swings_negative(image: np.ndarray) -> bool:
    """Also outside the tissue, where a band-limited image has its side lobes. Smoothing discounts plain noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(np.nan_to_num(image, posinf=0, neginf=0), 5)
    return bool(negative_level(smooth) > MOST_NEGATIVE * np.quantile(smooth, 0.99))


def _is_logarithmic(image: np.ndarray, mask: np.ndarray) -> bool:
    """A scanner's noise is no larger in the dark, until a logarithm makes it so. That also takes the bright tail."""
    rough, level = roughness(np.where(mask & (image > np.nanmin(image)), image, np.nan))
    if len(level) < FEWEST_NODES:
        return False
    dark, bright, brightest = np.quantile(level, [0.25, 0.75, 0.999])
    in_dark, in_light = np.median(rough[level <= dark]), np.median(rough[level >= bright])
    return bool(in_dark > max(LOG_NOISE * in_light, 1e-3 * bright) and brightest < 2 * bright)


def _is_envelope(image: np.ndarray, mask: np.ndarray) -> bool:
    """An envelope is a magnitude: its dark parts are all noise, yet none is zero or negative. And it is bright only
    at edges, so most of the tissue is dark."""
    rough, level = roughness(image)
    if len(level) < FEWEST_NODES or (image <= 0).any():
        return False
    dark = level <= np.quantile(level, 0.25)
    return bool(np.median(rough[dark] / level[dark]) > SPECKLE and np.nanmedian(image[mask]) < 0.1 * np.nanmax(image))


def image_warnings(measurement: Measurement) -> Iterator[str]:
    yield from measurement._provenance.warnings
    images, mask = measurement.images.reshape(-1, *measurement.grid), measurement.geometry.mask
    if measurement.image_method == "backprojection":
        yield (
            "The image is a backprojection, which has lost its slow fading: these maps are not quantitative. "
            "Reconstruct from the signals."
        )
    if any(map(_swings_negative, images)):
        yield (
            "The image has large negative values, which absorbed light cannot give. A band-limited reconstruction such "
            "as delay-and-sum loses the slow fading that this method measures: use a model-based image."
        )
    if measurement.image_method is None and _is_logarithmic(images[0], mask):
        yield (
            "The image looks log-compressed, as in dB: its dark parts are far noisier than its bright ones. If so, "
            "these maps are wrong. Give the linear image, which is 10^(dB / 20)."
        )
    elif measurement.image_method is None and _is_envelope(images[0], mask):
        yield (
            "The image looks like the envelope of a band-limited one: edges are bright, and what lies between them is "
            "dark. If so, these maps are wrong. Reconstruct from the signals, or give a model-based image."
        )
