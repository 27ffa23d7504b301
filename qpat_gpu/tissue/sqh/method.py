"""The sequential quadratic Hamiltonian method of Dey, Borzì and Roy. It minimises, within bounds,

J = integral of alpha / 2 sum (image - data)² + xi1 / 2 sigma² + gamma |sigma| + xi2 / 2 (D - 1 / (3 c mu))²
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import log

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.light.operator import LightField
from qpat_gpu.tissue.model.forward import FORWARD_RTOL
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.sqh.hamiltonian import Constants, fused_search, running_cost, tensor_search
from qpat_gpu.tissue.start.plain import first_state, integral, plain_light
from qpat_gpu.tissue.state import State

# Without bounds, the search spans the start's range widened by this factor at each end.
RANGE_MARGIN = 1.25
FIRST_TRIALS, MOST_REJECTIONS = 11, 200


class Functional:
    """J and its Hamiltonian for one wavelength."""

    def __init__(self, problem: Problem, index: int, state: State) -> None:
        self._channel, self._settings = problem.channels[index], problem.settings
        settings, upload = self._settings, problem.model.backend.xp.asarray
        self._background = state.choices["background_absorption"][index]
        # Dividing the data by their scale keeps the weights' meaning when that scale is arbitrary.
        self._data = self._channel.data / state.scale[index]
        absorption_range, diffusion_range = (
            state.choices["absorption_bounds"][index],
            state.choices["diffusion_bounds"][index],
        )
        (low, high), (least, most) = absorption_range, diffusion_range
        sparse = np.clip(self._background, low, high)
        self._absorptions = upload(np.r_[sparse, np.linspace(low, high, settings.absorption_candidates)])
        self._diffusions = upload(np.linspace(least, most, settings.diffusion_candidates))
        weights = settings.absorption_weight, settings.sparsity_weight, settings.prior_weight
        product = 1 / (3 * state.choices["scattering_ratio"][index])
        self._constants = Constants(self._background, *weights, product, 0.0, *diffusion_range)

    def light(self, absorption: Array, diffusion: Array, start: Array) -> LightField:
        return plain_light(self._channel, self._background, absorption, diffusion, start)

    def _excess(self, light: LightField) -> Array:
        return self._channel.valid * (light.absorption * light.fluence - self._data)

    def value(self, light: LightField) -> float:
        misfit = self._settings.data_weight / 2 * (self._excess(light) ** 2).sum(axis=0)
        return integral(self._channel, misfit + running_cost(self._constants, light.absorption, light.diffusion))

    def terms(self, light: LightField) -> Array:
        """The Hamiltonian's coefficients. The adjoint parts are exact derivatives of the discrete operator."""
        model, alpha = self._channel.model, self._settings.data_weight
        weight = alpha * model.volume * light.absorption * self._excess(light)
        by_absorption, by_diffusion, _ = light.adjoint(weight, FORWARD_RTOL)
        volume, seen = model.volume + ~model.tissue, self._channel.valid * light.fluence
        quadratic = alpha / 2 * (seen**2).sum(axis=0)
        linear = by_absorption / volume - alpha * (seen * self._data).sum(axis=0)
        return model.backend.xp.stack([quadratic, linear, by_diffusion / volume, light.absorption, light.diffusion])

    def search(self, terms: Array, penalty: float) -> Array:
        constants = self._constants._replace(penalty=penalty)
        if self._settings.search == "tensor":
            return tensor_search(constants, self._absorptions, self._diffusions, terms)
        return fused_search(constants, self._absorptions, terms)

    def distance(self, old: LightField, absorption: Array, diffusion: Array) -> float:
        return integral(self._channel, (absorption - old.absorption) ** 2 + (diffusion - old.diffusion) ** 2)


def _start(problem: Problem) -> State:
    state = first_state(problem, "sqh", problem.settings.start == "edges")
    # A flat start has no range of its own, so the edges supply one.
    needs_range = None in (problem.settings.absorption_bounds, problem.settings.diffusion_bounds)
    ranged = first_state(problem, "sqh", True) if needs_range and problem.settings.start == "flat" else state
    return state.choosing(
        penalty=problem.settings.initial_penalty,
        absorption_bounds=[_range(c.absorption_bounds, m) for c, m in zip(problem.channels, ranged.absorption)],
        diffusion_bounds=[_range(c.diffusion_bounds, m) for c, m in zip(problem.channels, ranged.diffusion)],
    )


def _range(stated: tuple[float, float] | None, values: Array) -> list[float]:
    return list(stated or (float(values.min()) / RANGE_MARGIN, float(values.max()) * RANGE_MARGIN))


def _trial(
    parts: list[Functional], lights: list[LightField], terms: list[Array], penalty: float
) -> tuple[list[LightField], float, float]:
    """Where the pointwise search leads for this epsilon, J there, and tau."""
    proposals = [part.search(term, penalty) for part, term in zip(parts, terms)]
    step = sum(part.distance(light, *maps) for part, light, maps in zip(parts, lights, proposals))
    trials = [part.light(mu, d, light.fluence) for part, light, (mu, d) in zip(parts, lights, proposals)]
    return trials, sum(part.value(trial) for part, trial in zip(parts, trials)), step


def run(problem: Problem, state: State | None) -> Iterator[State]:
    """Yields the start and each accepted step. The last state has the reason for stopping."""
    settings = problem.settings
    state = state or _start(problem)
    parts = [Functional(problem, index, state) for index in range(len(problem.channels))]
    lights = [part.light(*maps) for part, *maps in zip(parts, state.absorption, state.diffusion, state.fluence)]
    value, penalty = sum(part.value(light) for part, light in zip(parts, lights)), state.choices["penalty"]
    if not state.history:
        state = replace(state, fluence=[light.fluence for light in lights])
        state = state.logged(objective=value, penalty=penalty, step=0.0, rejected=0)
        yield state
    while state.iterations < settings.max_iterations:
        terms = [part.terms(light) for part, light in zip(parts, lights)]
        for rejected in range(MOST_REJECTIONS + 1):
            trials, trial_value, step = _trial(parts, lights, terms, penalty)
            if trial_value - value <= -settings.sufficient_decrease * step:
                break
            if step < settings.tolerance or rejected == MOST_REJECTIONS:
                yield state.stopped("no step longer than the tolerance lowers J", step < settings.tolerance)
                return
            penalty *= settings.penalty_growth
        if not state.iterations:
            # A first step that is far too long may still lower J a little, and later steps never undo it.
            start, shorter = penalty, step
            for growths in range(1, FIRST_TRIALS):
                if shorter < settings.tolerance:
                    break
                others, other_value, shorter = _trial(parts, lights, terms, start * settings.penalty_growth**growths)
                if other_value < trial_value:
                    trials, trial_value, step, penalty = (
                        others,
                        other_value,
                        shorter,
                        start * settings.penalty_growth**growths,
                    )
            rejected += round(log(penalty / start, settings.penalty_growth))
        lights, value = trials, trial_value
        state = state.logged(objective=value, penalty=penalty, step=step, rejected=rejected)
        penalty *= settings.penalty_decay
        absorption, diffusion, fluence = map(list, zip(*((f.absorption, f.diffusion, f.fluence) for f in lights)))
        state = replace(state, absorption=absorption, diffusion=diffusion, fluence=fluence)
        state = state.choosing(penalty=penalty)
        if step < settings.tolerance:
            yield state.stopped("the step fell below the tolerance")
            return
        yield state
    yield state.out_of_steps()
