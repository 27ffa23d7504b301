"""Turn a solver's estimate on the device into a `Result` on the host, in the measurement's unit of length."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.blood.water import calibrated_colour, stated_water_depth
from qpat_gpu.result.blood_maps import BloodMaps, blood_maps
from qpat_gpu.result.record import CARRIED, Result
from qpat_gpu.result.shares import variance_shares
from qpat_gpu.result.trust import find_notes, find_warnings
from qpat_gpu.tissue.common.physical_units import with_lengths_scaled
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.estimate import Estimate
from qpat_gpu.tissue.solver import Solver, Stop
from qpat_gpu.version import __version__

NO_COLOUR = (
    "There is no saturation: the pulses' energies are unknown, and nothing says that these points and edges are blood. "
    "If they are, give --pulse-energy and --specimen."
)
INTERRUPTED = "it was interrupted"


def _optical_maps(problem: Problem, estimate: Estimate) -> Iterator[tuple[str, Array]]:
    """Each has a leading axis of wavelengths. They come one by one, so that none is held twice."""
    absorption = estimate.absorption * problem.centimetres_per_unit
    diffusion = estimate.diffusion / problem.centimetres_per_unit
    yield "absorption", absorption
    yield "diffusion", diffusion
    yield "reduced_scattering", problem.backend.xp.maximum(1 / (3 * diffusion) - absorption, 0)
    del absorption, diffusion
    yield from ((name, getattr(estimate, name)) for name in ("fluence", "residual", "visibility"))
    if (uncertainty := estimate.uncertainty) is not None:
        yield "absorption_uncertainty", uncertainty.sd("shared", "own")
        yield "diffusion_uncertainty", uncertainty.diffusion_sd
        if uncertainty.tells_shared_from_own:
            yield "absorption_shared_uncertainty", uncertainty.sd("shared")


def _choices(problem: Problem, estimate: Estimate, saturation_shares: dict[str, float]) -> dict[str, Any]:
    choices = with_lengths_scaled(estimate.choices, 1 / problem.centimetres_per_unit)
    if estimate.uncertainty is not None:
        budget = estimate.uncertainty.budget
        variances = [(name, part) for name, cause in budget.items() for part in (cause.shared, cause.own)]
        choices["uncertainty_shares"] = {"absorption": variance_shares(variances, problem.model.tissue)}
        if saturation_shares:
            choices["uncertainty_shares"]["oxygen_saturation"] = saturation_shares
    if (measurement := problem.measurement).water_path:
        choices["water_transmission"] = np.exp(-stated_water_depth(measurement)).tolist()
    if measurement.calibration is not None:
        choices["calibrated_colour"] = calibrated_colour(measurement).tolist()
    return choices | {
        "relative_noise": [channel.noise_on_host[0] for channel in problem.channels],
        "additive_noise": [channel.noise_on_host[1] for channel in problem.channels],
        "scattering_assumed": problem.stated_bulk.scattering_assumed,
        "backend": problem.backend.name,
    }


def _has_colour(problem: Problem) -> bool:
    """With the pulses' energies unknown, colours are set by the bulk's, or by blood's own at several wavelengths."""
    measurement = problem.measurement
    losses, wavelengths = measurement.image_losses, len(measurement.images)
    shows_only_edges = losses is not None and not losses.hears_bulk
    is_told = measurement.pulse_energy is not None or measurement.calibration or problem.settings.reference_saturation
    is_unknown = not (is_told or specimen_named(measurement.specimen).living)
    return not (shows_only_edges and is_unknown and 1 < wavelengths < 4)


def _unchecked_result(
    problem: Problem, method: str, solver: Solver, unmixing: Unmixing, identity: str, quality: str
) -> Result:
    measurement, lattice, estimate = problem.measurement, problem.model.lattice, solver.estimate()
    stop = solver.stop or Stop(INTERRUPTED, converged=False)

    def on_grid(values: Array) -> np.ndarray:
        return to_host(lattice.unflatten(values * problem.model.tissue))

    blood = BloodMaps({}, {}, {}, {})
    if _has_colour(problem):
        blood = blood_maps(unmixing, estimate.absorption * problem.centimetres_per_unit, estimate, problem.model.tissue)
    choices = _choices(problem, estimate, blood.shares) | {"fingerprint": identity, "quality": quality} | blood.choices
    values: dict[str, Any] = {name: getattr(measurement, name) for name in CARRIED}
    for name, maps in _optical_maps(problem, estimate):
        values[name] = on_grid(maps if measurement.has_wavelength_axis else maps[0])
    values |= {name: on_grid(saturation) for name, saturation in blood.saturation.items()}
    if estimate.neighbours is not None:
        values["neighbour_share"] = on_grid(estimate.neighbours.share)
    return Result(
        **values,
        origin=tuple(measurement.origin or [0.0] * lattice.ndim),
        notes=list(measurement.notes),
        traces=measurement._provenance.traces,
        concentrations={name: on_grid(amount) for name, amount in blood.amounts.items()},
        regions=None if estimate.regions is None else on_grid(estimate.regions + 1),
        pressure=measurement.pressure,
        mask=measurement.geometry.mask,
        spacing=measurement.spacing,
        length_unit=measurement.length_unit,
        wavelengths=measurement.wavelengths,
        method=method,
        converged=stop.converged,
        stop_reason=stop.reason,
        version=__version__,
        settings=problem.settings.recorded(),
        choices=choices,
        history={name: np.array(column) for name, column in solver.state.history.items()},
        warnings=[],
        _files=measurement._files,
    )


def build_result(
    problem: Problem, method: str, solver: Solver, unmixing: Unmixing, identity: str, quality: str = "ok"
) -> Result:
    """The estimate's many maps are freed before the checks make their own."""
    result = _unchecked_result(problem, method, solver, unmixing, identity, quality)
    warnings = find_warnings(result, problem) + (unmixing.warnings if _has_colour(problem) else [NO_COLOUR])
    if in_vain := problem.settings.given_in_vain(method, solver.unused_settings):
        warnings.append(f"For this scan, the method {method} does not use {', '.join(in_vain)}. Leave that out.")
    return replace(result, notes=result.notes + find_notes(result, problem), warnings=warnings)
