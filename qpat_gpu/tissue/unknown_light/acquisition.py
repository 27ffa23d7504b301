"""What was acquired: the images as they were measured, and all that the measurement says of how. On the host, in cm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH
from qpat_gpu.blood.water import energy_at_tissue, water_optical_depth
from qpat_gpu.inputs.losses import ImageLosses
from qpat_gpu.inputs.measurement import FULL_WIDTHS, Measurement
from qpat_gpu.inputs.settings import Settings
from qpat_gpu.inputs.validation import CENTIMETRES, TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.noise import estimate_noise
from qpat_gpu.tissue.common.soft_step import ramp
from qpat_gpu.tissue.unknown_light.cells import Cells
from qpat_gpu.tissue.unknown_light.water import Water, water_in

BRIGHT_QUANTILE, DARKEST_QUANTILE, QUANTILE_SAMPLES = 0.95, 0.05, 2**14


@dataclass(frozen=True)
class Acquisition:
    cells: Cells
    origin: np.ndarray  # of the first pixel, in the scanner's coordinates
    unit: float  # of `images` and `values`: the absorbed energy of bright tissue
    water: Water | None  # what the mean of the images shows there

    # A row for each image.
    images: np.ndarray  # (images, *grid), with NaN for what is missing
    values: np.ndarray  # (images, cells): their means
    has_data: np.ndarray  # (images, cells)
    white_noise: np.ndarray  # its SD in one cell
    wavelengths: np.ndarray
    light_numbers: np.ndarray
    water_depth: np.ndarray  # the optical depth of the water on the light's way
    log_light: np.ndarray  # (images, cells): the shape of a stated light, or zeros

    # The scanner.
    energies_stated: bool
    beam_sd: float | None  # across the slice
    losses: ImageLosses
    is_foreign: bool  # another program formed the images, and `losses` are not known
    under_probe: bool  # the tissue is lit and heard from one side, and runs on beyond the image

    # The user's regions, as (cells,).
    labels: np.ndarray | None  # from 1; 0 is none
    uniform_regions: np.ndarray  # those stated to be uniform, and -1 where a blur would mix two; or else all 0

    def of_images(self, chosen: np.ndarray) -> Acquisition:
        rows = "images values has_data white_noise wavelengths light_numbers water_depth log_light"
        return replace(self, **{name: getattr(self, name)[chosen] for name in rows.split()})

    @property
    def lights(self) -> int:
        return int(self.light_numbers.max()) + 1

    @property
    def judged(self) -> np.ndarray:
        """The cells that show the tissue's usual brightness and noise."""
        return _judged(self.cells, self.has_data)

    @property
    def deep(self) -> np.ndarray:
        """The cells below skin and fat. In a body that is imaged whole, all that are below the skin."""
        cells = self.cells
        if not self.under_probe:
            return cells.below_skin
        return cells.tissue & (cells.depth >= min(priors.superficial_depth, cells.depth[cells.tissue].max() / 2))

    def darkest(self, signal: np.ndarray) -> np.ndarray:
        """(images,): the brightness of the darkest tissue."""
        smooth = self.cells.smoothed(signal, self.judged, priors.haze_length * self.cells.width / 4)
        return abs(np.quantile(smooth[:, self.judged], DARKEST_QUANTILE, axis=1))

    @cached_property
    def formed_from_signals(self) -> float:
        """How surely the image has a reconstruction's artefacts. One whose water is clean was probably simulated."""
        if not self.is_foreign or self.water is None:
            return float(not self.is_foreign)
        return ramp(self.water.brightness / (self.darkest(self.values).mean() + TINY), *priors.hazy_water)


def _judged(cells: Cells, has_data: np.ndarray) -> np.ndarray:
    judged = cells.below_skin & has_data.all(axis=0)
    return judged if judged.any() else cells.tissue


def _blank_out_copied_borders(images: np.ndarray, mask: np.ndarray) -> None:
    """Layers of water that only repeat the image's border were padded on, and show nothing."""
    for axis, direction in product(range(mask.ndim), (1, -1)):
        layers = np.moveaxis(images, axis + 1, 0)[::direction]
        tissue = np.moveaxis(mask, axis, 0)[::direction]
        for layer, next_layer, in_tissue in zip(layers, layers[1:], tissue):
            is_copy = np.nan_to_num(layer).any() and np.array_equal(layer, next_layer, equal_nan=True)
            if in_tissue.any() or not is_copy:
                break
            layer[:] = np.nan


def absorbed_energy(measurement: Measurement) -> np.ndarray:
    """pressure / (Grüneisen parameter × the pulse's energy at the tissue), as (images, *grid), with NaN for what is
    missing."""
    mask = measurement.geometry.mask
    grueneisen = np.broadcast_to(measurement.grueneisen, mask.shape)
    images = measurement.images.astype(float) / np.where(mask, grueneisen, np.median(grueneisen[mask]))
    images /= energy_at_tissue(measurement).reshape(-1, *[1] * (images.ndim - 1))
    images = np.where(np.isfinite(images), images, np.nan).reshape(-1, *mask.shape)
    _blank_out_copied_borders(images, mask)
    return images


def average_on_cells(cells: Cells, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values (images, cells), and where there are any."""
    missing = cells.means(1.0 * (np.isnan(images) & cells.mask))
    has_data = cells.tissue & (missing < 0.5) & (cells.in_image > 0.5)
    filled = np.maximum(cells.in_image - missing, 0.5)
    return cells.gathered(np.nan_to_num(images)) / filled * has_data, has_data


def _white_noise(
    cells: Cells, values: np.ndarray, judged: np.ndarray, stated_per_pixel: float | None, losses: ImageLosses
) -> np.ndarray:
    if stated_per_pixel is not None:
        noise = np.full(len(values), stated_per_pixel / cells.pixels_per_cell**0.5)
    else:
        in_tissue = cells.lattice.unflatten(np.where(judged, values, np.nan))
        noise = np.array([estimate_noise(image).additive for image in in_tissue])
        # Where the bulk is not heard, the usual cell holds noise alone. Clipped at zero, that would pass for texture.
        usual = np.median(abs(values[:, judged]), axis=1)
        noise = np.maximum(noise, (1 - losses.bulk_heard) * priors.noise_in_high_band * usual)
    least = priors.least_noise * np.quantile(abs(values[:, judged]), BRIGHT_QUANTILE, axis=1)
    return np.maximum(noise, least) + TINY


def _log_light(measurement: Measurement, cells: Cells) -> np.ndarray:
    """Only the smooth shape of a stated light counts, and the data may overrule it."""
    images = int(np.prod(measurement.images.shape[:2]))
    if measurement.illumination is None:
        return np.zeros((images, cells.lattice.size))

    on_surface = np.zeros(cells.pixels.shape)
    on_surface.reshape(-1)[measurement.geometry.surface] = 1
    light = np.broadcast_to(measurement.illumination, measurement.images.shape).reshape(images, *cells.pixels.shape)
    surface_share = cells.means(on_surface[None])[0]
    on_cells = cells.means(np.where(on_surface, light, 0.0)) / (surface_share + TINY)
    smooth = cells.smoothed(on_cells, surface_share, priors.skin_depth)
    return np.log(smooth / smooth.max(axis=1, keepdims=True) + priors.stray_light)


def _labels_on(cells: Cells, labels: np.ndarray) -> np.ndarray:
    nearest = [abs(pixels[:, None] - centres).argmin(axis=0) for pixels, centres in zip(cells.pixel_axes, cells.axes)]
    return labels[np.ix_(*nearest)].reshape(-1) * cells.tissue


def _uniform_regions(cells: Cells, labels: np.ndarray | None) -> np.ndarray:
    from scipy import ndimage

    if labels is None:
        return np.zeros(cells.lattice.size, int)
    on_border = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    border_share, mean_label = cells.means(1.0 * np.stack([on_border, labels]))
    return np.where(border_share > 0, -1, np.rint(mean_label)).astype(int)


def is_under_probe(measurement: Measurement, cells: Cells) -> bool:
    """The tissue runs out of the image, but is no trunk in a volume, and no sample that is too large for its ring."""
    heard_all_round = measurement.image_losses is not None and measurement.image_losses.all_round
    return cells.is_cut and not cells.runs_through and not heard_all_round


def acquire(measurement: Measurement, settings: Settings, earlier: Acquisition | None = None) -> Acquisition:
    """A later frame keeps the `earlier` one's cells, water and noise. The last two stay in that frame's unit."""
    images, mask, labels = absorbed_energy(measurement), measurement.geometry.mask, measurement.labels
    centimetres, lights = CENTIMETRES[measurement.length_unit], measurement.images.shape[1]
    spacing = np.multiply(measurement.spacing, centimetres)
    cells = earlier.cells if earlier else Cells(mask, spacing, np.nan_to_num(images).mean(axis=0))

    images[:, ~cells.in_view] = np.nan
    some_tissue = images[:, mask][:, :: 1 + mask.size // QUANTILE_SAMPLES]
    unit = float(abs(np.nanquantile(some_tissue, BRIGHT_QUANTILE)) or np.nanmax(images))
    images /= unit
    values, has_data = average_on_cells(cells, images)
    is_foreign, under_probe = measurement.image_losses is None, is_under_probe(measurement, cells)
    losses = measurement.image_losses or ImageLosses()
    if earlier is not None:
        water, white_noise = earlier.water, earlier.white_noise
    else:
        water, noise = water_in(images, cells), settings.additive_noise
        if noise is not None:
            noise /= unit * np.median(measurement.grueneisen) * np.mean(energy_at_tissue(measurement))
        white_noise = _white_noise(cells, values, _judged(cells, has_data), noise, losses)
        if water is not None and (is_foreign or not under_probe):  # in our own probe images, the skin's lobes fill it
            white_noise = np.maximum(white_noise, water.cell_noise)

    wavelengths = [REFERENCE_WAVELENGTH] if measurement.wavelengths is None else measurement.wavelengths
    return Acquisition(
        cells=cells,
        origin=centimetres * np.array(measurement.origin or [0.0] * mask.ndim),
        unit=unit,
        water=water,
        images=images,
        values=values,
        has_data=has_data,
        white_noise=white_noise,
        wavelengths=np.repeat(wavelengths, lights),
        light_numbers=np.arange(len(images)) % lights,
        water_depth=np.repeat(water_optical_depth(measurement), lights),
        log_light=_log_light(measurement, cells),
        energies_stated=measurement.pulse_energy is not None,
        beam_sd=None if measurement.beam_height is None else measurement.beam_height * centimetres / FULL_WIDTHS,
        losses=losses,
        is_foreign=is_foreign,
        under_probe=under_probe,
        labels=None if labels is None else _labels_on(cells, labels),
        uniform_regions=_uniform_regions(cells, labels if settings.shape == "labels" else None),
    )
