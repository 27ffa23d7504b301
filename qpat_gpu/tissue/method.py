"""Which solver runs, and the loop that takes it from its start to its end.

The method "auto" has two solvers, since there are two questions. With one image per wavelength and an unknown light or
scale, the absorption follows once the light is found: that is `unknown_light`. With stated lights the tissue itself is
searched for, scattering included: that is `known_light`. Several unknown lights, and one known light with an unknown
scale, begin with the second, and go over to the first if a few uniform regions do not explain the data. An image
that has lost its fading with depth allows neither, and goes to `lost_fading`. Where that is in doubt,
both readings are weighed. With a fluence of the user's own, `given_fluence` only divides.
"""

from __future__ import annotations

from collections.abc import Iterator

from qpat_gpu.tissue.common.plain_scheme import PlainCheckpoint
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.fixed_point.solver import FixedPointSolver
from qpat_gpu.tissue.given_fluence import GivenFluenceSolver
from qpat_gpu.tissue.known_light.checkpoint import KnownLightCheckpoint
from qpat_gpu.tissue.known_light.solver import KnownLightSolver
from qpat_gpu.tissue.lost_fading.recognition import LostFading, lost_fading_of
from qpat_gpu.tissue.lost_fading.solver import LostFadingSolver
from qpat_gpu.tissue.lost_fading.weighing import WeighedSolver
from qpat_gpu.tissue.solver import Checkpoint, Solver
from qpat_gpu.tissue.sqh.solver import SqhCheckpoint, SqhSolver
from qpat_gpu.tissue.unknown_light.checkpoint import UnknownLightCheckpoint
from qpat_gpu.tissue.unknown_light.later_frames import LaterFrameSolver, SettledLight
from qpat_gpu.tissue.unknown_light.solver import UnknownLightSolver

CHECKPOINTS: tuple[type[Checkpoint], ...] = (
    UnknownLightCheckpoint,
    KnownLightCheckpoint,
    SqhCheckpoint,
    PlainCheckpoint,
)
EarlierFrame = SettledLight | KnownLightCheckpoint


def _light_may_be_fitted(problem: Problem) -> bool:
    channel, settings = problem.channels[0], problem.settings
    if settings.shape == "regions" or not channel.needs_anchor:
        return False
    if problem.lights == 1:
        return True
    return not channel.light_known and settings.shape != "nodes"


def _default_solver(problem: Problem, checkpoint: Checkpoint | None, earlier: EarlierFrame | None) -> Solver:
    if isinstance(earlier, SettledLight) and _light_may_be_fitted(problem):
        return LaterFrameSolver(problem, earlier)
    if isinstance(checkpoint, UnknownLightCheckpoint):
        return UnknownLightSolver(problem, checkpoint)
    if isinstance(checkpoint, KnownLightCheckpoint):
        return KnownLightSolver(problem, checkpoint)

    one_unknown_light = problem.lights == 1 and not problem.channels[0].light_known
    if _light_may_be_fitted(problem) and (one_unknown_light or problem.settings.shape):
        return UnknownLightSolver(problem)
    return KnownLightSolver(problem, earlier=earlier if isinstance(earlier, KnownLightCheckpoint) else None)


def _first_solver(method: str, problem: Problem, checkpoint: Checkpoint | None, earlier: EarlierFrame | None) -> Solver:
    if method == "sqh":
        return SqhSolver(problem, checkpoint if isinstance(checkpoint, SqhCheckpoint) else None)
    if method == "fixed-point":
        return FixedPointSolver(problem, checkpoint if isinstance(checkpoint, PlainCheckpoint) else None)
    return _default_solver(problem, checkpoint, earlier)


def _lost_fading(method: str, problem: Problem) -> LostFading:
    may_have = problem.settings.fading == "lost" or (problem.lights == 1 and _light_may_be_fitted(problem))
    return lost_fading_of(problem.measurement, problem.settings.fading if method == "auto" and may_have else "kept")


def _steps(solver: Solver, problem: Problem) -> Iterator[Solver]:
    while solver.stop is None:
        if isinstance(solver, KnownLightSolver) and solver.regions_have_failed and _light_may_be_fitted(problem):
            solver = UnknownLightSolver(problem, history=solver.state.history)
        if solver.state.iterations >= problem.settings.max_iterations:
            solver.give_up()
        else:
            yield solver
            solver.advance()
    yield solver


def run_method(
    method: str, problem: Problem, checkpoint: Checkpoint | None = None, earlier: EarlierFrame | None = None
) -> Iterator[Solver]:
    """Yields the solver at its start and after each step. The last time, it has its `stop`."""
    if method == "auto" and problem.measurement.fluence is not None:
        yield GivenFluenceSolver(problem)
        return
    form, probability = _lost_fading(method, problem)
    without_fading = LostFadingSolver(problem, form) if probability else None
    if without_fading and probability == 1:
        yield without_fading
        return
    for solver in _steps(_first_solver(method, problem, checkpoint, earlier), problem):
        yield solver if without_fading is None else WeighedSolver(solver, without_fading, probability)
