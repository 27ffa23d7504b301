"""The sequential quadratic Hamiltonian method of Dey, Borzì and Roy. It minimises, within bounds,

    J = integral of α/2 sum (image − data)² + ξ₁/2 σ² + γ |σ| + ξ₂/2 (D − 1 / (3 c μa))²,    σ = μa − background

or the same with the user's regulariser in place of the last three terms.

Each step minimises the Hamiltonian plus ε times the squared move, at each node on its own. With τ the squared length
of that step, it is accepted if J falls by ρ τ, and ε then shrinks; otherwise ε grows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import log
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.light.operator import LightField
from qpat_gpu.tissue.common.forward import FORWARD_RTOL
from qpat_gpu.tissue.common.plain_scheme import SMALL_STEP, PlainCheckpoint, integral, plain_light
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.estimate import Choices, Estimate
from qpat_gpu.tissue.solver import Solver, Stop, with_step
from qpat_gpu.tissue.sqh.costs import Cost, PaperCost, UsersCost
from qpat_gpu.tissue.sqh.hamiltonian import fused_search, tensor_search
from qpat_gpu.tissue.sqh.start import first_maps

RANGE_MARGIN = 1.25  # without bounds, the search spans the start's range widened by this factor at each end
FIRST_TRIALS = 11  # values of ε for the first step; tuned on the paper's case 3
MOST_REJECTIONS = 200


@dataclass(frozen=True, kw_only=True)
class SqhCheckpoint(PlainCheckpoint):
    solver = "sqh"

    penalty: float  # ε
    absorption_bounds: list[list[float]]
    diffusion_bounds: list[list[float]]

    def choices(self) -> Choices:
        bounds: Choices = {"absorption_bounds": self.absorption_bounds, "diffusion_bounds": self.diffusion_bounds}
        return super().choices() | bounds


class Functional:
    """J and its Hamiltonian for one wavelength."""

    def __init__(self, problem: Problem, index: int, state: SqhCheckpoint) -> None:
        self._channel, self._settings = problem.channels[index], problem.settings
        settings, upload = self._settings, problem.backend.xp.asarray
        self._background = state.background_absorption[index]
        # Dividing the data by their scale keeps the weights' meaning when that scale is arbitrary.
        self._data = self._channel.data / state.scale[index]

        lowest, highest = state.absorption_bounds[index]
        no_contrast = np.clip(self._background, lowest, highest)
        absorptions = np.r_[no_contrast, np.linspace(lowest, highest, settings.absorption_candidates)]
        lowest_diffusion, highest_diffusion = state.diffusion_bounds[index]
        diffusions = np.linspace(lowest_diffusion, highest_diffusion, settings.diffusion_candidates)
        self._absorptions, self._diffusions = upload(absorptions), upload(diffusions)
        self._diffusion_bounds = lowest_diffusion, highest_diffusion

        self.cost: Cost
        if settings.regulariser is None:
            weights = settings.absorption_weight, settings.sparsity_weight, settings.prior_weight
            self.cost = PaperCost(self._background, *weights, 1 / (3 * state.scattering_ratio[index]))
        else:
            self.cost = UsersCost(settings.regulariser, problem.centimetres / problem.centimetres_per_unit)
            self.cost.check_on(absorptions, diffusions)

    def light(self, absorption: Array, diffusion: Array, start: Array) -> LightField:
        return plain_light(self._channel, self._background, absorption, diffusion, start)

    def _excess(self, light: LightField) -> Array:
        return self._channel.valid * (light.absorption * light.fluence - self._data)

    def value(self, light: LightField) -> float:
        misfit = self._settings.data_weight / 2 * (self._excess(light) ** 2).sum(axis=0)
        model, cost = self._channel.model, self.cost(light.absorption, light.diffusion)
        return integral(self._channel, model.backend.xp.where(model.tissue, misfit + cost, 0.0))

    def terms(self, light: LightField) -> Array:
        """The Hamiltonian's coefficients. The adjoint parts are exact derivatives of the discrete operator."""
        model, alpha = self._channel.model, self._settings.data_weight
        weight = alpha * model.volume * light.absorption * self._excess(light)
        by_absorption, by_diffusion, _ = light.adjoint(weight, FORWARD_RTOL)
        volume, fluence = model.volume + ~model.tissue, self._channel.valid * light.fluence
        quadratic = alpha / 2 * (fluence**2).sum(axis=0)
        linear = by_absorption / volume - alpha * (fluence * self._data).sum(axis=0)
        return model.backend.xp.stack([quadratic, linear, by_diffusion / volume, light.absorption, light.diffusion])

    def search(self, terms: Array, penalty: float) -> Array:
        if self._settings.search == "fused" and isinstance(self.cost, PaperCost):
            return fused_search(self.cost, penalty, self._absorptions, self._diffusion_bounds, terms)
        return tensor_search(self.cost, penalty, self._absorptions, self._diffusions, terms)

    def distance(self, old: LightField, absorption: Array, diffusion: Array) -> float:
        return integral(self._channel, (absorption - old.absorption) ** 2 + (diffusion - old.diffusion) ** 2)


def _range(stated: tuple[float, float] | None, values: Array) -> list[float]:
    return list(stated or (float(values.min()) / RANGE_MARGIN, float(values.max()) * RANGE_MARGIN))


def _start(problem: Problem) -> SqhCheckpoint:
    settings, channels = problem.settings, problem.channels
    start = first_maps(problem, settings.start)
    # A flat start has no range of its own, so the edges supply one.
    needs_range = settings.start == "flat" and None in (settings.absorption_bounds, settings.diffusion_bounds)
    ranged = first_maps(problem, "edges") if needs_range else start
    return SqhCheckpoint(
        **vars(start),
        penalty=settings.initial_penalty,
        absorption_bounds=[_range(channel.absorption_bounds, mu) for channel, mu in zip(channels, ranged.absorption)],
        diffusion_bounds=[_range(channel.diffusion_bounds, d) for channel, d in zip(channels, ranged.diffusion)],
    )


class _Trial(NamedTuple):
    """Where the pointwise search leads."""

    penalty: float  # ε
    lights: list[LightField]
    objective: float  # J
    squared_step: float  # τ


class SqhSolver(Solver):
    state: SqhCheckpoint

    def __init__(self, problem: Problem, checkpoint: SqhCheckpoint | None) -> None:
        self._problem, self._settings = problem, problem.settings
        if problem.settings.regulariser is not None:
            self.unused_settings = ("absorption_weight", "sparsity_weight", "prior_weight")
        self.state = state = checkpoint or _start(problem)
        self.functionals = [Functional(problem, index, state) for index in range(len(problem.channels))]
        self._lights = list(map(Functional.light, self.functionals, state.absorption, state.diffusion, state.fluence))
        self._objective = sum(map(Functional.value, self.functionals, self._lights))
        if checkpoint is None:
            self._accept(_Trial(state.penalty, self._lights, self._objective, 0.0), 0, state.penalty)

    def _accept(self, trial: _Trial, rejected: int, next_penalty: float) -> None:
        self._lights, self._objective = trial.lights, trial.objective
        row = {"objective": trial.objective, "penalty": trial.penalty, "step": trial.squared_step, "rejected": rejected}
        self.state = replace(
            self.state,
            absorption=[light.absorption for light in trial.lights],
            diffusion=[light.diffusion for light in trial.lights],
            fluence=[light.fluence for light in trial.lights],
            penalty=next_penalty,
            history=with_step(self.state.history, **row),
        )

    def _trial(self, hamiltonians: list[Array], penalty: float) -> _Trial:
        lights, objective, squared_step = [], 0.0, 0.0
        for functional, light, terms in zip(self.functionals, self._lights, hamiltonians):
            absorption, diffusion = functional.search(terms, penalty)
            squared_step += functional.distance(light, absorption, diffusion)
            lights.append(functional.light(absorption, diffusion, light.fluence))
            objective += functional.value(lights[-1])
        return _Trial(penalty, lights, objective, squared_step)

    def _best_first_step(self, hamiltonians: list[Array], accepted: _Trial) -> _Trial:
        """A first step that is far too long may still lower J a little, and later steps never undo it."""
        best = trial = accepted
        for growths in range(1, FIRST_TRIALS):
            if trial.squared_step < self._settings.tolerance:
                break
            trial = self._trial(hamiltonians, accepted.penalty * self._settings.penalty_growth**growths)
            best = trial if trial.objective < best.objective else best
        return best

    def advance(self) -> None:
        settings, penalty = self._settings, self.state.penalty
        hamiltonians = list(map(Functional.terms, self.functionals, self._lights))
        for rejected in range(MOST_REJECTIONS + 1):
            trial = self._trial(hamiltonians, penalty)
            if trial.objective - self._objective <= -settings.sufficient_decrease * trial.squared_step:
                break
            is_small = trial.squared_step < settings.tolerance
            if is_small or rejected == MOST_REJECTIONS:
                self.stop = Stop("no step longer than the tolerance lowers J", converged=is_small)
                return
            penalty *= settings.penalty_growth

        if not self.state.iterations:
            trial = self._best_first_step(hamiltonians, trial)
            rejected += round(log(trial.penalty / penalty, settings.penalty_growth))
        self._accept(trial, rejected, trial.penalty * settings.penalty_decay)
        if trial.squared_step < settings.tolerance:
            self.stop = SMALL_STEP

    def estimate(self) -> Estimate:
        return self.state.estimate(self._problem)
