"""Many wavelengths. Tissue has few substances, so a few wavelengths settle the light, and the others follow from
them."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.beliefs import EDGE, SPECTRA
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Medium, Point, solved
from qpat_gpu.tissue.fit.maps import Lighting
from qpat_gpu.tissue.fit.observed import Observed
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.stated import Stated

MOST_FITTED = 6


def _covariance(wavelengths: np.ndarray, dyes: np.ndarray) -> np.ndarray:
    """The root (parts, wavelengths) of a tissue's spectrum: substances, and whatever else varies smoothly."""
    tables = np.nan_to_num([*(built_in_spectrum(name).at(wavelengths) for name in (*HAEMOGLOBINS, "water")), *dyes])
    centres = np.linspace(wavelengths.min(), wavelengths.max() + 1, MOST_FITTED)
    smooth = np.exp(-(((wavelengths - centres[:, None]) / (centres[1] - centres[0])) ** 2) / 2)
    return np.vstack([tables / (tables.mean(axis=1, keepdims=True) + TINY), EDGE[1] * smooth])


def fitted_images(stated: Stated, dyes: np.ndarray) -> np.ndarray:
    """All lights of the wavelengths that tell most of the others: each next one is the least known so far."""
    lights = int(stated.lights.max()) + 1
    if len(stated.wavelengths) <= MOST_FITTED * lights:
        return np.arange(len(stated.wavelengths))
    root, chosen = _covariance(stated.wavelengths[::lights], dyes[:, ::lights]), list[int]()
    root /= np.linalg.norm(root, axis=0)
    for _ in range(MOST_FITTED):
        left = (root**2).sum(axis=0)
        left[chosen] = -1
        chosen.append(int(left.argmax()))
        root -= np.outer(root[:, chosen[-1]], root[:, chosen[-1]] @ root) / (left[chosen[-1]] + TINY)
    return (np.sort(chosen)[:, None] * lights + np.arange(lights)).reshape(-1)


def lighting_of(scene: Scene, point: Point) -> Lighting:
    xp, unknowns = scene.xp, scene.unknowns
    bulk, scattering = (xp.exp(each.at(point.weights)) for each in (unknowns.bulk, unknowns.scattering))
    layer = unknowns.first_layer.at(point.weights)
    return Lighting(
        point.fluence + unknowns.gain.at(point.weights),
        unknowns.haze.at(point.weights),
        scene.clutter,
        layer,
        bulk,
        scattering,
    )


def lighting_of_all(
    scene: Scene, point: Point, medium: Medium, fitted: np.ndarray, observed: Observed, stated: Stated, dyes: np.ndarray
) -> Lighting:
    """Each image that was not `fitted` has its absorption from those that were, and then one solve of its own."""
    if len(fitted) == len(observed.values):
        return lighting_of(scene, point)
    xp, weights, known, lights = scene.xp, to_host(point.weights), scene.host_unknowns, stated.lights
    root = _covariance(stated.wavelengths, dyes)
    mixing = np.linalg.solve(
        root[:, fitted].T @ root[:, fitted] + SPECTRA**2 * np.eye(len(fitted)), root[:, fitted].T @ root
    ).T
    nearest = (
        abs(stated.wavelengths[:, None] - stated.wavelengths[fitted]) + 1e6 * (lights[:, None] != lights[fitted])
    ).argmin(1)
    absorption, bulk = xp.exp(point.absorption), np.exp(known.bulk.at(weights))
    scattering = stated.scattering[0] + weights[known.scattering.span] @ stated.scattering[1]
    found: list[Lighting] = []
    for row, near in enumerate(nearest.tolist()):
        own = np.array([row])
        one = scene.for_one_image(observed.rows(own), stated.rows(own), weights, near, scattering[row])
        one.unknowns.bulk.mean[:] = float(np.log(max(mixing[row] @ bulk, bulk.min() / 4)))
        mixed = xp.log(xp.maximum(xp.asarray(mixing[own]) @ absorption, absorption.min(axis=0) / 4))
        guess = solved(
            one, Medium(medium.diffusion[near, None], medium.loss[near, None], medium.escape), mixed, xp.zeros(0)
        )
        if not stated.pulse_energies:
            image = Image(one, guess)
            weight = one.present * one.inner / (one.noise**2 + one.clutter**2) * image.absorbed
            gain = (weight * (one.values - image.haze)).sum() / ((weight * image.absorbed).sum() + TINY)
            guess = guess._replace(fluence=guess.fluence + xp.log(abs(gain) + TINY))
        found.append(lighting_of(one, guess))
    return Lighting._make(xp.concatenate(parts) for parts in zip(*found))
