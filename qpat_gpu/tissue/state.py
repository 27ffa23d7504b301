"""What a method hands over after each step: its best estimate so far, and all that it needs to go on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypedDict, Unpack

from qpat_gpu.backend import Array


class Choices(TypedDict, total=False):
    """What a method chose from the data, and its counters. Checkpoints store them as JSON. Lists are by wavelength."""

    background_absorption: list[float]
    background_diffusion: list[float]

    # sqh
    scattering_ratio: list[float]
    absorption_bounds: list[list[float]]
    diffusion_bounds: list[list[float]]
    penalty: float

    # auto
    point_spread: float | None
    scattering: str
    shape: str
    prior_exponent: list[float]
    stage_steps: int

    # auto, under known lights
    model_error: float
    light_doubt: str
    light_correction: list[float]
    regions: int
    repeats: int
    settled: bool

    # auto, under an unknown light
    blood_spectra: bool
    level_uncertainty: float
    level_rests_on: dict[str, float]
    level_disagreement: float
    vessels: int
    first_layer_loss: float
    haze: float
    haze_out_of_reach: bool
    water: float
    fat: float


@dataclass(frozen=True)
class State:
    """Dimensionless, on the device. Each list has one entry per wavelength, and maps are flat."""

    absorption: list[Array]
    diffusion: list[Array]
    fluence: list[Array]
    scale: list[float]
    """image = scale × absorption × fluence"""
    stage: str
    """The part of the method that runs next."""
    memory: dict[str, list[Array]] = field(default_factory=dict)
    """The method's other arrays. Under "image" it may give the prediction, where that is not the plain product."""
    choices: Choices = field(default_factory=Choices)
    history: dict[str, list[Any]] = field(default_factory=dict)
    stop_reason: str | None = None
    converged: bool = False
    reference: Any = None
    """What a finished fit of the light leaves for later frames."""
    with_maps: Callable[[], State] | None = None
    """Where the maps are costly and seldom needed, this makes them."""

    def complete(self) -> State:
        return self if self.with_maps is None else self.with_maps()

    @property
    def iterations(self) -> int:
        return len(self.history.get("objective", [None])) - 1

    def logged(self, **entry: Any) -> State:
        """This state with one more row of history."""
        return replace(self, history={name: [*self.history.get(name, []), value] for name, value in entry.items()})

    def choosing(self, **choices: Unpack[Choices]) -> State:
        return replace(self, choices=self.choices | choices)

    def stopped(self, reason: str, converged: bool = True) -> State:
        return replace(self, stop_reason=reason, converged=converged)

    def out_of_steps(self) -> State:
        return self.stopped(f"it reached max_iterations ({self.iterations})", converged=False)
