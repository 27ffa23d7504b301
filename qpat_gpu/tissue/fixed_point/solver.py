"""Cox's fixed point, μa ← image / fluence(μa), with the diffusion held: the field's usual baseline."""

from __future__ import annotations

from dataclasses import replace

from qpat_gpu.backend import Array
from qpat_gpu.tissue.common.plain_scheme import SMALL_STEP, PlainCheckpoint, clipped, integral, plain_light, plain_start
from qpat_gpu.tissue.common.problem import Channel, Problem
from qpat_gpu.tissue.estimate import Estimate
from qpat_gpu.tissue.solver import Solver, with_step

# Times the background. Without bounds, noise in the dark would drive the absorption below zero or without limit.
LEAST, MOST = 1e-2, 1e3


def _update(channel: Channel, background: float, scale: float, absorption: Array, fluence: Array) -> Array:
    """The least-squares ratio over the lights. Where there is less light than noise, the absorption stays."""
    light = scale * channel.valid * fluence
    damping = (channel.additive_noise**2).sum() / background**2 + 1e-60
    ratio = ((light * channel.data).sum(axis=0) + damping * absorption) / ((light**2).sum(axis=0) + damping)
    return clipped(ratio, channel.absorption_bounds or (LEAST * background, MOST * background))


class FixedPointSolver(Solver):
    state: PlainCheckpoint

    unused_settings = ("edge_width", "point_spread")

    def __init__(self, problem: Problem, checkpoint: PlainCheckpoint | None) -> None:
        self._problem = problem
        self.state = checkpoint or plain_start(problem, "fixed-point", from_edges=False)
        if checkpoint is None:
            self._move_to(self.state.absorption)

    def _move_to(self, absorptions: list[Array]) -> None:
        state, fluences, misfit, squared_step = self.state, [], 0.0, 0.0
        for k, (channel, absorption) in enumerate(zip(self._problem.channels, absorptions)):
            light = plain_light(
                channel, state.background_absorption[k], absorption, state.diffusion[k], state.fluence[k]
            )
            fluences.append(light.fluence)
            excess = channel.valid * (absorption * light.fluence - channel.data / state.scale[k])
            misfit += integral(channel, (excess**2).sum(axis=0) / 2)
            squared_step += integral(channel, (absorption - state.absorption[k]) ** 2)
        history = with_step(state.history, objective=misfit, step=squared_step)
        self.state = replace(state, absorption=absorptions, fluence=fluences, history=history)

    def advance(self) -> None:
        state, channels = self.state, self._problem.channels
        updates = map(_update, channels, state.background_absorption, state.scale, state.absorption, state.fluence)
        self._move_to(list(updates))
        if self.state.history["step"][-1] < self._problem.settings.tolerance:
            self.stop = SMALL_STEP

    def estimate(self) -> Estimate:
        return self.state.estimate(self._problem)
