"""Tissue that looks like blood, water, fat and the named dyes is just that.

    misfit = P ((μa − water and fat) / mean μa − the error of blood's tables)        in each cell

P projects out all mixtures of the haemoglobins and the dyes, and whitens what is left. A light of the wrong colour
leaves a misfit. The loss is Geman and McClure's, which stops growing, so a substance that was not named is left alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.blood.spectra import USUAL_TOWARD_COPE, haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term


class _Spectral(NamedTuple):
    shape: Array  # μa / mean μa, as (images, cells)
    mean: Array  # (cells,)
    misfit: Array  # (degrees of freedom, cells)
    damping: Array  # (cells,): 1 + χ² / (priors.spectral_outlier × degrees of freedom)


class BloodSpectra(Term):
    evidence = "the spectra of blood"
    credibility = 1.0
    """That the sample is blood at all. The solver lowers it if the data say otherwise."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        scan, beliefs = scene.scan, scene.beliefs
        blood = haemoglobin_spectra(scan.wavelengths)
        substances = np.vstack([*blood, beliefs.dyes])
        distinct = len(set(scan.wavelengths.tolist()))
        self._degrees = distinct - len(substances) if np.isfinite(substances).all() else 0

        complement = np.linalg.svd(np.nan_to_num(substances))[2][len(substances) :]
        local_water = priors.local_water_share * beliefs.water_and_fat.modes / np.exp(beliefs.log_bulk.mean.mean())
        covariance = (
            complement @ (local_water.T @ local_water + priors.spectral_sd**2 * np.eye(scene.images)) @ complement.T
        )
        self._projection = self.xp.asarray(np.linalg.solve(np.linalg.cholesky(covariance), complement))

        # How the misfit of a spectrum's blood changes from one table to the other.
        by_table = haemoglobin_spectra(scan.wavelengths, 1.0) - haemoglobin_spectra(scan.wavelengths, 0.0)
        blood_in_spectrum = np.linalg.pinv(np.nan_to_num(substances).T)[:2]
        self._table_change = self._projection @ self.xp.asarray(np.nan_to_num(by_table).T @ blood_in_spectrum)

    @property
    def applies(self) -> bool:
        return self._degrees > 0

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        """Noise weakens the test, and so do water and fat where they are much of the absorption."""
        scene, xp = self.scene, self.xp
        water_share = scene.parameters.water_and_fat.mean.mean() / xp.exp(point.log_absorption).mean(axis=0)
        more_variance = scene.colour_variance + (priors.water_error * water_share) ** 2
        self._sharpness = (1 + more_variance / priors.spectral_sd**2) ** -0.5

        absorption = xp.exp(point.log_absorption)
        self._per_table = self._table_change @ (absorption / absorption.mean(axis=0))

        counted = scene.below_skin * scene.visible
        if not scene.beliefs.specimen.may_live:  # a phantom's gel is no blood, but its tubes may hold some
            bulk = xp.exp(scene.parameters.log_bulk.at(point.weights)).mean()
            counted = counted * soft_step(absorption.mean(axis=0), priors.tube_over_gel * bulk)
        affordable = priors.most_spectral_samples / ((counted * self._sharpness**2).sum() + 1)
        self._samples = self.credibility * counted * xp.minimum(affordable, scene.cells.samples_per_cell)

        # A background dilutes the misfit that differs from cell to cell, but has a wrongly tinted light's misfit too.
        _, _, misfit, damping = self._spectral(point)
        weight, blur = self._samples * (self._sharpness / damping) ** 2, scene.cells.lattice.blur
        reach = priors.spectral_noise_reach
        local_mean = blur(weight * misfit, reach) / (blur(weight, reach) + TINY)
        self.contrast_slope = weight * ((misfit - local_mean) ** 2).sum(axis=0)

    def _spectral(self, point: Point) -> _Spectral:
        absorption = self.xp.exp(point.log_absorption)
        mean = absorption.mean(axis=0)
        water_and_fat = self.scene.parameters.water_and_fat.at(point.weights)[:, None]
        misfit = self._projection @ ((absorption - water_and_fat) / mean)
        misfit -= self._per_table * (self.scene.parameters.toward_cope.at(point.weights)[0] - USUAL_TOWARD_COPE)
        chi_square = ((self._sharpness * misfit) ** 2).sum(axis=0)
        return _Spectral(absorption / mean, mean, misfit, 1 + chi_square / (priors.spectral_outlier * self._degrees))

    def cost(self, point: Point, image: ModelImage) -> Array:
        height = priors.spectral_outlier * self._degrees / 2
        return height * (self._samples * (1 - 1 / self._spectral(point).damping)).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        shape, mean, misfit, damping = self._spectral(point)
        water_and_fat, images = self.scene.parameters.water_and_fat, self.scene.images
        toward_cope = self.scene.parameters.toward_cope
        weight = self._samples**0.5 * self._sharpness / damping

        before_tables = misfit + self._per_table * (toward_cope.at(point.weights)[0] - USUAL_TOWARD_COPE)

        def apply(step: Point) -> Array:
            relative_change = shape * step.log_absorption
            by_water = (water_and_fat.change(step.weights) @ self._projection.T)[..., None] / mean
            by_table = self._per_table * toward_cope.change(step.weights)[..., :1, None]
            by_mean = before_tables * relative_change.mean(axis=-2, keepdims=True)
            return weight * (self._projection @ relative_change - by_water - by_table - by_mean)

        def add_gradient(residual: Array, gradient: Point) -> None:
            by_spectrum = self._projection.T @ (weight * residual)
            by_mean = (before_tables * weight * residual).sum(axis=0) / images
            gradient.log_absorption[:] += shape * (by_spectrum - by_mean)
            water_and_fat.add_gradient(-(by_spectrum / mean).sum(axis=1), gradient.weights)
            by_table = -(self._per_table * weight * residual).sum() / images
            toward_cope.add_gradient(by_table * self.xp.ones(images), gradient.weights)

        colour_diagonal = weight**2 * (self._projection**2).sum() / (images - 1)
        return Linearisation(weight * misfit, apply, add_gradient, colour_diagonal=colour_diagonal)
