"""All that stays fixed while the light is fitted: the coarse images, their noise, and the unknowns with their prior."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.measurement import Measurement
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.coarse import CoarseGrid
from qpat_gpu.tissue.auto.light.haze import Haze, find_haze
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA, estimate_noise
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.model.smooth_modes import smooth_modes
from qpat_gpu.validation import CENTIMETRES

MOST_MODES = {2: 20, 3: 36}  # on the true surface; each border has a third as many
SMALLEST_MODE = 0.004
DARKEST = 5e-4  # of the image's bright level. Below it, the fluence is a difference of numbers too large to trust
# In units of the noise: from where an image shows the tissue, and from where it can serve as the light's sink.
CLEAR, RELIABLE = 2.0, 5.0
CORRELATED = 2.0  # streaks and smooth noise do not average away, and count as white noise this many times larger
NEAR_ZERO = 0.05  # the share of the darker nodes that noise, and never tissue, brings close to zero


class Layout(NamedTuple):
    """The unknowns of one image, in the order in which they are held."""

    light: slice  # the weights of its modes; the first is its strength
    haze: slice
    skin: int  # the log of a factor on the light that the skin takes
    dark: int  # the log absorption of the tissue that is too dark to see
    layer: int  # the first layer's loss
    loss: int  # the log of a factor on the slice's loss

    @property
    def size(self) -> int:
        return self.loss + 1


def pressures(measurement: Measurement) -> np.ndarray:
    """Absorbed energy per unit of pulse energy as (images, *grid), with NaN for what is missing."""
    mask, images = measurement.geometry.mask, measurement.images.astype(float)
    grueneisen = np.broadcast_to(measurement.grueneisen, mask.shape)
    images /= np.where(mask, grueneisen, np.median(grueneisen[mask]))
    if measurement.pulse_energy is not None:
        images /= (measurement.pulse_energy / measurement.pulse_energy.mean()).reshape(-1, *[1] * (images.ndim - 1))
    return np.where(np.isfinite(images), images, np.nan).reshape(-1, *mask.shape)


def _surface_modes(grid: CoarseGrid) -> tuple[np.ndarray, np.ndarray]:
    """Modes of the log light on the surface nodes, and the share of each in which wavelengths differ.

    The true surface has its own, and so has each border: light does not vary smoothly from the skin into a cut.
    """
    surface, lattice = grid.geometry.surface, grid.lattice
    index = np.stack(np.unravel_index(surface, lattice.shape), axis=1)
    part = np.zeros(len(surface), int)
    for axis, layers in enumerate(lattice.shape):
        part = np.where(index[:, axis] == 0, 1 + 2 * axis, np.where(index[:, axis] == layers - 1, 2 + 2 * axis, part))
    modes, shares = [np.ones(len(surface))], [0.0]
    for number in np.unique(part):
        sizes, most = (
            (objective.BORDER_LIGHT, MOST_MODES[lattice.ndim] // 3)
            if number
            else (objective.UNKNOWN_LIGHT, MOST_MODES[lattice.ndim])
        )
        for mode in smooth_modes(grid.positions(surface[part == number]), sizes, most, SMALLEST_MODE):
            modes.append(np.zeros(len(surface)))
            modes[-1][part == number] = mode
            shares.append(objective.BORDER_BY_WAVELENGTH if number else objective.LIGHT_BY_WAVELENGTH)
    return np.array(modes), np.array(shares)


def _projected(modes: np.ndarray, values: np.ndarray, error: float) -> np.ndarray:
    """The likeliest weights of `modes`, for rows of `values` that are this far off at each node."""
    ridge = error**2 * np.diag(np.r_[1e-6, np.ones(len(modes) - 1)])
    return np.linalg.solve(modes @ modes.T + ridge, modes @ values.T).T


@dataclass(frozen=True, eq=False)
class Scene:
    """Images are rows, with the lights counting fastest. Arrays are on the device unless they are NumPy's by type."""

    backend: Backend
    solver: str
    grid: CoarseGrid
    layout: Layout
    lights: int
    unit: float  # of the images here, in the measurement's
    levels: list[float]  # how bright each image is, so that a light can be carried over to another frame
    haze: Haze
    brightness: Array  # (images, nodes), less the haze
    sink: Array  # the same, with all that the skin absorbed
    trust: Array  # 1 where the image says what is absorbed, 0 where it is too dark to
    reliance: Array  # likewise, but stricter: how far the image is taken as the light's sink
    dim_weight: Array  # of each squared difference between the image and what dark tissue would give
    noise: np.ndarray
    haze_modes: Array
    modes: Array  # (modes, surface nodes)
    volume: Array
    depth: Array
    faces: Array  # conductance per unit of diffusion
    surface: Array
    area: Array
    surface_depth: Array
    resistance: float
    loss: float  # the typical square of the transverse decay
    beam_deviation: float | None
    mean: np.ndarray  # (images, unknowns), of the prior
    precision: np.ndarray  # of all the unknowns together
    start: np.ndarray


def _prior_precision(layout: Layout, shares: np.ndarray, measurement: Measurement, loss_spread: float) -> np.ndarray:
    wavelengths, lights = measurement.images.shape[:2]
    common, own = np.zeros(layout.size), np.ones(layout.size)
    common[layout.light], own[layout.light] = 1, shares
    common[0], own[0] = 30, 30 if measurement.pulse_energy is None else objective.PULSE_ENERGY
    own[layout.dark] = 30
    common[layout.skin], own[layout.skin] = objective.SKIN_LOSS, objective.SKIN_LOSS / 20
    common[layout.layer], own[layout.layer] = objective.FIRST_LAYER[1], objective.FIRST_LAYER[1] / 10
    common[layout.loss], own[layout.loss] = loss_spread, loss_spread / 10
    same_light = np.kron(np.ones((wavelengths, wavelengths)), np.eye(lights))
    precision = np.zeros((wavelengths * lights, layout.size) * 2)
    for k in range(layout.size):
        precision[:, k, :, k] = np.linalg.inv(common[k] ** 2 * same_light + own[k] ** 2 * np.eye(len(same_light)))
    return precision.reshape(len(same_light) * layout.size, -1)


def _smoothed(grid: CoarseGrid, values: np.ndarray, weight: np.ndarray, width: float) -> np.ndarray:
    lattice = grid.lattice
    return lattice.blur(values * weight, width) / (lattice.blur(weight + 0.0 * values, width) + 1e-30)


def _with_clutter(grid: CoarseGrid, brightness: np.ndarray, inner: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Differences between neighbours miss streaks and correlated noise. They show where they reach down to zero."""
    smooth = _smoothed(grid, brightness, 1.0 * inner, 4.0)[:, inner]
    darkest = smooth.mean(axis=0) <= np.quantile(smooth.mean(axis=0), 0.5)
    ripple = MAD_TO_SIGMA * np.median(abs(brightness[:, inner] - smooth)[:, darkest], axis=1)
    if (brightness[:, inner] < smooth / 10)[:, darkest].mean() < NEAR_ZERO:
        return white
    return np.sqrt(white**2 + CORRELATED**2 * np.maximum(ripple**2 - white**2, 0))


def _stated_light(measurement: Measurement, grid: CoarseGrid, modes: np.ndarray) -> np.ndarray:
    """The prior's mean for the modes. The light is taken from the surface, and only its smooth shape counts."""
    on_surface = np.zeros(grid.fine.size)
    on_surface[measurement.geometry.surface] = 1
    light = np.broadcast_to(measurement.illumination, measurement.images.shape).reshape(-1, grid.fine.size)
    means = grid.means(grid.fine.unflatten(np.where(on_surface, light, 0.0)))
    level = _smoothed(
        grid, means / (grid.means(grid.fine.unflatten(on_surface)) + 1e-30), 1.0 * (means.max(axis=0) > 0), 2.0
    )
    level = level[:, grid.geometry.surface]
    weights = _projected(modes, np.log(level / level.max(axis=1, keepdims=True) + 0.05), 3.0)
    return np.c_[np.zeros(len(weights)), weights[:, 1:]]


def build_scene(problem: Problem) -> Scene:
    measurement, backend = problem.measurement, problem.model.backend
    grid, fine, centimetres = CoarseGrid.of(measurement), pressures(measurement), CENTIMETRES[measurement.length_unit]
    lattice, geometry, tissue = grid.lattice, grid.geometry, grid.tissue
    unit = float(np.nanquantile(fine[:, grid.fine_mask][:, :: 1 + grid.fine.size // 20_000], 0.95)) or float(
        np.nanmax(fine)
    )
    present = grid.means(1.0 * np.isfinite(fine))
    fine = np.nan_to_num(fine) / unit
    means = grid.means(fine) / np.maximum(present, 1e-30)
    haze = find_haze(grid, means, present.min(axis=0) > 0)
    brightness = means - haze.level
    sink = grid.gathered(fine - grid.fine.unflatten(grid.refined(haze.level, whole=True)) * (fine != 0)) / np.maximum(
        present, 1e-30
    )
    inner = tissue & (grid.depth > objective.SKIN_DEPTH)
    inner = inner if inner.sum() > tissue.sum() / 4 else tissue
    additive = [
        estimate_noise(lattice.unflatten(np.where(inner & (p > 0), row, np.nan)))[1]
        for row, p in zip(brightness, present)
    ]
    if problem.settings.additive_noise is not None:
        additive = [
            problem.settings.additive_noise / np.median(measurement.grueneisen) / unit / np.prod(grid.factors) ** 0.5
        ] * len(fine)
    noise = np.maximum(
        np.maximum(additive, haze.noise), DARKEST * np.quantile(abs(brightness[:, tissue]), 0.95, axis=1)
    )
    level = np.maximum(_smoothed(grid, brightness, tissue * (present > 0), 1.5), 0)
    noise = _with_clutter(grid, brightness, inner, noise)
    trust, reliance = (
        level**4 / (level**4 + (ratio * noise[:, None]) ** 4) * (present > 0) * tissue for ratio in (CLEAR, RELIABLE)
    )
    samples = np.prod(np.minimum(np.divide(lattice.spacing, objective.TEXTURE_LENGTH), 1))
    dim_weight = (
        (1 - trust)
        * (grid.depth > objective.SUPERFICIAL_DEPTH)
        * (present > 0)
        / ((CORRELATED * noise[:, None]) ** 2 + (objective.UNSEEN_TISSUE * level) ** 2 / samples)
        / len(fine)
    )

    modes, shares = _surface_modes(grid)
    first = len(modes) + haze.modes.shape[1]
    layout = Layout(slice(0, len(modes)), slice(len(modes), first), *range(first, first + 4))
    optics, channel = measurement.optics, problem.channels[0]
    loss, spread = (optics.transverse_decay / centimetres) ** 2, objective.SLICE_LOSS
    # Where the absorption sets the level, a loss that nobody stated can be told from the inclusions' shadows.
    if not loss and lattice.ndim == 2 and channel.absorption and not (channel.scattering or channel.diffusion):
        loss, spread = objective.UNSTATED_SLICE_LOSS
    mean = np.zeros((len(fine), layout.size))
    mean[:, layout.layer], mean[:, layout.dark] = objective.FIRST_LAYER[0], np.log(objective.TYPICAL_ABSORPTION[0])
    if measurement.illumination is not None:
        mean[:, layout.light] = _stated_light(measurement, grid, modes)
    start = mean.copy()
    below_skin = _smoothed(grid, np.log(level + noise[:, None] / 10), inner + 1e-3 * tissue, 3.0)
    start[:, layout.light] = _projected(modes, below_skin[:, geometry.surface] + 1 - mean[:, layout.dark, None], 0.5)
    by_light = start[:, layout.light].reshape(*measurement.images.shape[:2], -1)
    first_own = int(measurement.pulse_energy is None)
    by_light[..., first_own:] = by_light[..., first_own:].mean(axis=0)
    start[:, layout.light] = by_light.reshape(len(start), -1)

    upload, reflection = (
        backend.xp.asarray,
        effective_reflection(optics.refractive_index if optics.boundary == "robin" else objective.WATER_COUPLED),
    )
    volume = lattice.unflatten(geometry.volume.astype(float))
    faces = [volume / lattice.along(a, geometry.cell_lengths(a)) / h**2 for a, h in enumerate(lattice.spacing)]
    area = geometry.on_surface([facets.area for facets in geometry.facets])
    return Scene(
        backend,
        problem.settings.solver,
        grid,
        layout,
        measurement.images.shape[1],
        unit,
        (np.mean((level * tissue) ** 0.5, axis=1) ** 2 + 1e-30).tolist(),
        haze,
        upload(brightness),
        upload(sink),
        upload(trust),
        upload(reliance),
        upload(dim_weight),
        noise,
        upload(haze.modes * tissue),
        upload(modes),
        upload(volume.reshape(-1)),
        upload(grid.depth),
        upload(np.reshape(faces, (lattice.ndim, -1)) * lattice.links(tissue)),
        upload(geometry.surface),
        upload(area),
        upload(grid.depth[geometry.surface].clip(0, max(lattice.spacing))),
        2 * (1 + reflection) / (1 - reflection),
        loss,
        None if measurement.beam_height is None else measurement.beam_height * centimetres / 2.355,
        mean,
        _prior_precision(layout, shares, measurement, spread),
        start,
    )
