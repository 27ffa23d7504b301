"""Tissue that looks like blood, water, fat and the named dyes is just that.

    misfit = P ((μa − water and fat) / mean μa − the error of blood's tables)        in each cell

P projects out all mixtures of the haemoglobins and the dyes, and whitens what is left. A light of the wrong colour
leaves a misfit. The loss is Geman and McClure's, which stops growing, so a substance that was not named is left alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import AtLastPoint, Linearisation, Term


@fused
def _sharpness(colour_variance: Array, water_share: Array) -> Array:
    """Noise weakens the test, and so do water and fat where they are much of the absorption."""
    more_variance = colour_variance + (priors.water_error * water_share) ** 2
    return 1 / np.sqrt(1 + more_variance / priors.spectral_sd**2)


@fused
def _misfit(before_tables: Array, per_table: Array, toward_cope: Array, sharpness: Array) -> tuple[Array, Array]:
    """And its square, as far as it counts."""
    misfit = before_tables - per_table * toward_cope
    return misfit, (sharpness * misfit) ** 2


@fused
def _damping(chi_square: Array, degrees: int) -> Array:
    return 1 + chi_square / (priors.spectral_outlier * degrees)


@fused
def _without_water(relative_change: Array, water_change: Array, mean: Array) -> Array:
    return relative_change - water_change / mean


@fused
def _misfit_change(
    weight: Array, of_spectrum: Array, per_table: Array, table_step: Array, per_mean: Array, mean_step: Array
) -> Array:
    return weight * (of_spectrum - per_table * table_step - per_mean * mean_step)


@fused
def _by_log_absorption(shape: Array, by_spectrum: Array, by_mean: Array, images: int) -> Array:
    return shape * (by_spectrum - by_mean / images)


@fused
def _loss(damping: Array, samples: Array, degrees: int) -> Array:
    return samples * priors.spectral_outlier * degrees / 2 * (1 - 1 / damping)


class _Spectral(NamedTuple):
    shape: Array  # μa / mean μa, as (images, cells)
    mean: Array  # (cells,)
    before_tables: Array  # the misfit under the usual table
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
        self._diagonal = (self._projection**2).sum() / max(scene.images - 1, 1)

        # The term acts on the visible cells below the skin, and its arrays hold only those.
        self._cells = self.xp.asarray(np.flatnonzero(scene.cells.below_skin & scene.model.visibility.visible))
        self._spectral = AtLastPoint(self._spectral_at)

    @property
    def applies(self) -> bool:
        return self._degrees > 0 and len(self._cells) > 0

    def _own(self, values: Array) -> Array:
        return self.xp.take(values, self._cells, -1)

    def _on_all_cells(self, values: Array) -> Array:
        spread = self.xp.zeros((*values.shape[:-1], self.scene.cells.lattice.size))
        spread[..., self._cells] = values
        return spread

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        scene, xp = self.scene, self.xp
        absorption = xp.exp(self._own(point.log_absorption))
        mean = absorption.mean(axis=0)
        self._sharpness = _sharpness(self._own(scene.colour_variance), scene.beliefs.water_and_fat.mean.mean() / mean)
        self._per_table = self._table_change @ (absorption / mean)

        counted = 1.0
        if not scene.beliefs.specimen.may_live:  # a phantom's gel is no blood, but its tubes may hold some
            bulk = xp.exp(scene.parameters.log_bulk.at(point.weights)).mean()
            counted = soft_step(mean, priors.tube_over_gel * bulk)
        affordable = priors.most_spectral_samples / ((counted * self._sharpness**2).sum() + 1)
        self._samples = self.credibility * counted * xp.minimum(affordable, scene.cells.samples_per_cell)

        # A background dilutes the misfit that differs from cell to cell, but has a wrongly tinted light's misfit too.
        *_, misfit, damping = self._spectral.renewed(point)
        weight = self._samples * (self._sharpness / damping) ** 2
        weighted = self._on_all_cells(xp.concatenate([weight[None], weight * misfit]))
        blurred = self._own(scene.cells.lattice.blur(weighted, priors.spectral_noise_reach))
        local_mean = blurred[1:] / (blurred[0] + TINY)
        self.contrast_slope = self._on_all_cells(weight * ((misfit - local_mean) ** 2).sum(axis=0))

    def _spectral_at(self, point: Point) -> _Spectral:
        absorption, parameters = self.xp.exp(self._own(point.log_absorption)), self.scene.parameters
        mean = absorption.mean(axis=0)
        before_tables = self._projection @ ((absorption - parameters.water_and_fat.at(point.weights)[:, None]) / mean)
        toward_cope = parameters.toward_cope.change(point.weights)[0]
        misfit, squares = _misfit(before_tables, self._per_table, toward_cope, self._sharpness)
        damping = _damping(squares.sum(axis=0), self._degrees)
        return _Spectral(absorption / mean, mean, before_tables, misfit, damping)

    def cost(self, point: Point, image: ModelImage) -> Array:
        return _loss(self._spectral(point).damping, self._samples, self._degrees).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        shape, mean, before_tables, misfit, damping = self._spectral(point)
        water_and_fat, toward_cope = self.scene.parameters.water_and_fat, self.scene.parameters.toward_cope
        weight = self._samples**0.5 * self._sharpness / damping
        per_table, per_water = self._per_table * toward_cope.modes[0, 0], -1 / mean

        def apply(step: Point) -> Array:
            relative_change = shape * self._own(step.log_absorption)
            without_water = _without_water(relative_change, water_and_fat.change(step.weights)[..., None], mean)
            of_mean = before_tables, relative_change.mean(axis=-2, keepdims=True)
            of_table = per_table, step.weights[..., toward_cope.span, None]
            return _misfit_change(weight, self._projection @ without_water, *of_table, *of_mean)

        def add_gradient(residual: Array, gradient: Point) -> None:
            by_misfit = weight * residual
            by_spectrum = self._projection.T @ by_misfit
            by_mean = (before_tables * by_misfit).sum(axis=0)
            gradient.log_absorption[:, self._cells] += _by_log_absorption(shape, by_spectrum, by_mean, len(shape))
            water_and_fat.add_gradient(by_spectrum @ per_water, gradient.weights)
            gradient.weights[toward_cope.span] -= per_table.reshape(-1) @ by_misfit.reshape(-1)

        colour_diagonal = self._on_all_cells(weight**2 * self._diagonal)
        return Linearisation(weight * misfit, apply, add_gradient, colour_diagonal=colour_diagonal)
