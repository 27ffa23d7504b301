"""How well any method's estimate fits, and where the data constrain it."""

from __future__ import annotations

from dataclasses import replace

from qpat_gpu.backend import Array
from qpat_gpu.tissue.auto.uncertainty import visibility
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.model_error import EDGE_SHARE, LEAST_ERROR, squared_fall
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.state import State


def assess(problem: Problem, state: State) -> dict[str, list[Array]]:
    """The residual (data minus prediction, in standard deviations) and the visibility, per wavelength."""
    maps: dict[str, list[Array]] = {"residual": [], "visibility": []}
    floor = problem.settings.model_error or LEAST_ERROR
    for k, channel in enumerate(problem.channels):
        plain = state.scale[k] * state.absorption[k] * state.fluence[k]
        image = state.memory["image"][k] if "image" in state.memory else plain
        if "noise" in state.memory:
            channel = replace(channel, additive_noise=state.memory["noise"][k])
        misfit = Misfit(
            channel, (floor**2 + EDGE_SHARE**2 * squared_fall(channel.model, state.fluence[k])) ** 0.5, alone=True
        )
        maps["residual"].append(-misfit.residual(image))
        maps["visibility"].append(
            visibility(channel.model.lattice, plain if "noise" in state.memory else image, misfit)
        )
    return maps
