"""Every choice that a reconstruction makes, by name. None leaves a choice to the data."""

from __future__ import annotations

import difflib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.references import checked_references
from qpat_gpu.solvers.linear import SOLVERS

METHODS = ("auto", "sqh", "fixed-point")


def _setting(group: str, kind: Any, default: Any, meaning: str) -> Any:
    """`kind` is a tuple of choices, or names a check in `_checked`. The command line builds its flags from these."""
    return field(default=default, metadata={"group": group, "kind": kind, "help": meaning})


def _checked(name: str, kind: Any, value: Any) -> Any:
    if isinstance(kind, tuple):
        return validation.choice(name, value, kind)
    if kind == "switch":
        return validation.truth(name, value)
    if kind == "map":
        return validation.positive(name, value, zero_allowed=True)
    if kind == "function":
        if not callable(value):
            raise InputError(f"{name} must be a function of the absorption and the diffusion; found {value!r}.")
        return value
    if kind == "saturations":
        return checked_references(value)
    if kind == "names":
        return tuple(str(item) for item in np.atleast_1d(value))
    if kind == "bounds":
        bounds = validation.positive(name, value).reshape(-1).tolist()
        if len(bounds) != 2:
            raise InputError(f"{name} needs two values, low and high; found {len(bounds)}.")
        if bounds[0] > bounds[1]:
            raise InputError(f"{name} are crossed: the lower, {bounds[0]:g}, is above the upper, {bounds[1]:g}.")
        return tuple(bounds)
    if kind in ("count", "steps"):
        return validation.whole_number(name, value, zero_allowed=kind == "steps")
    number = validation.positive_number(name, value, zero_allowed=kind in ("weight", "share"))
    if kind == "share" and number > 1:
        raise InputError(f"{name} must lie between 0 and 1; found {number:g}.")
    return number


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `reconstruct`. Coefficients are in the measurement's unit of length."""

    absorption_bounds: tuple[float, float] | None = _setting("all", "bounds", None, "limits on the absorption")
    diffusion_bounds: tuple[float, float] | None = _setting("all", "bounds", None, "limits on the diffusion")
    scattering_ratio: float | None = _setting(
        "all", "positive", None, "c in the Kubelka-Munk prior D = 1 / (3 c absorption); by default the background's"
    )
    relative_noise: float | None = _setting("all", "weight", None, "the noise as a share of the signal")
    additive_noise: float | None = _setting("all", "weight", None, "the noise in the pressure's unit")
    initial_absorption: Any = _setting("all", "map", None, "your own starting map of absorption")
    initial_diffusion: Any = _setting("all", "map", None, "your own starting map of diffusion")
    start: str = _setting(
        "all", ("edges", "flat", "regions"), "edges", "where the iteration starts; regions is for sqh"
    )
    max_iterations: int = _setting("all", "steps", 200, "the most steps to take; 0 returns the start")
    edge_width: float = _setting(
        "all", "share", 0.125, "in nodes, of an edge in D, for auto and the start: 0 is the harmonic mean, 1 arithmetic"
    )
    point_spread: float | None = _setting("all", "weight", None, "the scanner's Gaussian blur: its deviation in nodes")
    solver: str = _setting("all", SOLVERS, "auto", "the linear solver")
    chromophores: tuple[str, ...] = _setting(
        "all", "names", (), "unmix these too: water, fat, melanin, icg, or NAME=FILE for a table of nm and 1/cm"
    )

    shape: str | None = _setting(
        "auto",
        ("regions", "nodes", "labels"),
        None,
        "fit one value per region that is found, or per label, or per node",
    )
    regularisation: float = _setting("auto", "positive", 1.0, "a factor on the penalty that the noise level sets")
    prior_exponent: float | None = _setting(
        "auto", "weight", None, "scattering follows absorption to this power: 0 holds it, 1 is Kubelka-Munk"
    )
    model_error: float | None = _setting("auto", "positive", None, "the light model's own relative error")
    uncertainty: bool = _setting("auto", "switch", True, "estimate each node's uncertainty")

    data_weight: float = _setting("sqh", "positive", 1.0, "alpha, on the misfit")
    absorption_weight: float = _setting("sqh", "weight", 0.01, "xi 1, on the square of absorption less background")
    sparsity_weight: float = _setting("sqh", "weight", 0.01, "gamma, on the size of absorption less background")
    prior_weight: float = _setting("sqh", "weight", 20.0, "xi 2, on the diffusion's departure from the prior")
    initial_penalty: float = _setting("sqh", "positive", 10.0, "the least epsilon that the first step tries")
    penalty_growth: float = _setting("sqh", "positive", 2.0, "lambda, the factor on epsilon after a rejected step")
    penalty_decay: float = _setting("sqh", "positive", 0.5, "zeta, the factor on epsilon after an accepted step")
    sufficient_decrease: float = _setting("sqh", "positive", 1e-7, "rho: accept a step if J falls by rho tau")
    tolerance: float = _setting("all", "positive", 1e-6, "kappa: sqh and fixed-point stop when tau is below it")
    absorption_candidates: int = _setting("sqh", "count", 101, "values of absorption tried at each node")
    diffusion_candidates: int = _setting("sqh", "count", 101, "values of diffusion tried by the tensor search")
    search: str = _setting("sqh", ("fused", "tensor"), "fused", "the tuned search, or the paper's")
    fading: str | None = _setting(
        "auto", ("kept", "lost"), None, "whether the image keeps its fading with depth; delay and sum loses it"
    )
    reference_saturation: dict[str, float] | None = _setting(
        "auto", "saturations", None, "a region and its known saturation, which fixes the light's colour"
    )
    regulariser: Callable[[Any, Any], Any] | None = _setting(
        "sqh", "function", None, "each node's cost by its absorption and diffusion, in place of the paper's three terms"
    )

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            if value is not None or entry.default is not None:
                object.__setattr__(self, entry.name, _checked(entry.name, entry.metadata["kind"], value))
        if self.penalty_growth <= 1 or self.penalty_decay >= 1:
            raise InputError("penalty_growth must be above 1, and penalty_decay below 1.")

    def given_in_vain(self, method: str, unused: tuple[str, ...]) -> list[str]:
        """Those that are not at their defaults, though they belong to another method or are among the `unused`."""
        unused = (*unused, "tolerance") if method == "auto" else unused
        idle = (
            entry for entry in fields(self) if entry.metadata["group"] not in ("all", method) or entry.name in unused
        )
        return [
            entry.name for entry in idle if not np.array_equal(getattr(self, entry.name), getattr(Settings, entry.name))
        ]

    def recorded(self) -> dict[str, Any]:
        """The settings as plain values; a starting map is recorded by its shape, and a function by its name."""
        values = {name: getattr(self, name) for name in SETTING_NAMES}
        if self.regulariser is not None:
            values["regulariser"] = getattr(self.regulariser, "__name__", type(self.regulariser).__name__)
        plain = {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}
        return {name: f"map {v.shape}" if isinstance(v, np.ndarray) else v for name, v in plain.items()}


SETTING_NAMES = tuple(entry.name for entry in fields(Settings))


def refuse_unknown(names: Any, known: tuple[str, ...], what: str) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, 1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"The known ones are {', '.join(known)}."
            raise InputError(f"Unknown {what} {name!r}. {remedy}")
