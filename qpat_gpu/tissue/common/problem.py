"""A measurement made dimensionless and moved to the device, once.

The longest side becomes 2 and the brightest surface light becomes e, as in the paper. Its weights then suit any file,
and no method depends on the unit of length or on the light's strength.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.blood.water import transmission
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import LightModel
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue.common.noise import Noise, correlated_noise, estimate_noise
from qpat_gpu.tissue.common.stated_bulk import StatedBulk, in_nanometres, stated_bulk

PEAK_LIGHT = math.e
# The image along the surface is smoothed by this many nodes per unit of relative noise, within these limits. Tuned on
# the paper's cases.
SMOOTHING_PER_NOISE, SMOOTHING_LIMITS = 40, (0.1, 3.0)


@dataclass(frozen=True)
class Channel:
    """One wavelength. Arrays are (lights, nodes), and noise levels (lights, 1)."""

    model: LightModel
    edge_width: float
    data: Array  # pressure / Γ over `data_unit`, and zero where not valid
    valid: Array
    relative_noise: Array
    additive_noise: Array
    noise_on_host: tuple[list[float], list[float]]  # relative, and additive in the pressure's unit
    data_unit: float
    light_unit: float  # fluence, in the measurement's unit, per unit of the model's
    nominal_scale: float  # pressure / (Γ μa fluence) in the measurement's units, when the fitted scale is 1
    absorption: float | None  # the bulk's, where these were given
    diffusion: float | None
    scattering: float | None
    scale_known: bool
    light_known: bool
    """If not, the model's surface light is the image at the surface, still to be divided by the absorption there."""
    absorption_bounds: tuple[float, float] | None
    diffusion_bounds: tuple[float, float] | None
    initial_absorption: Array | None
    initial_diffusion: Array | None
    point_spread: float = 0.0
    """The scanner's Gaussian blur: its standard deviation in nodes."""
    noise_width: float = 0.0
    """Likewise of the blur that correlates the noise."""
    light_modes: Array | None = None
    """(modes, surface nodes), by which the data may correct the stated light's logarithm. The first is its gain."""

    @property
    def correlated_nodes(self) -> float:
        """How many nodes make one independent sample of the noise."""
        return self.model.lattice.nodes_averaged(self.noise_width)

    @property
    def light_shape(self) -> tuple[int, int]:
        """(modes, lights): of the weights of `light_modes`."""
        return 0 if self.light_modes is None else len(self.light_modes), self.model.lights

    @property
    def needs_anchor(self) -> bool:
        """Whether only a stated bulk value can fix the common factor of absorption and scattering."""
        return not (self.scale_known and self.light_known)

    @property
    def fits_scale(self) -> bool:
        return self.light_known and not self.scale_known


@dataclass(frozen=True)
class Problem:
    measurement: Measurement
    settings: Settings
    channels: list[Channel]
    centimetres: float  # in the dimensionless unit of length, which is half the longest side
    stated_bulk: StatedBulk
    dyes: np.ndarray  # (dyes, wavelengths): the spectra of those that were named

    @property
    def model(self) -> LightModel:
        """For what all wavelengths share: the lattice and the tissue."""
        return self.channels[0].model

    @property
    def backend(self) -> Backend:
        return self.model.backend

    @property
    def lights(self) -> int:
        return self.model.lights

    @property
    def centimetres_per_unit(self) -> float:
        """In the measurement's unit of length."""
        return CENTIMETRES[self.measurement.length_unit]

    @property
    def in_nanometres(self) -> bool:
        return in_nanometres(self.measurement.wavelengths)


def _surface_image(image: np.ndarray, geometry: Geometry, noise: Noise) -> np.ndarray:
    """The image along the surface, smoothed as far as its noise asks, with gaps filled."""
    from scipy import ndimage

    surface = np.zeros(image.shape, bool)
    surface.reshape(-1)[geometry.surface] = True
    measured = surface & np.isfinite(image)
    if not measured.any() or image[measured].max() <= 0:
        # The solver for an unknown light looks below the surface too, so an even light will do here.
        return np.where(surface, np.nanmax(image), 0.0)

    bright = np.quantile(np.abs(image[measured]), 0.75).clip(1e-300)
    width = float(np.clip(SMOOTHING_PER_NOISE * np.hypot(noise.relative, noise.additive / bright), *SMOOTHING_LIMITS))
    support = ndimage.gaussian_filter(measured.astype(float), width, mode="constant")
    total = ndimage.gaussian_filter(np.where(measured, image, 0.0), width, mode="constant")
    smooth = total / np.maximum(support, 1e-300)
    if (surface & (support == 0)).any():
        nearest = ndimage.distance_transform_edt(~measured, return_distances=False, return_indices=True)
        smooth = smooth[tuple(nearest)]
    return np.where(surface, np.maximum(smooth, 1e-6 * image[measured].max()), 0.0)


def _starting_map(name: str, value: Any, measurement: Measurement, index: int) -> np.ndarray:
    per_wavelength = (len(measurement.images), *measurement.grid)
    if value.shape not in ((), measurement.grid, per_wavelength):
        raise InputError(f"{name} has shape {value.shape}, but the grid has shape {measurement.grid}.")
    values, tissue = np.broadcast_to(value, per_wavelength)[index], measurement.geometry.mask
    if values[tissue].min() <= 0:
        raise InputError(f"{name} must be positive throughout the tissue.")
    return np.where(tissue, values, np.median(values[tissue])).astype(float).reshape(-1)


def _noises(images: np.ndarray, settings: Settings, grueneisen: float) -> list[Noise]:
    """Of each light's image: what the user states, or else what the images show."""
    shared = correlated_noise(images[0], images[1]) if len(images) > 1 else None
    noises = [shared or estimate_noise(image) for image in images]
    if settings.relative_noise is not None:
        noises = [noise._replace(relative=settings.relative_noise) for noise in noises]
    if settings.additive_noise is not None:
        noises = [noise._replace(additive=settings.additive_noise / grueneisen) for noise in noises]
    return noises


def _channel(
    measurement: Measurement, index: int, settings: Settings, bulk: StatedBulk, geometry: Geometry, backend: Backend
) -> Channel:
    upload, lights = backend.xp.asarray, measurement.images.shape[1]
    length = measurement.spacing[0] / geometry.lattice.spacing[0]  # the dimensionless unit, in the measurement's
    centimetres = length * CENTIMETRES[measurement.length_unit]

    grueneisen = np.where(geometry.mask, measurement.grueneisen, 1.0)
    typical_grueneisen = float(np.median(grueneisen[geometry.mask]))
    images = np.where(geometry.mask, measurement.images[index] / grueneisen, np.nan)
    images[np.isinf(images)] = np.nan
    noises = _noises(images, settings, typical_grueneisen)
    relative_noise, additive_noise, _ = np.array(noises).T

    optics = replace(measurement.optics, solver=settings.solver, transverse_decay=measurement.transverse_decay * length)
    data_unit = float(np.nanmax(images))
    if measurement.illumination is None:
        optics = replace(optics, boundary="dirichlet", collimated=False)
        light = np.stack([_surface_image(image, geometry, noise) for image, noise in zip(images, noises)])
        light, light_unit = light.reshape(lights, -1) / data_unit, data_unit * length
    else:
        light = np.broadcast_to(measurement.illumination, measurement.images.shape)[index].reshape(lights, -1)
        light = light * transmission(measurement)[index]
        light_unit = float(light[:, geometry.surface].max()) / PEAK_LIGHT
        if optics.boundary == "robin":
            light_unit *= 4 / (1 - effective_reflection(optics.refractive_index))
        light = light.astype(float) / light_unit
        data_unit = light_unit / length if measurement.calibrated else data_unit

    # `power` is 1 for what is per length, and -1 for a length.
    def stated(values: np.ndarray | None, power: int) -> float | None:
        return None if values is None else float(values[index]) * centimetres**power

    def bounds(values: tuple[float, float] | None, power: int) -> tuple[float, float] | None:
        return None if values is None else (values[0] * length**power, values[1] * length**power)

    def initial(name: str, power: int) -> Array | None:
        value = getattr(settings, name)
        return None if value is None else upload(_starting_map(name, value, measurement, index) * length**power)

    flat = images.reshape(lights, -1)
    return Channel(
        model=LightModel(geometry, light, optics, backend),
        edge_width=settings.edge_width,
        data=upload(np.nan_to_num(flat) / data_unit),
        valid=upload(np.isfinite(flat)),
        relative_noise=upload(relative_noise[:, None].copy()),
        additive_noise=upload(additive_noise[:, None] / data_unit),
        noise_on_host=(relative_noise.tolist(), (additive_noise * typical_grueneisen).tolist()),
        data_unit=data_unit,
        light_unit=light_unit,
        nominal_scale=data_unit * length / light_unit,
        absorption=stated(bulk.absorption, 1),
        diffusion=stated(bulk.diffusion, -1),
        scattering=stated(bulk.scattering, 1),
        scale_known=measurement.calibrated,
        light_known=measurement.illumination is not None,
        absorption_bounds=bounds(settings.absorption_bounds, 1),
        diffusion_bounds=bounds(settings.diffusion_bounds, -1),
        initial_absorption=initial("initial_absorption", 1),
        initial_diffusion=initial("initial_diffusion", -1),
        noise_width=noises[0].width,
    )


def prepare(measurement: Measurement, settings: Settings, backend: Backend, dyes: np.ndarray | None = None) -> Problem:
    half_side = max((count - 1) * step for count, step in zip(measurement.grid, measurement.spacing)) / 2
    lattice = Lattice(measurement.grid, tuple(step / half_side for step in measurement.spacing))
    geometry, bulk = Geometry(lattice, measurement.mask), stated_bulk(measurement)
    channels = backend.each(
        lambda k: _channel(measurement, k, settings, bulk, geometry, backend), range(len(measurement.images))
    )
    if dyes is None or not dyes.size:
        dyes = np.zeros((0, len(channels)))
    return Problem(measurement, settings, channels, half_side * CENTIMETRES[measurement.length_unit], bulk, dyes)
