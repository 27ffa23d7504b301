"""Many wavelengths. Tissue has few substances, so a few wavelengths settle the light, and the others follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point, Transport, solve_point
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene

MOST_FITTED = 6  # wavelengths
LEAST_ABSORPTION_SHARE = 0.25  # an interpolated absorption stays above this share of the least fitted one


class Lighting(NamedTuple):
    """What the fit found, for every image."""

    log_fluence: Array  # (images, cells)
    background: Array  # (images, cells)
    log_gain: Array  # (images, cells)
    first_layer_loss: Array  # (images,)
    bulk: Array  # (images,), per cm
    scattering: Array  # (images,), per cm


def _spectral_modes(wavelengths: np.ndarray, dyes: np.ndarray) -> np.ndarray:
    """(modes, wavelengths): a tissue's spectrum is a random sum of its substances and of a few smooth bumps."""
    tables = np.nan_to_num([*(built_in_spectrum(name).at(wavelengths) for name in (*HAEMOGLOBINS, "water")), *dyes])
    centres = np.linspace(wavelengths.min(), wavelengths.max() + 1, MOST_FITTED)
    bumps = np.exp(-(((wavelengths - centres[:, None]) / (centres[1] - centres[0])) ** 2) / 2)
    return np.vstack([tables / (tables.mean(axis=1, keepdims=True) + TINY), priors.edge_colour_sd * bumps])


def images_to_fit(model: ScanModel) -> np.ndarray:
    """All lights of the wavelengths that tell most of the others. Each next one is the least well predicted so far."""
    scan, beliefs, lights = model.scan, model.beliefs, model.scan.lights
    if len(scan.wavelengths) <= MOST_FITTED * lights:
        return np.arange(len(scan.wavelengths))

    unexplained = _spectral_modes(scan.wavelengths[::lights], beliefs.dyes[:, ::lights])
    unexplained /= np.linalg.norm(unexplained, axis=0)
    chosen: list[int] = []
    for _ in range(MOST_FITTED):
        variance = (unexplained**2).sum(axis=0)
        variance[chosen] = -1
        best = int(variance.argmax())
        chosen.append(best)
        unexplained -= np.outer(unexplained[:, best], unexplained[:, best] @ unexplained) / (variance[best] + TINY)
    return (np.sort(chosen)[:, None] * lights + np.arange(lights)).reshape(-1)


def _lighting_at(scene: Scene, point: Point) -> Lighting:
    xp, parameters, weights = scene.xp, scene.parameters, point.weights
    return Lighting(
        log_fluence=point.log_fluence,
        background=parameters.background.at(weights),
        log_gain=parameters.log_gain.at(weights),
        first_layer_loss=parameters.first_layer_loss.at(weights),
        bulk=xp.exp(parameters.log_bulk.at(weights)),
        scattering=xp.exp(parameters.log_scattering.at(weights)),
    )


def _regression_on_fitted(model: ScanModel, fitted: np.ndarray) -> np.ndarray:
    """(images, fitted images): the best linear prediction of each image's absorption from the fitted ones."""
    modes = _spectral_modes(model.scan.wavelengths, model.beliefs.dyes)
    among_fitted = modes[:, fitted].T @ modes[:, fitted] + priors.spectral_sd**2 * np.eye(len(fitted))
    return np.linalg.solve(among_fitted, modes[:, fitted].T @ modes).T


def _with_fitted_energy(scene: Scene, point: Point) -> Point:
    """With the fluence scaled so that the image fits best, for a pulse whose energy is not stated."""
    image = ModelImage(scene, point)
    weight = (
        (scene.misfit_weight > 0)
        * scene.below_skin
        / (scene.noise**2 + (priors.least_texture_sd * image.absorbed) ** 2)
        * image.absorbed
    )
    energy = (weight * (scene.values - image.background)).sum() / ((weight * image.absorbed).sum() + TINY)
    return point._replace(log_fluence=point.log_fluence + scene.xp.log(abs(energy) + TINY))


def lighting_of_all(scene: Scene, point: Point, transport: Transport, fitted: np.ndarray, model: ScanModel) -> Lighting:
    """`scene` holds the `fitted` images, and `model` holds all.

    Each image takes its absorption from the fitted ones, and its parameters from the nearest. One solve follows.
    """
    scan, beliefs = model.scan, model.beliefs
    if len(fitted) == len(scan.values):
        return _lighting_at(scene, point)

    xp, parameters, weights = scene.xp, scene.host_parameters, to_host(point.weights)
    values = {name: parameter.at(weights) for name, parameter in parameters._asdict().items()}
    regression = _regression_on_fitted(model, fitted)
    absorption, bulk = xp.exp(point.log_absorption), np.exp(values["log_bulk"])
    scattering = beliefs.log_scattering
    log_scattering = scattering.mean + weights[parameters.log_scattering.span] @ scattering.modes
    expected = model.background
    background = expected.mean + np.tensordot(weights[parameters.background.span], expected.modes, 1)
    tint_modes, end = beliefs.log_tint.modes, parameters.log_light.span.stop
    log_tint = weights[end - len(tint_modes) : end] @ tint_modes

    parts: list[Lighting] = []
    for image, wavelength in enumerate(scan.wavelengths):
        row = np.array([image])
        same_light = scan.light_numbers[fitted] == scan.light_numbers[image]
        nearest = int(np.where(same_light, abs(scan.wavelengths[fitted] - wavelength), np.inf).argmin())

        own = {name: value[nearest : nearest + 1] for name, value in values.items()}
        own["background"], own["log_scattering"] = background[row], log_scattering[row]
        own["log_bulk"] = np.log(np.maximum(regression[row] @ bulk, LEAST_ABSORPTION_SHARE * bulk.min()))
        if scan.energies_stated:
            untinted = values["log_light"] - log_tint[fitted, None]
            own["log_light"] = untinted[same_light].mean(axis=0, keepdims=True) + log_tint[image]
        own_scene = scene.with_fixed_parameters(model.of_images(row), own)

        predicted = xp.asarray(regression[row]) @ absorption
        log_absorption = xp.log(xp.maximum(predicted, LEAST_ABSORPTION_SHARE * absorption.min(axis=0)))
        own_transport = Transport(*(part[nearest, None] for part in transport))
        own_point = solve_point(own_scene, own_transport, log_absorption, xp.zeros(0))
        if not scan.energies_stated:
            own_point = _with_fitted_energy(own_scene, own_point)
        parts.append(_lighting_at(own_scene, own_point))
    return Lighting._make(xp.concatenate(rows) for rows in zip(*parts))
