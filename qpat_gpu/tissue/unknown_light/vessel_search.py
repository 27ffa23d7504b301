"""Find the large vessels that cross a plane: round spots that are filled, and far brighter than all round them.

A slice is one plane. A volume is searched in planes across each axis, and there a spot must go on as a tube.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.cells import Cells

RADII = priors.smallest_vessel_radius * 2 ** (np.arange(7) / 4)
CORE, RIM, OUTSIDE = 1 / 4, 3 / 4, 3 / 2  # the circles on which a candidate is sampled, over its radius
PLANE_STEP, TUBE_REACH = 0.25, 0.15  # cm between the planes; and to either side of one, that a tube must reach
MOST_CANDIDATES, SPOKES = 60, 16
SHARPNESS, LEAST_PROBABILITY = 12, 0.05  # of the soft step in contrast, and where it is cut off


class Spot(NamedTuple):
    inside: np.ndarray  # a mask of the pixels
    probability: float  # that it is a vessel, by its contrast


def _candidate_peaks(image: np.ndarray, searched: np.ndarray, spacing: np.ndarray, noise: float) -> np.ndarray:
    """(candidates, axes): the local maxima that stand out most from their surroundings, in pixels."""
    from scipy import ndimage

    spots = ndimage.gaussian_filter(image * searched, RIM * priors.smallest_vessel_radius / spacing)
    surroundings = ndimage.gaussian_filter(image * searched, 3 * priors.smallest_vessel_radius / spacing)
    peaks = np.argwhere(
        (spots == ndimage.maximum_filter(spots, 3)) & searched & (spots > priors.vessel_to_noise * noise)
    )
    contrast = (spots / (abs(surroundings) + noise))[tuple(peaks.T)]
    return peaks[np.argsort(-contrast)[:MOST_CANDIDATES]]


def _round_spots(image: np.ndarray, searched: np.ndarray, spacing: np.ndarray, noise: float) -> list[Spot]:
    """The inside of each in one plane, as a mask of its pixels."""
    from scipy import ndimage

    angles = 2 * np.pi * np.arange(SPOKES) / SPOKES
    unit_circle = np.stack([np.cos(angles), np.sin(angles)], axis=1) / spacing
    # Light shifts a vessel's brightest point toward the skin, so its centre is looked for near each peak.
    shifts = np.vstack([[0, 0], unit_circle[::2] / 4, unit_circle[1::2] / 2])
    centres = _candidate_peaks(image, searched, spacing, noise)[:, None, None] + RADII[:, None, None] * shifts

    def on_circle(share_of_radius: float) -> np.ndarray:
        """(candidates, radii, shifts, spokes)"""
        points = centres[..., None, :] + share_of_radius * RADII[:, None, None, None] * unit_circle
        return ndimage.map_coordinates(image, np.moveaxis(points, -1, 0), order=1, mode="nearest")

    core, rim = on_circle(CORE).mean(axis=-1), on_circle(RIM)
    is_filled = rim.mean(axis=-1) > priors.vessel_rim_over_core * core
    dim_inside = np.minimum(np.quantile(rim, 1 / 4, axis=-1), core)
    bright_outside = np.quantile(on_circle(OUTSIDE), 3 / 4, axis=-1).clip(0)
    contrasts = is_filled * dim_inside / (bright_outside + 2 * noise)

    vessels: list[Spot] = []
    x, y = spacing[0] * np.arange(image.shape[0])[:, None], spacing[1] * np.arange(image.shape[1])
    for contrast, places in zip(contrasts, centres * spacing):
        radius, shift = np.unravel_index(contrast.argmax(), contrast.shape)
        probability = soft_step(max(contrast[radius, shift], 0.0), priors.vessel_contrast, SHARPNESS)
        if probability > LEAST_PROBABILITY:
            centre = places[radius, shift]
            inside = (x - centre[0]) ** 2 + (y - centre[1]) ** 2 < max(RIM * RADII[radius], spacing.max()) ** 2
            is_new = not any((inside & other.inside).any() for other in vessels)
            if is_new and (inside & searched).any():
                vessels.append(Spot(inside & searched, probability))
    return vessels


def _planes(shape: tuple[int, ...], spacing: np.ndarray) -> Iterator[tuple[Any, int | None]]:
    """Each plane's index into the grid, and the axis that it lies across. A slice has none."""
    if len(shape) == 2:
        yield ..., None
        return
    for axis, (count, step) in enumerate(zip(shape, spacing)):
        reach = round(TUBE_REACH / step)
        for layer in range(reach, count - reach, round(PLANE_STEP / step)):
            yield (*[slice(None)] * axis, layer), axis


def _goes_on(image: np.ndarray, inside: np.ndarray, axis: int, reach: int) -> bool:
    own = image[inside].mean()
    return all(image[np.roll(inside, shift, axis)].mean() > priors.vessel_tube_share * own for shift in (-reach, reach))


def find_vessels(cells: Cells, image: np.ndarray, noise: float) -> list[Spot]:
    """Each cross-section."""
    spacing = np.array(cells.pixels.spacing)
    searched = cells.pixel_depth > priors.skin_depth + priors.smallest_vessel_radius
    if spacing.max() > priors.smallest_vessel_radius:
        return []
    vessels = []
    for plane, axis in _planes(image.shape, spacing):
        if not searched[plane].any():
            continue
        for spot in _round_spots(
            image[plane], searched[plane], np.delete(spacing, [] if axis is None else axis), noise
        ):
            inside = np.zeros(image.shape, bool)
            inside[plane] = spot.inside
            if axis is None or _goes_on(image, inside, axis, round(TUBE_REACH / spacing[axis])):
                vessels.append(spot._replace(inside=inside))
    return vessels
