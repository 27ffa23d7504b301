"""Where SQH starts: from the edges, flat, or from uniform regions that the default method has fitted to the data."""

from __future__ import annotations

from dataclasses import replace

from qpat_gpu.errors import InputError
from qpat_gpu.tissue.common.plain_scheme import PlainCheckpoint, plain_start
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.known_light.solver import NO_REGIONS, KnownLightSolver


def _with_regions_as_start(problem: Problem) -> Problem:
    """A map that the user gives stays."""
    shape = "labels" if problem.settings.shape == "labels" else "regions"
    solver = KnownLightSolver(replace(problem, settings=replace(problem.settings, shape=shape, uncertainty=False)))
    try:
        while solver.stop is None:
            solver.advance()
    except InputError as error:
        if str(error) != NO_REGIONS:
            raise
        raise InputError(
            "The maps do not fall into a few regions, so SQH cannot start from them. Use --start edges."
        ) from None

    found, length = solver.estimate(), problem.centimetres
    channels = [
        replace(
            channel,
            initial_absorption=absorption * length
            if channel.initial_absorption is None
            else channel.initial_absorption,
            initial_diffusion=diffusion / length if channel.initial_diffusion is None else channel.initial_diffusion,
        )
        for channel, absorption, diffusion in zip(problem.channels, found.absorption, found.diffusion)
    ]
    return replace(problem, channels=channels)


def first_maps(problem: Problem, start: str) -> PlainCheckpoint:
    return plain_start(_with_regions_as_start(problem) if start == "regions" else problem, "sqh", start != "flat")
