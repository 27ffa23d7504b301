"""Signs that an image is not absorbed energy, which no fit can mend."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from qpat_gpu.measurement import Measurement
from qpat_gpu.tissue.model.noise import negative_level

MOST_NEGATIVE = 0.03  # of the peak


def _swings_negative(image: np.ndarray) -> bool:
    """Also outside the tissue, where a band-limited image has its side lobes. Smoothing discounts plain noise."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(np.nan_to_num(image, posinf=0, neginf=0), 5)
    return bool(negative_level(smooth) > MOST_NEGATIVE * np.quantile(smooth, 0.99))


def image_warnings(measurement: Measurement) -> Iterator[str]:
    yield from measurement._provenance.warnings
    images = measurement.images.reshape(-1, *measurement.grid)
    if measurement.image_method == "backprojection":
        yield "The image is a backprojection, which has lost its slow fading: these maps are not quantitative. Reconstruct from the signals."
    if any(map(_swings_negative, images)):
        yield (
            "The image has large negative values, which absorbed light cannot give. A band-limited reconstruction such "
            "as delay-and-sum loses the slow fading that this method measures: use a model-based image."
        )
