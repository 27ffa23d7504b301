"""The images on the cells, with their noise and their haze. Prepared once, on the host."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.measurement import Fidelity, Measurement
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.beliefs import EDGE, LEAST_TEXTURE, MOST_TEXTURE, TEXTURE_LENGTH, UNSEEN_TISSUE
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.haze import Haze, haze_in_water, haze_of_scanner, no_haze
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA, estimate_noise

CLEAR = 4.0  # times the noise
LIGHT_GONE = 1.0  # cm
NEAR_ZERO = 0.1  # the share of the darker cells that noise, and never tissue, brings close to zero
DARKEST = 5e-4  # of the bright tissue: no image is cleaner than this


class Observed(NamedTuple):
    """Images are rows, with the lights counting fastest."""

    values: np.ndarray  # (images, cells)
    present: np.ndarray
    clipped: np.ndarray  # only known to be at most zero
    white: np.ndarray  # (images,): the deviation in one cell
    noise: np.ndarray  # (images, cells): of the misfit
    clutter: np.ndarray  # likewise, of the error that the images share
    haze: Haze
    seen: np.ndarray  # (cells,): where the images are clear
    variances: np.ndarray  # (2, cells): that noise and clutter give their logarithm, in brightness and in colour
    doubt: float  # of their slow part, as a share
    hears_bulk: bool
    all_round: bool

    def rows(self, chosen: np.ndarray) -> Observed:
        level, shared, own, noise, out_of_reach = self.haze
        haze = Haze(level[chosen], shared[:, chosen], own[:, chosen], noise[chosen], out_of_reach)
        return self._replace(haze=haze, **{name: getattr(self, name)[chosen] for name in self._fields[:6]})


def absorbed_energy(measurement: Measurement) -> np.ndarray:
    """Per unit of pulse energy, as (images, *grid), with NaN for what is missing."""
    mask, images = measurement.geometry.mask, measurement.images.astype(float)
    grueneisen = np.broadcast_to(measurement.grueneisen, mask.shape)
    images /= np.where(mask, grueneisen, np.median(grueneisen[mask]))
    if measurement.pulse_energy is not None:
        images /= measurement.pulse_energy.reshape(-1, *[1] * (images.ndim - 1))
    images = np.where(np.isfinite(images), images, np.nan).reshape(-1, *mask.shape)
    # Water that only repeats the image's border was padded on, and shows nothing.
    for axis, step in product(range(mask.ndim), (1, -1)):
        layers, tissue = np.moveaxis(images, axis + 1, 0)[::step], np.moveaxis(mask, axis, 0)[::step]
        for layer, following, inside in zip(layers, layers[1:], tissue):
            if inside.any() or not (np.nan_to_num(layer).any() and np.array_equal(layer, following, equal_nan=True)):
                break
            layer[:] = np.nan
    return images


def _streaks(cells: Cells, values: np.ndarray, inner: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Streaks and smooth noise hide from differences.
    They show in the darker tissue, as far as they reach zero there."""
    from scipy import ndimage

    smooth = cells.smoothed(values, inner, TEXTURE_LENGTH)[:, inner]
    mean = cells.lattice.unflatten(values.mean(axis=0))
    # A median keeps the edges of what is really there.
    typical = ndimage.median_filter(mean, 5 if mean.ndim == 2 else 3).reshape(-1)[inner]
    spread = MAD_TO_SIGMA * np.median(abs(mean.reshape(-1)[inner] - typical)[typical <= np.median(typical)])
    darker = smooth.mean(axis=0) <= np.median(smooth.mean(axis=0))
    ripple = 1.5 * spread * (abs(smooth[:, darker]).mean(axis=1) + TINY) / (abs(smooth[:, darker]).mean() + TINY)
    near_zero = (values[:, inner] < smooth / 4)[:, darker].mean()
    return 2 * np.sqrt(np.maximum(ripple**2 - white**2 / len(white), 0)) * min(near_zero / NEAR_ZERO, 1)


def _standing_out(cells: Cells, image: np.ndarray) -> np.ndarray:
    """The skin, and what is clear of its neighbours' side lobes."""
    from scipy import ndimage

    reach = 2 * np.ceil(3 * TEXTURE_LENGTH / np.array(cells.lattice.spacing)).astype(int) + 1
    peaks = ndimage.maximum_filter(cells.lattice.unflatten(image * cells.inner), reach).reshape(-1)
    return ~cells.inner | (image > peaks / 3)


def _far_below(cells: Cells, around: np.ndarray) -> np.ndarray:
    """Under a probe, the most that lies far below each cell. Little light gets there, so it is the probe's streaks."""
    from scipy import ndimage

    lattice = cells.lattice
    slopes = np.array([slope.mean() for slope in np.gradient(lattice.unflatten(cells.depth), *lattice.spacing)])
    axis = int(abs(slopes).argmax())
    upward = np.flip if slopes[axis] > 0 else lambda values, _: values
    deepest_first = upward(lattice.unflatten(around * (cells.in_image > 0.5)), axis + 1)
    shift = np.eye(lattice.ndim + 1)[axis + 1] * round(LIGHT_GONE / lattice.spacing[axis])
    moved = ndimage.shift(np.maximum.accumulate(deepest_first, axis + 1), shift, order=0, mode="nearest")
    return upward(np.maximum(moved, deepest_first * (moved == 0)), axis + 1).reshape(around.shape) * cells.inner


def on_cells(cells: Cells, images: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The images' values, where they have some, and the share of each cell that those come from."""
    missing = cells.means(1.0 * (np.isnan(images) & cells.mask))
    present, filled = cells.tissue & (missing < 0.5) & (cells.in_image > 0.5), np.maximum(cells.in_image - missing, 0.5)
    return cells.gathered(np.nan_to_num(images)) / filled * present, present, filled


def in_colour_of_depth(cells: Cells, observed: Observed) -> Observed:
    """A view from one side has slow noise, which would tint the light below it. So tissue that is too dim to have a
    colour of its own takes that of all such tissue at its depth."""
    from scipy import ndimage

    if observed.all_round or not observed.hears_bulk:
        return observed
    own = observed.values - observed.haze.level
    brightness = np.maximum(own.mean(axis=0), 0)
    dim = cells.inner * observed.seen / (1 + (brightness * MOST_TEXTURE[1] / observed.white.mean()) ** 4)
    layers = np.rint(cells.depth.clip(0) / min(cells.lattice.spacing)).astype(int)
    sums = ndimage.gaussian_filter1d([np.bincount(layers, dim * row) for row in own], 1).clip(TINY)
    return observed._replace(values=observed.values + dim * (brightness * (sums / sums.mean(axis=0))[:, layers] - own))


def observe(cells: Cells, images: np.ndarray, fidelity: Fidelity | None, stated_noise: float | None) -> Observed:
    """`stated_noise` is that of one pixel."""
    (values, present, filled), known = on_cells(cells, images), np.nan_to_num(images)
    inner = cells.inner & present.all(axis=0)
    inner = inner if inner.any() else cells.tissue
    hears_bulk, doubt = fidelity is None or fidelity.hears_bulk, fidelity.doubt if fidelity else 0.0
    if fidelity is None:
        haze = haze_in_water(cells, images, values, True)
    else:
        haze = haze_of_scanner(cells, images, values) if hears_bulk and fidelity.all_round else no_haze(values)
    # What was gathered from outside holds the haze there too.
    haze = haze._replace(level=haze.level * cells.gathered(1.0 * ((known != 0) | bool(fidelity))) / filled)
    white = np.array([estimate_noise(cells.lattice.unflatten(np.where(inner, row, np.nan)))[1] for row in values])
    if stated_noise is not None:
        white[:] = stated_noise / cells.pixels_each**0.5
    white = np.maximum(np.maximum(white, haze.noise), DARKEST * np.quantile(abs(values[:, inner]), 0.95, axis=1)) + TINY
    streaks = _streaks(cells, values - haze.level, inner, white)
    if fidelity and hears_bulk:
        # An image that was formed here is nowhere negative, so its noise does not average to zero.
        pedestal = np.hypot(streaks / 2, white)[:, None] + 0 * values
        haze = haze._replace(
            level=haze.level if len(haze.shared) else pedestal, shared=np.r_[haze.shared, [pedestal / 2]]
        )
    level = np.maximum(values - haze.level, 0)
    around = cells.smoothed(level, inner, TEXTURE_LENGTH)
    clutter = np.hypot(streaks[:, None], doubt / 2 * around)
    if fidelity and hears_bulk and not fidelity.all_round:
        clutter = np.hypot(clutter, _far_below(cells, around))
    clarity = level / np.hypot(CLEAR * white[:, None], clutter * (1 / 2 + cells.cut))
    nearby = cells.smoothed(clarity, cells.tissue, min(cells.lattice.spacing))
    seen = present.all(axis=0) & (np.minimum(2 * clarity, np.maximum(nearby, clarity / 2)).mean(axis=0) > 1)
    if not hears_bulk:
        seen &= _standing_out(cells, level.mean(axis=0))
    present &= seen | (hears_bulk & cells.deep)
    clipped = present & ~seen & (cells.means(1.0 * (images == 0)) > 3 / 4) & (known.min() == 0)
    # White noise averages away over the dark cells that share a texture.
    values = np.where(seen, values, cells.smoothed(values, present & ~seen, TEXTURE_LENGTH / 3))
    dark = np.sqrt(cells.samples * (2 * white[:, None]) ** 2 + clutter**2 + (UNSEEN_TISSUE * around) ** 2)
    noise = np.where(seen, np.hypot(white[:, None], LEAST_TEXTURE[0] * level), dark)
    own, shared = (((part / (level + white[:, None])) ** 2).mean(axis=0) for part in (white[:, None], clutter))
    variances = np.where(
        seen,
        [own / len(values) + shared, own + shared * (EDGE[1] / EDGE[0]) ** 2],
        np.square([[UNSEEN_TISSUE], [MOST_TEXTURE[1]]]),
    )
    heard = doubt, hears_bulk, fidelity is None or fidelity.all_round
    return in_colour_of_depth(
        cells, Observed(values, present, clipped, white, noise, clutter, haze, seen, variances, *heard)
    )
