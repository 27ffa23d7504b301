"""The images and the fitted light on the image's own pixels. Lengths are in cm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.common.noise import MAD_TO_SD, roughness
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.unknown_light.fluence import shading_factor, streaming_factor
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.scene import first_layer_profile
from qpat_gpu.tissue.unknown_light.wavelengths import Lighting


def _noise_in_colour(images: np.ndarray, mask: np.ndarray) -> float:
    """The relative noise, from the first image over the mean of all. In one image the tissue's texture passes for
    noise, but here it cancels. Else `denoise` would blur an organ that differs only in its colour."""
    grey = images.mean(axis=0)
    colour = images[0] / np.where(mask & (grey > 0), grey, np.nan)
    rough, level = roughness(colour)
    own_share = (1 - 1 / len(images)) ** 0.5  # the mean holds some of this image's noise too
    return float(MAD_TO_SD * np.median(rough / (level + TINY)) / own_share) if len(rough) else np.inf


class Pixels:
    def __init__(self, problem: Problem, model: ScanModel, lighting: Lighting) -> None:
        scan, cells, images = model.scan, model.scan.cells, model.scan.images
        self.xp = xp = problem.backend.xp
        self.problem, self.settings, self.scan, self.beliefs = problem, problem.settings, scan, model.beliefs
        self.cells, self.lattice = cells, cells.pixels
        self.point_spread = 0.0
        """The SD of the scanner's Gaussian blur, in pixels."""
        self.unlogged_jitter = 0.0
        """The SD of each pulse's energy about that of the frame whose light is used."""
        self.priors: list[Callable[[Array, Pixels], Array]] = []
        """Each term's `on_pixels`."""

        # (pixels,)
        self.tissue = problem.model.tissue
        self.depth = xp.asarray(cells.pixel_depth.reshape(-1))
        labels = problem.measurement.labels
        self.labels = None if labels is None else xp.asarray(labels.reshape(-1))

        # (wavelengths, lights, pixels), or 1 in place of the pixels
        shape = (len(problem.channels), problem.lights, -1)
        self.images = xp.asarray(np.nan_to_num(images)).reshape(shape)
        self.valid = xp.asarray(np.isfinite(images)).reshape(shape) & self.tissue
        self.noise = xp.asarray(cells.pixels_per_cell**0.5 * scan.white_noise).reshape(shape)
        self.relative_noise = xp.stack([channel.relative_noise for channel in problem.channels])
        if len(problem.channels) > 1 and problem.settings.relative_noise is None:
            texture = xp.maximum(self.relative_noise - _noise_in_colour(images, cells.mask), 0)
            self.relative_noise -= scan.losses.bulk_heard * texture  # in a high band, that is speckle
        self.background = cells.on_pixels(lighting.background).reshape(shape)
        self.scatter = {
            name: cells.on_pixels(xp.asarray(artefact.scatter)).reshape(shape)
            for name, artefact in model.artefacts.items()
            if artefact.scatter.any()
        }
        self.clutter = xp.sqrt(sum(part**2 for part in self.scatter.values()) + 0 * self.images)
        first_layer_loss = lighting.first_layer_loss[:, None] * first_layer_profile(self.depth, lighting.scattering)
        self.gain = xp.exp(cells.on_pixels(lighting.log_gain)).reshape(shape)
        self.light = self.gain * xp.exp(cells.on_pixels(lighting.log_fluence) - first_layer_loss).reshape(shape)

        # (wavelengths, 1)
        self.bulk = lighting.bulk.reshape(shape).mean(axis=1)
        self.scattering = lighting.scattering.reshape(shape).mean(axis=1)

        lost_share = 1 - scan.losses.bulk_heard
        self.lost_bulk = lost_share and lost_share * self.bulk[:, None] * self.light
        """The energy that the bulk absorbs, as far as the scanner does not hear it."""
        self.precision = (self.valid * (self.light / self.noise) ** 2).sum(axis=1) + TINY
        """(wavelengths, pixels): the inverse variance of image / light under the white noise, over all lights."""

    def scattering_at(self, absorption: Array) -> Array:
        """The reduced scattering of tissue with this absorption (wavelengths, pixels)."""
        exponent = self.beliefs.scattering_exponent
        return self.scattering * (absorption / self.bulk) ** exponent if exponent else self.scattering

    def streaming_at(self, absorption: Array) -> Array:
        scattering = self.scattering_at(absorption)
        return streaming_factor(absorption, scattering) * shading_factor(absorption, scattering, self.cells)
