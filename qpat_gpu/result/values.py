"""All that a result holds. Its tables and pictures are made from this."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Values:
    """`Result` describes each field."""

    absorption: np.ndarray
    diffusion: np.ndarray
    reduced_scattering: np.ndarray
    pressure: np.ndarray
    fluence: np.ndarray
    residual: np.ndarray
    visibility: np.ndarray
    mask: np.ndarray
    spacing: tuple[float, ...]
    length_unit: str
    method: str
    converged: bool
    stop_reason: str
    version: str
    settings: dict[str, Any]
    choices: dict[str, Any]
    history: dict[str, np.ndarray]
    warnings: list[str]
    wavelengths: np.ndarray | None = None
    absorption_uncertainty: np.ndarray | None = None
    diffusion_uncertainty: np.ndarray | None = None
    oxygen_saturation: np.ndarray | None = None
    concentrations: dict[str, np.ndarray] = field(default_factory=dict)
    regions: np.ndarray | None = None
    _files: tuple[Path, ...] = ()
    _: KW_ONLY
    oxygen_saturation_uncertainty: np.ndarray | None = None
    absorption_shared_uncertainty: np.ndarray | None = None
    oxygen_saturation_shared_uncertainty: np.ndarray | None = None
    oxygen_saturation_downward_uncertainty: np.ndarray | None = None
    oxygen_saturation_upward_uncertainty: np.ndarray | None = None
    neighbour_share: np.ndarray | None = None
    origin: tuple[float, ...] | None = None
    affine: np.ndarray | None = None
    top: str | None = None
    labels: np.ndarray | None = None
    label_names: tuple[str, ...] | None = None
    label_overlaps: np.ndarray | None = None
    underlay: np.ndarray | None = None
    pulse_energy: np.ndarray | None = None
    speed_of_sound: float | None = None
    notes: list[str] = field(default_factory=list)
    traces: dict[str, np.ndarray] = field(default_factory=dict)
    is_blood: np.ndarray | None = None

    @property
    def iterations(self) -> int:
        return len(self.history["objective"]) - 1
