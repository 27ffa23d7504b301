"""What a scanner has lost of an image. The tissue's fit allows for it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation

BULK_LENGTH = 0.15  # cm. An image that lacks all detail coarser than this shows only edges, sheets and vessels.


class ImageLosses(NamedTuple):
    """`form_image` finds these. Lengths are in cm, whatever the measurement's unit, and SD is a standard deviation.

    slice_sd: of the slice in which the slow fading was heard, across the image's plane; 0 if it is thin.
    lost_length: the image lacks what a Gaussian blur of this SD would keep; 0 if it lacks nothing.
    slow_error: the relative error of the rest of its slow part.
    all_round: whether the detectors surround the sample.
    possible_slice_sd: what `slice_sd` may really be, where the slice was only assumed to be thin.
    """

    slice_sd: float = 0.0
    lost_length: float = 0.0
    slow_error: float = 0.0
    all_round: bool = True
    possible_slice_sd: float = 0.0

    @property
    def hears_bulk(self) -> bool:
        return not 0 < self.lost_length < BULK_LENGTH

    @property
    def bulk_heard(self) -> float:
        """`hears_bulk` as a weight, which rises smoothly from 0 at half of BULK_LENGTH to 1 at twice it."""
        if not self.lost_length:
            return 1.0
        way = min(max((math.log2(self.lost_length / BULK_LENGTH) + 1) / 2, 0), 1)
        return way**2 * (3 - 2 * way)


def checked_losses(name: str, value: Any) -> ImageLosses:
    """From the five numbers that a file holds."""
    numbers = validation.positive(name, value, zero_allowed=True).reshape(-1).tolist()
    if len(numbers) != len(ImageLosses._fields):
        raise InputError(f"{name} must be the five values {', '.join(ImageLosses._fields)}; found {len(numbers)}.")
    slice_sd, lost_length, slow_error, all_round, possible_slice_sd = numbers
    return ImageLosses(slice_sd, lost_length, slow_error, bool(all_round), possible_slice_sd)
