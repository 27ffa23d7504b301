"""The default method. What is known of the light decides how the objective is searched.

With one image and an unknown light or scale, the absorption follows from the light, and the search is over the light.
With stated lights, the search is over the tissue, and the light's corrections go along.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from qpat_gpu.tissue.auto.search import PLANS, USUAL_STEPS, Search
from qpat_gpu.tissue.fit import search as fit
from qpat_gpu.tissue.fit.search import STAGE as LIGHT
from qpat_gpu.tissue.fit.search import LightSearch
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.state import State


def _light_is_open(problem: Problem) -> bool:
    """Whether the light is fitted if a few uniform regions do not explain the data, or at once."""
    first, settings = problem.channels[0], problem.settings
    own_start = first.initial_absorption is not None or first.initial_diffusion is not None
    if own_start or settings.shape == "regions" or not first.needs_anchor:
        return False
    return problem.model.lights == 1 or not (first.light_known or settings.shape == "nodes")


def _search(problem: Problem, state: State | None, earlier: State | None) -> Search | LightSearch:
    if state is not None and not (earlier and earlier.reference):
        return LightSearch(problem, state) if state.stage == LIGHT else Search(problem, state)
    alone = problem.model.lights == 1 and not problem.channels[0].light_known
    followed = earlier is not None and earlier.reference is not None
    if _light_is_open(problem) and (alone or followed or problem.settings.shape):
        return LightSearch(problem, None, earlier)
    return Search(problem, None, earlier)


def steps_left(state: State) -> int:
    """A guess, for the progress bar."""
    done = state.choices["stage_steps"]
    if state.stage == LIGHT:
        return max(fit.USUAL_STEPS - done, 1)
    return max(USUAL_STEPS.get(state.stage, 1) - done, 1)


def _latest(search: Search | LightSearch) -> State:
    return replace(search.state, with_maps=search.with_maps) if isinstance(search, LightSearch) else search.state


def run(problem: Problem, state: State | None, earlier: State | None = None) -> Iterator[State]:
    """Yields the start and each step. The last state has the reason for stopping. `earlier` is the frame before."""
    search = _search(problem, state, earlier)
    given_up = ("smooth",) if problem.model.lights > 1 else tuple(PLANS)
    while search.state.stop_reason is None:
        if search.state.stage in given_up and _light_is_open(problem):
            search = LightSearch(problem, search.state)
        if search.state.iterations >= problem.settings.max_iterations and search.state.stage != "finish":
            yield _latest(search).complete().out_of_steps()
            return
        yield _latest(search)
        search.advance()
    yield search.state
