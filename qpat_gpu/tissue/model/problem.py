"""A measurement made dimensionless and moved to the device, once.

The longest side becomes 2 and the brightest surface light becomes e, as in the paper. Its weights then suit any file,
and no method depends on the unit of length or on the light's strength.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import e as PEAK_LIGHT
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.blood.spectra import LONGEST_WAVELENGTH, REFERENCE_WAVELENGTH, SHORTEST_WAVELENGTH
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import LightModel
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue.model.noise import correlated_noise, estimate_noise
from qpat_gpu.tissue.specimens import specimen_named


@dataclass(frozen=True)
class Channel:
    """One wavelength. Arrays are (lights, nodes), and noise levels (lights, 1)."""

    model: LightModel
    edge_width: float
    data: Array  # pressure / Γ, zero where not valid
    valid: Array
    relative_noise: Array
    additive_noise: Array
    noise_on_host: tuple[list[float], list[float]]  # the additive part in the pressure's unit
    data_unit: float  # pressure / Γ per unit of data
    light_unit: float  # fluence, in the measurement's unit, per unit of the model's
    absorption: float | None  # the background values that were given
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
        """Of the weights of `light_modes`."""
        return 0 if self.light_modes is None else len(self.light_modes), self.model.lights

    @property
    def needs_anchor(self) -> bool:
        """Whether only a background value can fix the common factor of absorption and scattering."""
        return not (self.scale_known and self.light_known)

    @property
    def fits_scale(self) -> bool:
        return self.light_known and not self.scale_known


@dataclass(frozen=True)
class Problem:
    channels: list[Channel]
    settings: Settings
    length: float  # of the unit of length, in the measurement's unit
    centimetres: float  # of the unit of length
    scattering_assumed: bool
    slope_assumed: bool
    measurement: Measurement
    dyes: np.ndarray  # (dyes, wavelengths): the spectra of those that were named
    in_nanometres: bool

    @property
    def model(self) -> LightModel:
        """For what all wavelengths share: the lattice, the tissue and the backend."""
        return self.channels[0].model


def _surface_image(image: np.ndarray, geometry: Geometry, relative: float, additive: float) -> np.ndarray:
    """The image along the surface, smoothed as far as its noise asks, with gaps filled."""
    from scipy import ndimage

    surface = np.zeros(image.shape, bool)
    surface.reshape(-1)[geometry.surface] = True
    seen = surface & np.isfinite(image)
    if not seen.any() or image[seen].max() <= 0:
        raise InputError("The image is missing or dark all over the surface, so the light cannot be estimated from it. "
                         "Give the tissue with --mask, or the light with --light.")  # fmt: skip
    noise = np.hypot(relative, additive / np.quantile(np.abs(image[seen]), 0.75).clip(1e-300))
    width = float(np.clip(40 * noise, 0.1, 3.0))
    support = ndimage.gaussian_filter(seen.astype(float), width, mode="constant")
    smooth = ndimage.gaussian_filter(np.where(seen, image, 0.0), width, mode="constant") / np.maximum(support, 1e-300)
    if (surface & (support == 0)).any():
        smooth = smooth[tuple(ndimage.distance_transform_edt(~seen, return_distances=False, return_indices=True))]
    return np.where(surface, np.maximum(smooth, 1e-6 * image[seen].max()), 0.0)


def _starting_map(name: str, value: Any, measurement: Measurement, index: int) -> np.ndarray:
    shapes = ((), measurement.grid, (len(measurement.images), *measurement.grid))
    if value.shape not in shapes:
        raise InputError(f"{name} has shape {value.shape}, but the grid has shape {measurement.grid}.")
    values, tissue = np.broadcast_to(value, shapes[-1])[index], measurement.geometry.mask
    if values[tissue].min() <= 0:
        raise InputError(f"{name} must be positive throughout the tissue.")
    return np.where(tissue, values, np.median(values[tissue])).astype(float).reshape(-1)


def _channel(measurement: Measurement, index: int, settings: Settings, geometry: Geometry, backend: Backend) -> Channel:
    length, upload = measurement.spacing[0] / geometry.lattice.spacing[0], backend.xp.asarray
    grueneisen = np.where(geometry.mask, measurement.grueneisen, 1.0)
    images = np.where(geometry.mask, measurement.images[index] / grueneisen, np.nan)
    images[np.isinf(images)] = np.nan
    typical_grueneisen = float(np.median(grueneisen[geometry.mask]))
    relative, additive = np.array([estimate_noise(image) for image in images]).T
    noise_width = 0.0
    if len(images) > 1 and (grain := correlated_noise(*images[:2])):
        relative[:], additive[:], noise_width = grain
    if settings.relative_noise is not None:
        relative[:] = settings.relative_noise
    if settings.additive_noise is not None:
        additive[:] = settings.additive_noise / typical_grueneisen

    optics = replace(measurement.optics, solver=settings.solver, transverse_decay=measurement.transverse_decay * length)
    unit = float(np.nanmax(images))
    if measurement.illumination is None:
        optics = replace(optics, boundary="dirichlet", collimated=False)
        light = np.stack([_surface_image(*each) for each in zip(images, [geometry] * len(images), relative, additive)])
        light, peak = light.reshape(len(images), -1) / unit, unit * length
    else:
        light = np.broadcast_to(measurement.illumination, measurement.images.shape)[index].reshape(len(images), -1)
        peak = float(light[:, geometry.surface].max()) / PEAK_LIGHT
        if optics.boundary == "robin":
            peak *= 4 / (1 - effective_reflection(optics.refractive_index))
        light = light.astype(float) / peak
        unit = peak / length if measurement.calibrated else unit

    def background(values: Any, power: int) -> float | None:
        return None if values is None else float(np.atleast_1d(values)[index]) * length**power

    def bounds(values: tuple[float, float] | None, power: int) -> tuple[float, float] | None:
        return None if values is None else (values[0] * length**power, values[1] * length**power)

    def initial(name: str, power: int) -> Array | None:
        value = getattr(settings, name)
        return None if value is None else upload(_starting_map(name, value, measurement, index) * length**power)

    flat = images.reshape(len(images), -1)
    return Channel(
        model=LightModel(geometry, light, optics, backend),
        edge_width=settings.edge_width,
        data=upload(np.nan_to_num(flat) / unit),
        valid=upload(np.isfinite(flat)),
        relative_noise=upload(relative[:, None].copy()),
        additive_noise=upload(additive[:, None] / unit),
        noise_on_host=(relative.tolist(), (additive * typical_grueneisen).tolist()),
        data_unit=unit,
        light_unit=peak,
        absorption=background(measurement.background_absorption, 1),
        diffusion=background(measurement.background_diffusion, -1),
        scattering=background(measurement.background_scattering, 1),
        scale_known=measurement.calibrated,
        light_known=measurement.illumination is not None,
        absorption_bounds=bounds(settings.absorption_bounds, 1),
        diffusion_bounds=bounds(settings.diffusion_bounds, -1),
        initial_absorption=initial("initial_absorption", 1),
        initial_diffusion=initial("initial_diffusion", -1),
        noise_width=noise_width,
    )


def prepare(measurement: Measurement, settings: Settings, backend: Backend, dyes: np.ndarray | None = None) -> Problem:
    length = max((n - 1) * h for n, h in zip(measurement.grid, measurement.spacing)) / 2
    geometry = Geometry(Lattice(measurement.grid, tuple(h / length for h in measurement.spacing)), measurement.mask)
    channels = [_channel(measurement, k, settings, geometry, backend) for k in range(len(measurement.images))]
    centimetres, first = length * CENTIMETRES[measurement.length_unit], channels[0]
    assumed = first.needs_anchor and first.absorption is None and first.diffusion is None and first.scattering is None
    stated = {channel.scattering for channel in channels}
    # One scattering cannot be right at every wavelength, and where it sets the scale it would tilt the spectra.
    one_for_all = first.needs_anchor and (assumed or (len(stated) == 1 and first.scattering is not None))
    slope, sloped = measurement.scattering_slope, [1.0] * len(channels)
    wavelengths, specimen = measurement.wavelengths, specimen_named(measurement.specimen)
    plausible = wavelengths is None or bool(
        wavelengths.min() > SHORTEST_WAVELENGTH and wavelengths.max() < LONGEST_WAVELENGTH
    )
    if wavelengths is not None and len(stated) == 1 and (slope is not None or (one_for_all and len(wavelengths) > 1)):
        sloped = (
            (wavelengths / REFERENCE_WAVELENGTH) ** -((specimen.slope.typical if slope is None else slope) * plausible)
        ).tolist()
    if (
        level := specimen.scattering.typical * centimetres
        if assumed
        else first.scattering
        if len(stated) == 1
        else None
    ):
        channels = [replace(channel, scattering=level * factor) for channel, factor in zip(channels, sloped)]
    slope_assumed = one_for_all and slope is None and len(channels) > 1
    dyes = np.zeros((0, len(channels))) if dyes is None or not dyes.size else dyes
    return Problem(channels, settings, length, centimetres, assumed, slope_assumed, measurement, dyes, plausible)
