"""What every solver returns: maps in physical units, and the variances that their intervals are made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypedDict

from qpat_gpu.backend import Array

LARGEST_VARIANCE = 4.0  # of a logarithm: a 90% interval then spans a factor of 27 each way, which says "unknown"
VARIANCE_PARTS = ("shared", "own", "colour_shared", "colour_own")


class Variance(NamedTuple):
    """What one cause adds to the variance of log absorption. Each part is a number, a map, or one per wavelength.

    A `shared` error is the same in neighbouring nodes, and an `own` error averages away over a region. The `colour`
    parts are the errors that differ between wavelengths, and so move the oxygen saturation.
    """

    shared: Array = 0.0
    own: Array = 0.0
    colour_shared: Array = 0.0
    colour_own: Array = 0.0
    spectrum: Array = None
    """(wavelengths, nodes), per cm: one SD of a shared error whose shape over the wavelengths is known."""


@dataclass(frozen=True)
class Uncertainty:
    budget: dict[str, Variance]
    """By the cause's name, as the report shows it."""
    diffusion_sd: Array
    """(wavelengths, nodes), of log diffusion."""
    tells_shared_from_own: bool = True

    @cached_property
    def _total(self) -> dict[str, Array]:
        """Each part, over all causes. The smallest arrays are added first, which is quickest."""
        parts = {part: [getattr(cause, part) for cause in self.budget.values()] for part in VARIANCE_PARTS}
        return {part: sum(sorted(terms, key=lambda term: getattr(term, "size", 1))) for part, terms in parts.items()}

    def sd(self, *parts: str) -> Array:
        """The standard deviation of these parts of `Variance`, over all causes: (wavelengths, nodes)."""
        total = sum((self._total[part] for part in parts), 0 * self.diffusion_sd)
        total.clip(0, LARGEST_VARIANCE, out=total)
        total **= 0.5
        return total


class Choices(TypedDict, total=False):
    """What a solver chose from the data; docs/reference.md describes each. Lists are by wavelength, lengths in cm."""

    background_absorption: list[float]
    background_diffusion: list[float]
    scale: list[float]
    light: str
    # sqh and fixed-point
    scattering_ratio: list[float]
    absorption_bounds: list[list[float]]
    diffusion_bounds: list[list[float]]
    # both default solvers
    point_spread: float | None
    scattering: str
    shape: str
    prior_exponent: list[float]
    # known light
    model_error: float
    light_doubt: str
    light_correction: list[float]
    regions: int
    # unknown light
    blood_spectra: bool
    unlogged_jitter: float
    level_uncertainty: float
    level_rests_on: dict[str, float]
    level_disagreement: float
    vessels: int
    first_layer_loss: float
    haze: float
    haze_out_of_reach: bool
    water: float
    fat: float
    toward_cope: float
    # under a calibration, or with a region of known saturation
    calibrated_level: bool
    light_over_calibration: float
    calibration_disagreement: float
    reference_labels: list[int]
    saturation_is_given: bool
    light_colour: list[float]
    # images that have lost their fading
    lost_fading: str
    may_have_lost_fading: str
    lost_fading_probability: float


class SaturationRange(NamedTuple):
    """Each is (nodes,), from 0 to 1."""

    median: Array
    low: Array  # the ends of a 90% interval
    high: Array
    weight: float = 1.0  # beside that of unmixing the absorption


class Neighbours(NamedTuple):
    """What of each node's signal may really come from the tissue round it."""

    share: Array  # (nodes,)
    absorption: Array  # (wavelengths, nodes): the spectrum that this part has in the maps


@dataclass(frozen=True)
class Estimate:
    """On the device, with the grid flattened into one axis of nodes."""

    absorption: Array  # (wavelengths, nodes), per cm
    diffusion: Array  # (wavelengths, nodes), in cm
    fluence: Array  # (wavelengths, lights, nodes), in the unit of the measurement's light
    residual: Array  # (wavelengths, lights, nodes): data minus prediction, in standard deviations
    visibility: Array  # (wavelengths, nodes): 1 where the data decide, and 0 where the prior does
    choices: Choices
    uncertainty: Uncertainty | None = None
    regions: Array = None  # (nodes,): labels from 0, if a few uniform regions explain the data
    skin: Array = None  # (nodes,): where there may be melanin
    neighbours: Neighbours | None = None
    saturation: SaturationRange | None = None  # where a solver finds it itself, and not by unmixing
