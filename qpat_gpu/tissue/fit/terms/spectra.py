"""Tissue that looks like blood, water, fat and the named dyes is just that.
Anything else is so far off that it is left."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term

SAMPLES = 200.0  # all cells share the tables' errors, so together they count as only this many


class Spectra(Term):
    evidence = "the spectra of blood"

    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        wavelengths = scene.stated.wavelengths
        free = np.vstack([*(built_in_spectrum(name).at(wavelengths) for name in HAEMOGLOBINS), sample.dyes])
        self._freedom = len(set(wavelengths.tolist())) - len(free) if np.isfinite(free).all() else 0
        # Water and fat vary from place to place by half of what they do between specimens.
        local = scene.stated.water_and_fat[1] / (2 * np.exp(scene.stated.bulk[0].mean()))
        others = np.linalg.svd(np.nan_to_num(free))[2][len(free) :]
        covariance = others @ (local.T @ local + beliefs.SPECTRA**2 * np.eye(scene.images)) @ others.T
        self._rows = self.xp.asarray(np.linalg.solve(np.linalg.cholesky(covariance), others))

    @property
    def applies(self) -> bool:
        return self._freedom > 0

    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        scene, counted = self.scene, self.scene.inner * self.scene.seen
        # Where water and fat are much of the absorption, their own variation spoils the test.
        wet = scene.unknowns.water_and_fat.mean.mean() / self.xp.exp(point.absorption).mean(axis=0)
        self._scale = (1 + (scene.variances[1] + (wet / 4) ** 2) / beliefs.SPECTRA**2) ** -0.5
        self._count = counted * self.xp.minimum(SAMPLES / ((counted * self._scale**2).sum() + 1), scene.cells.samples)
        return (self.expand(point, image).residual ** 2).sum(axis=0)

    def _parts(self, point: Point) -> tuple[Array, Array, Array, Array]:
        absorption = self.xp.exp(point.absorption)
        level = absorption.mean(axis=0)
        relative = (absorption - self.scene.unknowns.water_and_fat.at(point.weights)[:, None]) / level
        off = self._rows @ relative
        return absorption / level, level, off, 1 + ((self._scale * off) ** 2).sum(axis=0) / (4 * self._freedom)

    def cost(self, point: Point, image: Image) -> Array:
        """Geman and McClure's loss, which stops growing."""
        return 2 * self._freedom * (self._count * (1 - 1 / self._parts(point)[3])).sum()

    def expand(self, point: Point, image: Image) -> Expansion:
        (shares, level, off, stretch), usual = self._parts(point), self.scene.unknowns.water_and_fat
        weight, images = self._count**0.5 * self._scale / stretch, self.scene.images

        def apply(step: Point) -> Array:
            change = shares * step.absorption
            wet = (usual.change(step.weights) @ self._rows.T)[..., None] / level
            return weight * (self._rows @ change - wet - off * change.mean(axis=-2, keepdims=True))

        def add_gradient(values: Array, out: Point) -> None:
            force = self._rows.T @ (weight * values)
            out.absorption[:] += shares * (force - (off * weight * values).sum(axis=0) / images)
            usual.add_gradient(-(force / level).sum(axis=1), out.weights)

        return Expansion(weight * off, apply, add_gradient, (0.0, weight**2 * (self._rows**2).sum() / (images - 1)))
