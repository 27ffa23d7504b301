"""From the fitted light to maps on the image's own grid. Lengths are in cm, and images in the scene's unit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.fit import LightFit
from qpat_gpu.tissue.auto.light.fluence import first_layer
from qpat_gpu.tissue.auto.light.scene import Scene, pressures
from qpat_gpu.tissue.model.problem import Problem

SHARPENING_STEPS = 12
SMOOTHING_ROUNDS = 3
SMOOTHING_RTOL = 1e-7
FAINTEST = 0.02  # of the bulk's absorption; noise can put a node below it, but tissue cannot


class Seen(NamedTuple):
    """Each image is `fluence` × apparent absorption + `haze`. Arrays are (wavelengths, lights, nodes)."""

    fluence: Array
    haze: Array


def _sharpened(lattice: Lattice, images: Array, noise: Array, width: float) -> Array:
    """Richardson and Lucy's iteration. On a pedestal above the noise, it leaves the dark alone."""
    xp, pedestal = array_module(images), 4 * noise
    estimate = lifted = xp.maximum(images + pedestal, pedestal / 4)
    for _ in range(SHARPENING_STEPS):
        estimate = estimate * lattice.blur(lifted / lattice.blur(estimate, width, "reflect"), width, "reflect")
    return estimate - pedestal


class FineImages:
    def __init__(self, problem: Problem, scene: Scene) -> None:
        self._xp, self._scene, self._settings = scene.backend.xp, scene, problem.settings
        upload, grid = self._xp.asarray, scene.grid
        self._shape = len(problem.channels), scene.lights, -1
        images = pressures(problem.measurement).reshape(self._shape) / scene.unit
        self.lattice, self.tissue, self.depth = grid.fine, problem.model.tissue, upload(grid.fine_depth.reshape(-1))
        self.images, self.valid = upload(np.nan_to_num(images)), upload(np.isfinite(images)) & self.tissue
        self.noise = upload(np.prod(grid.factors) ** 0.5 * scene.noise).reshape(self._shape)
        self.relative_noise = self._xp.stack([channel.relative_noise for channel in problem.channels])

    def seen(self, fit: LightFit) -> Seen:
        xp, scene = self._xp, self._scene
        logs = scene.grid.refined(xp.log(xp.stack([field.diffuse for field in fit.fields])))
        for row, (loss, scattering) in enumerate(
            zip(fit.unknowns[:, scene.layout.layer].tolist(), fit.scattering.tolist())
        ):
            logs[row] -= loss * first_layer(self.depth, scattering)
        haze = xp.asarray(scene.haze.level) + xp.stack([field.haze for field in fit.fields])
        return Seen(xp.exp(logs).reshape(self._shape), scene.grid.refined(haze, whole=True).reshape(self._shape))

    def ratios(self, seen: Seen, point_spread: float = 0.0) -> tuple[Array, Array]:
        """Image over fluence, the lights pooled, and its inverse variance under the additive noise."""
        images = (self.images - seen.haze) * (self.images != 0)
        if point_spread:
            images = _sharpened(self.lattice, images, self.noise, point_spread)
        weights = self.valid * seen.fluence / self.noise**2
        precision = (weights * seen.fluence).sum(axis=1) + 1e-30
        return (weights * images).sum(axis=1) / precision, precision

    def unseen(self, fit: LightFit) -> Array:
        """The absorption of tissue that is too dark to see, as (wavelengths, 1)."""
        return self._xp.asarray(np.exp(fit.unknowns[:, self._scene.layout.dark]).reshape(self._shape).mean(axis=1))

    def shrunk(self, ratios: Array, precision: Array, unseen: Array) -> Array:
        """Each node on its own, drawn toward `unseen` as far as it is dark."""
        prior = 1 / unseen**2
        return self._xp.maximum((precision * ratios + prior * unseen) / (precision + prior), FAINTEST * unseen)

    def smoothed(self, ratios: Array, precision: Array, unseen: Array) -> Array:
        """Neighbours are alike unless the data show an edge. All wavelengths share the filter: it bends no spectrum."""
        xp, lattice, settings = self._xp, self.lattice, self._settings
        links, relative = lattice.links(self.tissue), ratios / unseen
        precision = 1 / (1 / (precision * unseen**2)).mean(axis=0)
        floor2 = (self.relative_noise**2).mean() / self._shape[1] + (settings.model_error or 0.01) ** 2
        prior = (
            self.tissue
            * float(np.prod(np.minimum(np.divide(lattice.spacing, objective.PATCH), 1)))
            / objective.UNSEEN_TISSUE**2
        )
        # Spots that stand clear of the noise begin at their own height.
        weight = xp.minimum(precision, 1 / floor2)
        level = (lattice.blur(weight * relative.mean(axis=0), 1.0) + 1) / (lattice.blur(weight, 1.0) + 1)
        for _ in range(SMOOTHING_ROUNDS):
            level = xp.maximum(level, 0.2)
            weight = self.tissue / (1 / precision + floor2 * level**2)
            freedom = (
                objective.NODE_TEXTURE**2 * level * lattice.ahead(level)
                + 2 * len(ratios) ** 0.5 * lattice.differences(level) ** 2
            )
            pull = prior / xp.maximum(level, 1) ** 4
            solver = LinearSolver(
                Stencil(lattice, settings.regularisation * links / freedom, weight + pull), settings.solver
            )
            maps = solver.solve(weight * relative + pull, SMOOTHING_RTOL)
            level = maps.mean(axis=0)
        return unseen * xp.where(self.tissue, xp.maximum(maps, FAINTEST), 1.0)


def streaming(absorption: Array, scattering: Array) -> Array:
    """By how much the light inside a strong absorber is below diffusion's."""
    return 1 + objective.STREAMING * (absorption / (absorption + scattering)) ** 0.5
