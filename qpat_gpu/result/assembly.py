"""Turn a method's dimensionless state on the device into a `Result` in the measurement's units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.result.record import CARRIED, Result
from qpat_gpu.result.trust import find_warnings, level_notes
from qpat_gpu.tissue.assessment import assess
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.state import State
from qpat_gpu.version import __version__

INTERRUPTED = "it was interrupted"
# The power of length in each choice that has a unit.
_LENGTH_POWERS = {
    "background_absorption": -1,
    "background_diffusion": 1,
    "absorption_bounds": -1,
    "diffusion_bounds": 1,
}
_COUNTERS = ("stage_steps", "repeats", "settled", "penalty")


def _light_was_fitted(state: State) -> bool:
    return "fit_weights" in state.memory


def _usual(state: State) -> dict[str, float]:
    return {name: state.choices[name] for name in ("water", "fat") if name in state.choices}


def _blood(
    unmixing: Unmixing, absorption: Array, spreads: dict[str, Array], state: State, tissue: Array
) -> dict[str, Array]:
    """The amounts and the saturation. Where `spreads` has no colour, the wavelengths' errors are independent."""
    usual = _usual(state)
    amounts = unmixing(absorption, usual, tissue, state.memory["skin"][0] > 0 if "skin" in state.memory else None)
    for ending in ("uncertainty", "shared_uncertainty") if amounts else ():
        colour = spreads.get(f"colour_{ending}", spreads.get(f"absorption_{ending}"))
        if colour is not None:
            amounts[f"oxygen_saturation_{ending}"] = unmixing.saturation_spread(
                absorption, amounts, colour, bool(usual)
            )
    return amounts


def _choices(problem: Problem, state: State) -> dict[str, Any]:
    choices = {name: value for name, value in state.choices.items() if name not in _COUNTERS}
    for name in choices.keys() & _LENGTH_POWERS:
        choices[name] = (np.array(choices[name]) * problem.length ** _LENGTH_POWERS[name]).tolist()
    channels = problem.channels
    return choices | {
        "relative_noise": [channel.noise_on_host[0] for channel in channels],
        "additive_noise": [channel.noise_on_host[1] for channel in channels],
        "scale": [s * c.data_unit * problem.length / c.light_unit for s, c in zip(state.scale, channels)],
        "light": (
            "corrected" if _light_was_fitted(state) or state.choices.get("light_doubt", "none") != "none" else "given"
        )
        if channels[0].light_known
        else "estimated",
        "scattering_assumed": problem.scattering_assumed,
        "backend": problem.model.backend.name,
    }


def build_result(
    measurement: Measurement,
    problem: Problem,
    method: str,
    state: State,
    unmixing: Unmixing,
    identity: str,
    quality: str = "ok",
) -> Result:
    xp, lattice, tissue = problem.model.backend.xp, problem.model.lattice, problem.model.tissue

    def grid(values: Array) -> np.ndarray:
        return to_host(lattice.unflatten(values * tissue))

    def per_wavelength(values: list[Array] | Array) -> np.ndarray:
        return grid(xp.stack(list(values)) if measurement.has_wavelength_axis else values[0])

    absorption, diffusion = xp.stack(state.absorption) / problem.length, xp.stack(state.diffusion) * problem.length
    spreads = {name: xp.stack(v) for name, v in state.memory.items() if name.endswith("_uncertainty")}
    maps = assess(problem, state) | {name: v for name, v in spreads.items() if not name.startswith("colour")}
    maps |= {
        "absorption": absorption,
        "diffusion": diffusion,
        "reduced_scattering": xp.maximum(1 / (3 * diffusion) - absorption, 0),
        "fluence": [u * channel.light_unit for u, channel in zip(state.fluence, problem.channels)],
    }
    amounts = {name: grid(values) for name, values in _blood(unmixing, absorption, spreads, state, tissue).items()}
    on_host: dict[str, Any] = {name: per_wavelength(values) for name, values in maps.items()}
    on_host |= {name: amounts.pop(name) for name in list(amounts) if name.startswith("oxygen_saturation")}
    on_host |= {name: getattr(measurement, name) for name in CARRIED}
    on_host["origin"] = tuple(measurement.origin or [0.0] * lattice.ndim)
    spectra = {"spectra": unmixing.spectra(_usual(state))} if amounts else {}
    if spectra and "colour_shared_uncertainty" in spreads:
        spectra["colour_uncertainty"] = float(xp.median(spreads["colour_shared_uncertainty"][0][tissue]))  # type: ignore[assignment]
    result = Result(
        **on_host,
        notes=list(measurement.notes),
        traces=measurement._provenance.traces,
        concentrations=amounts,
        regions=grid(state.memory["regions"][0] + 1) if "regions" in state.memory else None,
        pressure=measurement.pressure,
        mask=measurement.geometry.mask,
        spacing=measurement.spacing,
        length_unit=measurement.length_unit,
        wavelengths=measurement.wavelengths,
        method=method,
        converged=state.converged,
        stop_reason=state.stop_reason or INTERRUPTED,
        version=__version__,
        settings=problem.settings.recorded(),
        choices=_choices(problem, state) | {"fingerprint": identity, "quality": quality} | spectra,
        history={name: np.array(column) for name, column in state.history.items()},
        warnings=[],
        _files=measurement._files,
    )
    return replace(
        result, notes=result.notes + level_notes(result), warnings=find_warnings(result, problem) + unmixing.warnings
    )
