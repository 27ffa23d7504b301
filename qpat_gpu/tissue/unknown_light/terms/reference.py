"""A region of known saturation has the colour of such blood. That fixes the light's colour.

    residual = W (log of the region's absorption − log(blood of that saturation + water and fat))

W leaves out the brightness, and whitens the rest by the error of a region's colour and of the stated saturation. The
absorption is the image over the light, so it falls as the light rises. A small vessel is lost in the coarse cells, so
the solver reads it from the maps on the image's own pixels, before each step.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term


def _whitener(wavelengths: np.ndarray, saturation: float) -> np.ndarray:
    """(images − 1, images)"""
    oxy, deoxy = np.nan_to_num(haemoglobin_spectra(wavelengths), nan=1.0)
    by_saturation = priors.reference_saturation_sd * (oxy - deoxy) / (deoxy + saturation * (oxy - deoxy))
    own_sd = np.where(np.isfinite(haemoglobin_spectra(wavelengths)[0]), priors.reference_colour_sd, 1.0)
    colours = np.linalg.svd(np.ones((1, len(wavelengths))))[2][1:]
    covariance = colours @ (np.diag(own_sd**2) + np.outer(by_saturation, by_saturation)) @ colours.T
    return np.linalg.solve(np.linalg.cholesky(covariance), colours)


class KnownSaturation(Term):
    evidence = "the region of known saturation"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.references = references = scene.beliefs.references
        if not references:
            return
        shares = scene.cells.means(1.0 * np.stack([one.inside for one in references])) * scene.cells.tissue + TINY
        self._mean_over_region = self.xp.asarray((shares / shares.sum(axis=1, keepdims=True)).T)  # (cells, regions)
        self._whiten = self.xp.asarray(
            np.stack([_whitener(scene.scan.wavelengths, one.saturation) for one in references])
        )
        self._implied_log_light: Array = None  # (images, regions)

    @property
    def applies(self) -> bool:
        return bool(self.references)

    def _log_light(self, point: Point) -> Array:
        """(..., images, regions)"""
        return point.log_fluence @ self._mean_over_region

    def see(self, point: Point, absorption: Array) -> None:
        """`absorption` is (images, pixels), as the maps have it at this point."""
        scene, weights, misfits = self.scene, to_host(point.weights), []
        water_and_fat = scene.host_parameters.water_and_fat.at(weights).clip(0)
        toward_cope = float(scene.host_parameters.toward_cope.at(weights)[0])
        oxy, deoxy = np.nan_to_num(haemoglobin_spectra(scene.scan.wavelengths, toward_cope), nan=1.0)
        for inside, saturation in self.references:
            spectra = to_host(absorption[:, self.xp.asarray(np.flatnonzero(inside))])
            brightness, blood = spectra.mean(axis=0), deoxy + saturation * (oxy - deoxy)
            measured = np.median(spectra / brightness, axis=1) * np.median(brightness)
            others = water_and_fat * min(measured.mean() / (2 * water_and_fat.mean() + TINY), 1)
            misfits.append(np.log(measured / (others + blood * (measured - others).mean() / blood.mean())))
        self._implied_log_light = self._log_light(point) + self.xp.asarray(np.transpose(misfits))

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        """Until the solver has made maps, the cells stand in for them."""
        if self._implied_log_light is None:
            self.see(point, self.scene.cells.on_pixels(self.xp.exp(point.log_absorption)))

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        def whitened(log_light: Array) -> Array:
            """(..., regions, images − 1)"""
            return (self._whiten * log_light.swapaxes(-1, -2)[..., None, :]).sum(axis=-1)

        def add_gradient(residual: Array, gradient: Point) -> None:
            by_log_light = (self._whiten * residual[..., None]).sum(axis=1)
            gradient.log_fluence[:] += (self._mean_over_region @ by_log_light).T

        residual = whitened(self._log_light(point) - self._implied_log_light)
        return Linearisation(residual, lambda step: whitened(self._log_light(step)), add_gradient)
