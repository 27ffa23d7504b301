"""Streaks and smooth noise. Unlike white noise, they are much the same at every wavelength."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.noise import MAD_TO_SD
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.artefacts.base import Artefact
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs
from qpat_gpu.tissue.unknown_light.cells import Cells


def _ripple(scan: Acquisition, signal: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """(images,): the SD of the streaks, from the darker half of the tissue.

    Streaks hide from the differences between neighbours that measure white noise. They show as a ripple about the
    local median. Texture ripples too, but only streaks bring the image near zero.
    """
    from scipy import ndimage

    judged, grey = scan.judged, scan.cells.lattice.unflatten(signal.mean(axis=0))
    local_median = ndimage.median_filter(grey, 5 if grey.ndim == 2 else 3).reshape(-1)[judged]
    departure = abs(grey.reshape(-1)[judged] - local_median)
    grey_ripple = MAD_TO_SD * np.median(departure[local_median <= np.median(local_median)])

    darker = judged & (smooth.mean(axis=0) <= np.median(smooth.mean(axis=0)[judged]))
    dark_level = abs(smooth[:, darker]).mean(axis=1) + TINY
    ripple = grey_ripple * dark_level / dark_level.mean()
    beyond_noise = priors.ripple_gain * np.sqrt(np.maximum(ripple**2 - scan.white_noise**2 / len(signal), 0))

    near_zero = (signal < smooth / 4)[:, darker].mean()
    return priors.streak_gain * beyond_noise * min(near_zero / priors.near_zero_share, 1)


def brightest_far_below(cells: Cells, smooth: np.ndarray) -> np.ndarray:
    """Under a probe, the most that lies beyond the light's reach below each cell. That is not light, but streaks."""
    from scipy import ndimage

    lattice = cells.lattice
    depth_slopes = [slope.mean() for slope in np.gradient(lattice.unflatten(cells.depth), *lattice.spacing)]
    axis = int(np.abs(depth_slopes).argmax())

    def deepest_first(images: np.ndarray) -> np.ndarray:
        return np.flip(images, axis + 1) if depth_slopes[axis] > 0 else images

    images = deepest_first(lattice.unflatten(smooth * (cells.in_image > 0.5)))
    brightest_below = np.maximum.accumulate(images, axis + 1)
    shift = np.eye(lattice.ndim + 1)[axis + 1] * round(priors.light_gone / lattice.spacing[axis])
    far_below = ndimage.shift(brightest_below, shift, order=0, mode="nearest")
    # The deepest cells have nothing that far below them, and count as streaks themselves.
    far_below = np.where(far_below == 0, images, far_below)
    return deepest_first(far_below).reshape(smooth.shape) * cells.below_skin


def streaks(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact:
    """A ripple everywhere; and under a probe, which hears from one side, the tails that bright things leave."""
    smooth = scan.cells.smoothed(signal, scan.judged, priors.texture_length)
    level = _ripple(scan, signal, smooth)[:, None] * scan.cells.tissue
    if scan.under_probe:
        share = scan.losses.bulk_heard * scan.formed_from_signals
        level = np.hypot(level, share * brightest_far_below(scan.cells, smooth.clip(0)))
    return Artefact.of(level, scatter=1.0)
