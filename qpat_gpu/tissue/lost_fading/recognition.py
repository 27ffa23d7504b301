"""How likely it is that an image has lost its fading, and in which form it comes.

Each sign counts smoothly between the two values that priors.toml gives it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.validation import CENTIMETRES, TINY
from qpat_gpu.light.outline import field_of_view
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.noise import roughness
from qpat_gpu.tissue.common.soft_step import ramp

SIGNED, ENVELOPE = "signed", "envelope"
SMOOTHING_PIXELS, FEWEST_NODES = 3, 200
NEAR, FAR = (0.04, 0.12), (0.1, 0.25)  # cm from the surface


class LostFading(NamedTuple):
    form: str
    probability: float


def _negative_lobes(image: np.ndarray, mask: np.ndarray) -> float:
    """Without its lowest frequencies, an image has nearly as much below zero as above."""
    from scipy import ndimage

    # Smoothing discounts plain noise, but also the lobes of a high band. Those still stand out in the third power.
    smooth = ndimage.uniform_filter(image, SMOOTHING_PIXELS)[mask]
    negative_share = max(
        -(values.clip(None, 0) ** power).sum() / ((values.clip(0, None) ** power).sum() + TINY)
        for values, power in ((smooth, 1), (image[mask], 3))
    )
    return ramp(negative_share, *priors.negative_share)


def _halo(image: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> tuple[float, float]:
    """Near the surface, and farther out. An envelope is nearly as bright just before a surface as just behind it.
    Absorbed energy ends there."""
    from scipy import ndimage

    depth, height = (ndimage.distance_transform_edt(part, spacing) for part in (mask, ~mask))
    above_floor = image - np.quantile(ndimage.uniform_filter(image, SMOOTHING_PIXELS), 0.01)

    def share(nearest: float, farthest: float) -> float:
        inside, outside = ((distance > nearest) & (distance < farthest) for distance in (depth, height))
        if not (inside.any() and outside.any()):
            return 0.0
        return above_floor[outside].mean() / (above_floor[inside].mean() + TINY)

    return ramp(share(*NEAR), *priors.near_halo), ramp(share(*FAR), *priors.far_halo)


def _speckle(image: np.ndarray, mask: np.ndarray) -> float:
    """An envelope is bright only at edges, and its dark parts are speckle. That is rougher than light, and smoother
    than noise about zero."""
    rough, level = roughness(image)
    if len(level) < FEWEST_NODES:
        return 0.0
    dark = level <= np.quantile(level, 0.25)
    speckle = float(np.median(rough[dark] / (level[dark] + TINY)))
    is_noise = ramp(speckle, *priors.roughness_of_noise)
    has_bulk = ramp(float(np.median(image[mask]) / image.max()), *priors.bright_bulk)
    return ramp(speckle, *priors.speckle) * (1 - max(is_noise, has_bulk))


def _envelope(images: np.ndarray, mask: np.ndarray, spacing: np.ndarray) -> float:
    """An envelope is never negative, and it does not pile up at its lowest value, as an image does that was clipped."""
    image = images.sum(axis=0)
    piled_up = float(np.mean([one == one.min() for one in images]))
    against = max(ramp(piled_up, *priors.piled_up_share), ramp(float(np.mean(image < 0)), *priors.negative_pixels))
    if against == 1:
        return 0.0
    if mask.all():
        return (1 - against) * _speckle(image, mask)
    near, far = _halo(image, mask, spacing)
    return (1 - against) * min(far, max(near, _speckle(image, mask)))


def lost_fading_of(measurement: Measurement, fading: str | None = None) -> LostFading:
    """`fading` is what the user says of that."""
    if fading == "kept" or (measurement.image_method == "model" and fading is None):
        return LostFading(SIGNED, 0.0)
    images = np.nan_to_num(measurement.images, posinf=0, neginf=0).sum(axis=1)
    images, mask = np.array([one / abs(one).max() for one in images]), measurement.geometry.mask
    view = field_of_view(abs(images).sum(axis=0) + TINY * mask)
    images, mask = images[:, *view], mask[view]

    if fading == "lost" or measurement.image_method == "backprojection":
        return LostFading(SIGNED if images.min() <= 0 else ENVELOPE, 1.0)
    spacing = np.multiply(measurement.spacing, CENTIMETRES[measurement.length_unit])
    signed, envelope = _negative_lobes(images.sum(axis=0), mask), _envelope(images, mask, spacing)
    return LostFading(SIGNED, signed) if signed >= envelope else LostFading(ENVELOPE, envelope)
