"""A hot pixel is far brighter than all its neighbours, in one image only. No absorber looks like that."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs.measurement import Measurement, with_messages

# A pixel's contrast is its value over its brightest neighbour's. Both limits are chosen.
OVER_OTHER_IMAGES = 10.0  # no chromophore's contrast changes so much from the usual one of the other images
ALONE = 200.0  # beyond the contrast of blood in the palest tissue
BRIGHT_QUANTILE = 0.99


def _hot_pixels(images: np.ndarray) -> np.ndarray:
    """Of (images, *grid). Only a pixel that outshines the bright tissue can do harm, so the rest are not looked at."""
    hot, sizes = np.zeros(images.shape, bool), np.nan_to_num(abs(images), posinf=0)
    for number, image in enumerate(sizes):
        bright = np.quantile(image, BRIGHT_QUANTILE)
        for node in np.argwhere(image > OVER_OTHER_IMAGES * bright) if bright else ():
            around = sizes[(slice(None), *(slice(max(index - 1, 0), index + 2) for index in node))]
            own = sizes[(slice(None), *node)]
            neighbour = np.sort(around.reshape(len(sizes), -1), axis=1)[:, -2]
            contrasts = own / np.maximum(neighbour, 1e-3 * bright)
            others = np.delete(contrasts, number)
            limit = OVER_OTHER_IMAGES * max(float(np.median(others)), 1) if len(others) else ALONE
            hot[(number, *node)] = contrasts[number] > limit
    return hot


def without_hot_pixels(measurement: Measurement) -> Measurement:
    """They become missing pixels, with a note."""
    hot = _hot_pixels(measurement.images.reshape(-1, *measurement.grid))
    if not hot.any():
        return measurement
    pressure = np.where(hot.reshape(measurement.pressure.shape), np.nan, measurement.pressure)
    return with_messages(measurement, (f"{hot.sum()} hot pixel(s) were left out.",), pressure=pressure)
