"""Where to look: the region that an array hears well, and within it a grid that holds the sample."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.band import highest_useful_frequency
from qpat_gpu.imaging.outline import probe_direction
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.stated_scanner import USUAL_SPEED
from qpat_gpu.scanner.arrays import facing_axis, fitted_sphere, surrounds
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

FIELD_SHARE, WIDEST_SHARE = {2: 0.5, 3: 0.2}, {2: 0.8, 3: 0.4}  # of a curved array's radius, round its centre
USUAL_DEPTH, WATER = 0.03, 3e-3  # metres: before a flat array, and before the skin
BRIGHT, STANDS_OUT = 0.3, 5.0  # of the peak, and times the median, in a coarse image
TOO_CLOSE = 4  # nodes from a detector, within which a backprojection shows nothing real
CARRIED_SHARE = 0.7  # of the useful band; a grid that carries less is solved twice as finely
MARGIN = 0.08  # of the sample's size
RIM = 0.04  # of the grid's size
MOST_NODES_A_SIDE = {2: 300, 3: 96}  # of a grid that is chosen here
MOST_WORKING_NODES = 450_000
MOST_NODES = {2: 2000**2, 3: 300**3}  # of one that is asked for
WIDEST_GRID = 4.0  # times the array's size, or the record's length
Box = tuple[np.ndarray, np.ndarray]


def heard_fields(recording: Recording, scanner: Scanner) -> tuple[Box, Box]:
    """Where the array hears well, and where it hears at all. A stated field of view is both."""
    signals, detectors = recording.signals, recording.detectors
    if signals.field_of_view is not None and np.ptp(signals.field_of_view, axis=1).all():
        stated = signals.field_of_view[:, 0] * signals.metres, signals.field_of_view[:, 1] * signals.metres
        return stated, stated
    axis = facing_axis(detectors)
    if axis is None:
        centre, radius = fitted_sphere(detectors)
        usual, widest = (shares[len(centre)] * radius for shares in (FIELD_SHARE, WIDEST_SHARE))
        return (centre - usual, centre + usual), (centre - widest, centre + widest)

    # Before a flat array.
    low, high = detectors.min(axis=0), detectors.max(axis=0)
    ahead, width = np.eye(detectors.shape[1])[axis], (high - low).max()
    recorded_depth = max(scanner.speed * (scanner.delay + recording.samples.shape[-1] / signals.sampling_rate), 1e-3)
    beside = width / 2 * (1 - ahead)
    usual_field = low, high + ahead * min(recorded_depth, USUAL_DEPTH, width)
    return usual_field, (low - beside, high + beside + ahead * recorded_depth)


def joined(first: Box, second: Box) -> Box:
    return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])


def box_round(mask: np.ndarray, grid: Grid) -> Box:
    points = grid.positions(np.flatnonzero(mask))
    margin = MARGIN * np.ptp(points, axis=0).max() + 2 * grid.spacing
    return np.maximum(points.min(axis=0) - margin, grid.origin), np.minimum(points.max(axis=0) + margin, grid.end)


def without_water(field: Box, mask: np.ndarray, grid: Grid, detectors: np.ndarray) -> Box:
    """Under a probe, a little of it is enough to show the skin."""
    axis, direction = probe_direction(detectors, grid) or (0, 0)
    depths, low, high = grid.positions(np.flatnonzero(mask))[:, axis], field[0].copy(), field[1].copy()
    if direction > 0:
        low[axis] = max(low[axis], depths.min() - WATER)
    else:
        high[axis] = min(high[axis], depths.max() + WATER)
    return low, high


def bright_places(envelope: np.ndarray, grid: Grid, detectors: np.ndarray) -> np.ndarray:
    """What stands out in a coarse backprojection, in which noise and clutter grow toward the detectors."""
    from scipy import ndimage, spatial

    distances = spatial.distance.cdist(grid.positions(np.arange(grid.size)), detectors[:: 1 + len(detectors) // 64])
    is_away = (distances.min(axis=1) > TOO_CLOSE * grid.spacing.max()).reshape(grid.shape)
    distances += grid.spacing.max()
    nearness = np.reciprocal(distances, out=distances)
    clutter = np.sqrt(np.einsum("nd,nd->n", nearness, nearness) / nearness.shape[1]).reshape(grid.shape)
    clutter = np.maximum(clutter, np.median(clutter))
    smooth = ndimage.uniform_filter(envelope / clutter, 2) * is_away
    return smooth >= min(max(BRIGHT * smooth.max(), STANDS_OUT * np.median(smooth)), smooth.max())


def refuse_impossible_grid(recording: Recording, grid: Grid) -> None:
    signals, sides = recording.signals, " × ".join(map(str, grid.shape))
    if grid.size > MOST_NODES[len(grid.shape)]:
        raise InputError(
            f"The grid of {sides} pixels is beyond the limit of {MOST_NODES[len(grid.shape)]:,}, and no scanner "
            "resolves so many. Give a smaller --grid or a larger --spacing."
        )
    travelled = USUAL_SPEED * recording.samples.shape[-1] / signals.sampling_rate
    width, size = (grid.end - grid.origin).max(), np.ptp(recording.detectors, axis=0).max()
    if width > (1.5 * size if surrounds(recording.detectors) else WIDEST_GRID * max(size, travelled / 2)):
        unit = signals.length_unit
        raise InputError(
            f"With a spacing of {grid.spacing.max() / signals.metres:g} {unit}, the grid of {sides} pixels is "
            f"{width / signals.metres:.3g} {unit} wide, and the scanner only {size / signals.metres:.3g}. Check "
            "--grid, and give --spacing with its unit, as in 0.1mm."
        )


def chosen_grid(recording: Recording, box: Box, scanner: Scanner) -> Grid:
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
        half_wavelength = scanner.speed / (2 * highest_useful_frequency(recording, scanner))
        affordable = np.prod(high - low) ** (1 / len(low)) / MOST_NODES_A_SIDE[len(low)]
        finest = max(half_wavelength, affordable)
        step = 10 ** np.floor(np.log10(finest)) / 4  # of the round numbers
        spacing = np.full(len(low), np.ceil(finest / step) * step)
    shape = signals.grid or Grid.covering(low, high, spacing).shape
    centred = (low + high - (np.array(shape) - 1) * spacing) / 2
    return Grid(shape, spacing, centred if signals.origin is None else low)


def working_grid(recording: Recording, grid: Grid, sample: Box | None, scanner: Scanner) -> Grid:
    """The grid to solve on.

    It reaches out to hold the whole sample, since every source is in the signals; and it is finer if they have more
    detail than `grid` can carry.
    """
    if sample is not None:
        slack = MARGIN * (sample[1] - sample[0]).max()
        before = np.ceil(np.maximum(grid.origin - sample[0] - slack, 0) / grid.spacing).astype(int)
        after = np.ceil(np.maximum(sample[1] - grid.end - slack, 0) / grid.spacing).astype(int)
        wider = Grid(tuple((grid.shape + before + after).tolist()), grid.spacing, grid.origin - before * grid.spacing)
        grid = wider if wider.size <= max(4 * grid.size, MOST_WORKING_NODES) else grid
    elif not surrounds(recording.detectors):
        # Under a probe the tissue goes on, and what is heard from beyond the grid piles up on its rim.
        grid = grid.padded(round(RIM * max(grid.shape)))
    too_coarse = scanner.speed / (2 * grid.spacing.max()) < CARRIED_SHARE * highest_useful_frequency(recording, scanner)
    factor = 2 if too_coarse and grid.size * 2 ** len(grid.shape) <= MOST_WORKING_NODES else 1
    return grid.divided(factor)


def resampled(images: Array, source: Grid, target: Grid) -> Array:
    """(rows, nodes), interpolated linearly. Midway between two nodes that is their mean."""
    xp = array_module(images)
    images = images.reshape(-1, *source.shape)
    for axis, count in enumerate(target.shape):
        offsets = target.origin[axis] - source.origin[axis] + np.arange(count) * target.spacing[axis]
        places = offsets / source.spacing[axis]  # in the source's nodes
        layers = np.arange(source.shape[axis])
        weights = np.maximum(1 - np.abs(places.clip(0, layers[-1]) - layers[:, None]), 0)
        images = xp.moveaxis(images, 1, -1) @ xp.asarray(weights.astype(np.float32))
    return xp.ascontiguousarray(images.reshape(len(images), -1))
