"""The user has a fluence of their own, so nothing is fitted:

μa = the sum over the lights of pressure × fluence / (Γ × the sum of fluence²),    each weighted by its noise
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.inputs.settings import SETTING_NAMES
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.assessment import assess
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.estimate import Choices, Estimate, Uncertainty, Variance
from qpat_gpu.tissue.solver import Checkpoint, Solver, Stop, with_step

SUPPLIED = "supplied"
USED_SETTINGS = ("uncertainty", "chromophores", "max_iterations", "relative_noise", "additive_noise", "model_error")
LEAST_NOISE = 1e-9  # of an image's peak


@dataclass(frozen=True, kw_only=True)
class GivenFluenceState(Checkpoint):
    solver = "given fluence"


class GivenFluenceSolver(Solver):
    """It is finished from the start."""

    unused_settings = tuple(set(SETTING_NAMES) - set(USED_SETTINGS))

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.state = GivenFluenceState(stage="done", history=with_step({}, objective=0.0, stage="division"))
        self.advance()

    def advance(self) -> None:
        self.stop = Stop("the image was divided by the given fluence", converged=True)

    def _scattering(self) -> np.ndarray:
        """(wavelengths, 1), per cm: the stated or the usual."""
        problem, stated = self._problem, self._problem.stated_bulk
        if stated.scattering is not None or stated.diffusion is not None:
            return stated.implied_scattering()[:, None]
        return np.full((len(problem.channels), 1), specimen_named(problem.measurement.specimen).scattering.typical)

    def estimate(self) -> Estimate:
        problem, xp, channels = self._problem, self._problem.backend.xp, self._problem.channels
        measurement, tissue = problem.measurement, problem.model.tissue

        # (wavelengths, lights, nodes), in a unit in which each wavelength's light × absorption per cm is its data.
        fluence = xp.asarray(
            np.nan_to_num(measurement.fluence.reshape(len(channels), problem.lights, -1).astype(float))
        )
        data_units = xp.asarray([channel.data_unit for channel in channels])[:, None, None]
        data, valid = xp.stack([one.data for one in channels]), xp.stack([one.valid for one in channels])
        light = valid * fluence * problem.centimetres_per_unit / data_units
        noise = xp.stack([one.additive_noise + LEAST_NOISE * one.data.max() for one in channels])
        relative_variance = xp.stack([(one.relative_noise**2).mean(axis=0) for one in channels]) / problem.lights

        precision = ((light / noise) ** 2).sum(axis=1)
        is_lit = precision > 0
        measured = (data * light / noise**2).sum(axis=1) / xp.where(is_lit, precision, 1.0)
        bulk = xp.stack([abs(xp.median(row[lit])) for row, lit in zip(measured, is_lit)])[:, None]
        absorption = xp.where(is_lit, xp.maximum(measured, priors.faintest * bulk), bulk)

        predicted = data_units * light * absorption[:, None]
        residual, visibility = assess(problem, fluence, predicted, predicted)
        own = relative_variance + 1 / (precision * absorption**2 + 1e-30)
        fluence_sd = problem.settings.model_error or priors.diffusion_sd
        colour_sd = fluence_sd * priors.diffusion_colour_sd / priors.diffusion_sd
        budget = {
            "the given fluence": Variance(shared=fluence_sd**2, colour_shared=colour_sd**2),
            "noise": Variance(own=own * is_lit, colour_own=own * is_lit),
            "too little light": Variance(shared=own * ~is_lit, colour_shared=own * ~is_lit),
        }
        specimen = specimen_named(measurement.specimen)
        uncertainty = Uncertainty(budget, xp.full(absorption.shape, specimen.scattering.sd))
        choices: Choices = {"light": SUPPLIED, "scale": [1.0] * len(channels)}
        if specimen.living:
            choices |= {"water": specimen.water.typical, "fat": specimen.fat.typical}
        return Estimate(
            absorption=absorption,
            diffusion=1 / (3 * (absorption + xp.asarray(self._scattering()))),
            fluence=fluence * tissue,
            residual=residual,
            visibility=visibility,
            choices=choices,
            uncertainty=uncertainty if problem.settings.uncertainty else None,
        )
