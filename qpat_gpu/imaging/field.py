"""Where to look: the region that an array hears well, and within it a grid that holds the sample."""

from __future__ import annotations

import numpy as np

from qpat_gpu.acoustics.arrays import facing_axis, fitted_sphere, surrounds
from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.backend import Array, array_module
from qpat_gpu.imaging.fit import WEAKEST_RESPONSE
from qpat_gpu.imaging.recording import Recording

FIELD_SHARE = 0.5  # of a curved array's radius, round its centre
BRIGHT = 0.15  # of the peak, in a coarse image
MARGIN = 0.08  # of the sample's size
RIM = 0.04  # of the grid's size
MOST_NODES_A_SIDE = {2: 300, 3: 96}  # of a grid that is chosen here
MOST_WORKING_NODES = 450_000
Box = tuple[np.ndarray, np.ndarray]


def useful_band(recording: Recording) -> float:
    """In Hz. Scanners sample at about five times their band's upper end."""
    frequencies = np.linspace(0, recording.signals.sampling_rate / 5, 100)
    response = np.abs(recording.response(frequencies))
    return float(frequencies[response >= WEAKEST_RESPONSE * response.max()][-1])


def heard_field(recording: Recording, speed: float) -> Box:
    signals, detectors = recording.signals, recording.detectors
    if signals.field_of_view is not None and np.ptp(signals.field_of_view, axis=1).all():
        return signals.field_of_view[:, 0] * signals.metres, signals.field_of_view[:, 1] * signals.metres
    axis = facing_axis(detectors)
    if axis is None:
        centre, radius = fitted_sphere(detectors)
        return centre - FIELD_SHARE * radius, centre + FIELD_SHARE * radius
    low, high = detectors.min(axis=0), detectors.max(axis=0)
    reach = speed * ((signals.delay or 0) + recording.samples.shape[-1] / signals.sampling_rate)
    high[axis] += min(reach, (high - low).max())
    return low, high


def sample_box(image: np.ndarray, grid: Grid, detectors: np.ndarray) -> Box | None:
    """Round what is bright in a coarse image. None under a handheld probe, whose tissue goes on into the dark."""
    from scipy import ndimage

    if not surrounds(detectors):
        return None
    # What lies beyond the field piles up on its rim.
    smooth = np.pad(ndimage.uniform_filter(image.reshape(grid.shape)[(slice(2, -2),) * len(grid.shape)], 3), 2)
    pieces = ndimage.label(smooth >= BRIGHT * np.quantile(smooth, 0.995))[0].reshape(-1)
    energies = np.bincount(pieces, smooth.reshape(-1) ** 2) * (np.arange(pieces.max() + 1) > 0)
    points = grid.positions(np.flatnonzero((energies >= 0.02 * energies.max())[pieces]))
    margin = MARGIN * np.ptp(points, axis=0).max() + grid.spacing
    return np.maximum(points.min(axis=0) - margin, grid.origin), np.minimum(points.max(axis=0) + margin, grid.end)


def chosen_grid(recording: Recording, box: Box, speed: float) -> Grid:
    """The nodes that were asked for, with whatever is not stated chosen to cover `box`."""
    signals, (low, high) = recording.signals, box
    if signals.origin is not None:
        low = np.array(signals.origin) * signals.metres
        high = np.where(high > low, high, low + box[1] - box[0])
    if signals.spacing is not None:
        spacing = signals.spacing * signals.metres
    elif signals.grid is not None:
        spacing = np.full(len(low), ((high - low) / (np.array(signals.grid) - 1)).max())
    else:
        finest = max(speed / (2 * useful_band(recording)), (high - low).max() / MOST_NODES_A_SIDE[len(low)])
        step = 10 ** np.floor(np.log10(finest)) / 4
        spacing = np.full(len(low), np.ceil(finest / step) * step)
    shape = signals.grid or Grid.covering(low, high, spacing).shape
    centred = (low + high - (np.array(shape) - 1) * spacing) / 2
    return Grid(shape, spacing, centred if signals.origin is None else low)


def working_grid(recording: Recording, grid: Grid, sample: Box | None, speed: float) -> tuple[Grid, int]:
    """The grid to solve on, and how many times finer than `grid` it is.

    It reaches out to hold the whole sample, since every source is in the signals; and it is finer if they have more
    detail than `grid` can carry.
    """
    if sample is not None:
        slack = MARGIN * (sample[1] - sample[0]).max()
        before, after = (
            np.ceil(np.maximum(gap - slack, 0) / grid.spacing).astype(int)
            for gap in (grid.origin - sample[0], sample[1] - grid.end)
        )
        wider = Grid(tuple((grid.shape + before + after).tolist()), grid.spacing, grid.origin - before * grid.spacing)
        grid = wider if wider.size <= max(4 * grid.size, MOST_WORKING_NODES) else grid
    elif not surrounds(recording.detectors):
        # Under a probe the tissue goes on, and what is heard from beyond the grid piles up on its rim.
        grid = grid.padded(round(RIM * max(grid.shape)))
    too_coarse = speed / (2 * grid.spacing.max()) < 0.7 * useful_band(recording)
    factor = 2 if too_coarse and grid.size * 2 ** len(grid.shape) <= MOST_WORKING_NODES else 1
    return grid.divided(factor), factor


def resampled(images: Array, source: Grid, target: Grid) -> Array:
    """(rows, nodes), interpolated linearly. Midway between two nodes that is their mean."""
    xp = array_module(images)
    images = images.reshape(-1, *source.shape)
    for axis, count in enumerate(target.shape):
        places = (target.origin[axis] - source.origin[axis] + np.arange(count) * target.spacing[axis]) / source.spacing[
            axis
        ]
        layers = np.arange(source.shape[axis])
        weights = np.maximum(1 - np.abs(places.clip(0, layers[-1]) - layers[:, None]), 0)
        images = xp.moveaxis(images, 1, -1) @ xp.asarray(weights.astype(np.float32))
    return xp.ascontiguousarray(images.reshape(len(images), -1))
