"""The water round the sample absorbs next to nothing. So whatever the image shows there, the scanner has put in."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.noise import MAD_TO_SD
from qpat_gpu.tissue.common.smooth_modes import SmoothField, smooth_field
from qpat_gpu.tissue.unknown_light.cells import SPILL_PIXELS, Cells, along_axes, overlaps

FIELD_MODES = 40
BLOCKS_A_SIDE = {2: 60, 3: 16}


class Water(NamedTuple):
    """The mean of the images, on blocks that reach one length of the haze beyond the tissue."""

    axes: list[np.ndarray]  # of all blocks
    is_water: np.ndarray  # (all blocks,)
    values: np.ndarray  # (the water's blocks,)
    field: SmoothField  # over the water and the cells, with an SD of 1
    modes: np.ndarray  # (the field's modes, the water's blocks)

    # The values are a level, a smooth field and noise.
    level: float
    field_sd: float
    noise: float
    cell_noise: np.ndarray  # (images,): the SD that each image's own noise there would have in one cell

    @property
    def brightness(self) -> float:
        return float(np.hypot(self.level, self.field_sd))


def water_in(images: np.ndarray, cells: Cells) -> Water | None:
    """None if there is too little of it, or if the image was cropped to its mask."""
    axes = []
    for pixels, centres in zip(cells.pixel_axes, cells.axes):
        size = max(cells.width / BLOCKS_A_SIDE[cells.lattice.ndim], pixels[1])
        each_way = int(np.ptp(centres) * (0.5 + priors.haze_length) / size) + 1
        axes.append(centres.mean() + size * np.arange(-each_way, each_way + 1))
    far_outside = cells.pixel_depth < -SPILL_PIXELS * max(cells.pixels.spacing)
    to_blocks = list(map(overlaps, cells.pixel_axes, axes))
    is_water = along_axes(1.0 * (far_outside & np.isfinite(images).all(axis=0))[None], to_blocks)[0] > 1 - 1e-6
    each = along_axes(np.nan_to_num(images), to_blocks)[:, is_water]
    values = each.mean(axis=0)
    if len(values) < FIELD_MODES or not values.any():
        return None

    positions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))[is_water]
    field = smooth_field(np.vstack([positions, cells.positions]), {priors.haze_length * cells.width: 1.0}, FIELD_MODES)
    modes = field.modes_at(positions)
    each_smooth = np.linalg.lstsq(modes.T, each.T, rcond=1e-3)[0].T @ modes
    smooth = each_smooth.mean(axis=0)
    noise = max(MAD_TO_SD * np.median(abs(values - smooth)), 1e-6 * np.nanmax(abs(images)))
    fitted_noise_variance = 2 * noise**2 * len(modes) / len(values)
    field_sd = np.sqrt(max(smooth.var() - fitted_noise_variance, 0))
    block_over_cell = np.prod([axis[1] - axis[0] for axis in axes]) / np.prod(cells.lattice.spacing)
    cell_noise = MAD_TO_SD * np.median(abs(each - each_smooth), axis=1) * min(block_over_cell, 1) ** 0.5
    return Water(
        axes, is_water, values, field, modes, float(np.median(values)), float(field_sd), float(noise), cell_noise
    )
