"""Cox's fixed point, absorption = image / fluence, with the diffusion held: the field's usual baseline."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from qpat_gpu.backend import Array
from qpat_gpu.tissue.model.problem import Channel, Problem
from qpat_gpu.tissue.start.plain import clipped, first_state, integral, plain_light
from qpat_gpu.tissue.state import State

# Without bounds, noise in the dark would drive the absorption below zero or without limit.
RANGE = (1e-2, 1e3)


def _update(channel: Channel, background: float, scale: float, absorption: Array, fluence: Array) -> Array:
    """The least-squares ratio over the lights. Where there is less light than noise, the absorption stays."""
    seen = scale * channel.valid * fluence
    damping = (channel.additive_noise**2).sum() / background**2 + 1e-60
    ratio = ((seen * channel.data).sum(axis=0) + damping * absorption) / ((seen**2).sum(axis=0) + damping)
    return clipped(ratio, channel.absorption_bounds or (RANGE[0] * background, RANGE[1] * background))


def _with_light(problem: Problem, state: State, absorptions: list[Array]) -> State:
    fluences, misfit, step = [], 0.0, 0.0
    for k, (channel, absorption) in enumerate(zip(problem.channels, absorptions)):
        background = state.choices["background_absorption"][k]
        fluences.append(plain_light(channel, background, absorption, state.diffusion[k], state.fluence[k]).fluence)
        excess = channel.valid * (absorption * fluences[k] - channel.data / state.scale[k])
        misfit += integral(channel, (excess**2).sum(axis=0) / 2)
        step += integral(channel, (absorption - state.absorption[k]) ** 2)
    return replace(state, absorption=absorptions, fluence=fluences).logged(objective=misfit, step=step)


def run(problem: Problem, state: State | None) -> Iterator[State]:
    """Yields the start and each step. The last state has the reason for stopping."""
    if state is None:
        state = first_state(problem, "fixed-point", from_edges=False)
        state = _with_light(problem, state, state.absorption)
        yield state
    while state.iterations < problem.settings.max_iterations:
        backgrounds = state.choices["background_absorption"]
        updates = list(map(_update, problem.channels, backgrounds, state.scale, state.absorption, state.fluence))
        state = _with_light(problem, state, updates)
        if state.history["step"][-1] < problem.settings.tolerance:
            yield state.stopped("the step fell below the tolerance")
            return
        yield state
    yield state.out_of_steps()
