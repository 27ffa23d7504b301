"""The light that fell on a uniform phantom. With its coefficients stated, the fit's own model gives that directly:

    light on the surface ← light × image / prediction,    in the first millimetres below each place

The same ratio gives each wavelength's colour. Deeper down the prediction rests more on the stated values, so there it
only checks them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.inputs.calibration import LightPattern
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.lost_fading.recognition import lost_fading_of
from qpat_gpu.tissue.unknown_light.beliefs import slice_model
from qpat_gpu.tissue.unknown_light.calibrated_light import pattern_from
from qpat_gpu.tissue.unknown_light.fluence import Point, solve_point, transport_at
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene

ROUNDS, LONGEST_STEP = 6, 1.0  # the second is in log light
SMALL_CHANGE = 0.05  # of a log coefficient, for the derivative by it
DEPTH_STEP = 0.05  # cm
WELL_LIT = 0.5  # of the brightest light


class PhantomLight(NamedTuple):
    """On the host. `measured` and `predicted` are (wavelengths, *cells), with NaN outside the phantom."""

    strengths: np.ndarray  # (wavelengths,): gain × colour
    pattern: LightPattern
    tells_level: bool
    by_absorption: float  # d log(brightness) / d log(absorption)
    by_scattering: float
    depth: float  # at which the light was read
    attenuation: np.ndarray  # (wavelengths,): the rate at which the prediction fades, per cm
    excess_attenuation: np.ndarray  # that of the image, less this
    attenuation_sd: float  # of the logarithm of their ratio, were the stated values exact
    uneven_share: float  # of the phantom, that is not like the rest at its depth
    measured: np.ndarray
    predicted: np.ndarray
    depths: np.ndarray  # (*cells), with NaN where the light is weak
    spacing: tuple[float, ...]


class _UniformPhantom:
    def __init__(self, problem: Problem) -> None:
        model = ScanModel.of(problem)
        beliefs = replace(model.beliefs, slice=slice_model(problem, model.scan, is_real_scanner=True))
        self.model = model._replace(beliefs=beliefs)
        self.scene = Scene(self.model, problem)
        self._usual = {name: parameter.mean for name, parameter in self.scene.host_parameters._asdict().items()}
        self._usual["log_skin_share"] = 0 * self._usual["log_skin_share"]

    def absorbed(self, log_light: np.ndarray, more_absorption: float = 0.0, more_scattering: float = 0.0) -> np.ndarray:
        """(images, cells), under this light (surface cells,) and with the stated log coefficients raised."""
        values = self._usual | {
            "log_light": log_light + 0 * self._usual["log_light"],
            "log_bulk": self._usual["log_bulk"] + more_absorption,
            "log_scattering": self._usual["log_scattering"] + more_scattering,
        }
        scene, xp = self.scene.with_fixed_parameters(self.model, values), self.scene.xp
        log_absorption = xp.asarray(values["log_bulk"])[:, None] + xp.zeros(scene.values.shape)
        point = Point(log_absorption, 0 * log_absorption, xp.zeros(0))
        for _ in range(2):
            point = solve_point(scene, transport_at(scene, point), log_absorption, point.weights)
        return to_host(ModelImage(scene, point).absorbed) * scene.cells.tissue


def _shallow_weights(model: ScanModel, tells_level: bool) -> np.ndarray:
    """Below the skin, where diffusion holds. An image that lacks the bulk shows only the surface."""
    cells = model.scan.cells
    first, last = priors.phantom_depths if tells_level else (-np.inf, priors.phantom_depths[0])
    half_cell = max(cells.lattice.spacing) / 2
    return 1.0 * (model.scan.has_data.all(axis=0) & (cells.depth > first) & (cells.depth < last + half_cell))


def _fitted_log_light(phantom: _UniformPhantom, signal: np.ndarray, shallow: np.ndarray) -> np.ndarray:
    """(surface cells,), for the mean of the images."""
    cells, surface = phantom.scene.cells, phantom.scene.host_surface
    log_light, least = np.zeros(len(surface)), priors.stray_light**2 * np.quantile(signal[:, shallow > 0], 0.9)
    for number in range(ROUNDS):
        both = np.stack([signal.mean(axis=0), phantom.absorbed(log_light).mean(axis=0)])
        measured, predicted = cells.smoothed(both, shallow + 1e-6 * cells.tissue, priors.pattern_length)[:, surface]
        step = np.log(np.maximum(measured, least) / predicted)
        log_light += step.clip(-LONGEST_STEP, LONGEST_STEP) if number else step
        log_light = np.maximum(log_light, log_light.max() + 2 * np.log(priors.stray_light))
    return log_light


def _rate_of_fading(images: np.ndarray, depth: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """(images,): minus the slope of the log brightness against depth, over layers."""
    layers = (depth[counted] / DEPTH_STEP).astype(int)
    filled = np.unique(layers)
    if len(filled) < 3:
        return np.full(len(images), np.nan)
    means = np.array([row[counted][layers == layer].mean() for row in (depth, *images) for layer in filled])
    depths, *brightness = means.reshape(-1, len(filled))
    return -np.polyfit(depths, np.log(np.maximum(brightness, TINY)).T, 1)[0]


def _uneven_share(model: ScanModel, signal: np.ndarray, predicted: np.ndarray, counted: np.ndarray) -> float:
    """Of the cells whose ratio to the prediction is unlike that of the others at their depth."""
    cells = model.scan.cells
    measured, expected = cells.smoothed(np.stack([signal.mean(axis=0), predicted.mean(axis=0)]), counted, DEPTH_STEP)
    log_ratio = np.log(np.maximum(measured, TINY) / (expected + TINY))[counted]
    layers = (cells.depth[counted] / DEPTH_STEP).astype(int)
    for layer in np.unique(layers):
        log_ratio[layers == layer] -= np.median(log_ratio[layers == layer])
    return float(np.mean(abs(log_ratio) > priors.phantom_unevenness)) if counted.any() else 0.0


def _attenuation_sd(phantom: _UniformPhantom, attenuation: float) -> float:
    """How well an image shows its fading. Without a stated beam, what is lost across the slice is in doubt too."""
    scan, beliefs = phantom.model.scan, phantom.model.beliefs
    slice_loss = 1 / (2 * beliefs.slice.beam_sd**2) if beliefs.slice.beam_sd else beliefs.slice.loss
    of_slice = beliefs.slice.loss_sd * slice_loss / (2 * attenuation**2)
    return float(np.hypot(priors.phantom_fading_sd[scan.under_probe or scan.is_foreign], of_slice))


def light_on_phantom(problem: Problem) -> PhantomLight:
    phantom = _UniformPhantom(problem)
    model, scene, cells, scan = phantom.model, phantom.scene, phantom.scene.cells, phantom.model.scan
    tells_level = scan.losses.hears_bulk and lost_fading_of(problem.measurement).probability < 1 / 2
    signal, shallow = model.signal if tells_level else abs(scan.values), _shallow_weights(model, tells_level)

    log_light = _fitted_log_light(phantom, signal, shallow)
    predicted = phantom.absorbed(log_light)
    by_absorption, by_scattering = (
        float(np.log(np.sum(changed @ shallow) / np.sum(predicted @ shallow)) / SMALL_CHANGE)
        for changed in (phantom.absorbed(log_light, SMALL_CHANGE), phantom.absorbed(log_light, 0.0, SMALL_CHANGE))
    )
    ratios = np.maximum(signal @ shallow, TINY) / (predicted @ shallow)
    predicted *= ratios[:, None]

    # The checks count only what stands clear of the noise; and under a probe, only what lies below its light.
    light = np.zeros(cells.lattice.size)
    light[scene.host_surface] = np.exp(log_light - log_light.max())
    is_lit = cells.smoothed(light, light > 0, priors.phantom_checked_depth / 2) > WELL_LIT
    is_lit |= not scan.under_probe
    is_clear = predicted.mean(axis=0) > priors.visible_to_noise * model.visibility.noise.mean(axis=0)
    checked = cells.below_skin & scan.has_data.all(axis=0) & is_lit & is_clear
    counted = checked & (cells.depth < priors.phantom_checked_depth)
    attenuation = _rate_of_fading(predicted, cells.depth, counted)

    def on_grid(values: np.ndarray, shown: np.ndarray) -> np.ndarray:
        return cells.lattice.unflatten(np.where(shown, values, np.nan))

    pattern, mean_light = pattern_from(scan, scene.host_surface, np.exp(log_light))
    return PhantomLight(
        strengths=scan.unit * mean_light * ratios,
        pattern=pattern,
        tells_level=tells_level,
        by_absorption=by_absorption,
        by_scattering=by_scattering,
        depth=float(cells.depth @ (shallow * predicted[0]) / (shallow @ predicted[0])),
        attenuation=attenuation,
        excess_attenuation=_rate_of_fading(signal, cells.depth, counted) - attenuation,
        attenuation_sd=_attenuation_sd(phantom, float(attenuation.mean())),
        uneven_share=_uneven_share(model, signal, predicted, counted if scan.under_probe else checked),
        measured=on_grid(scan.unit * signal, cells.tissue),
        predicted=on_grid(scan.unit * predicted, cells.tissue),
        depths=on_grid(cells.depth, cells.tissue & is_lit),
        spacing=cells.lattice.spacing,
    )
