"""What the solver for an unknown light needs to go on."""

from __future__ import annotations

from dataclasses import dataclass

from qpat_gpu.backend import Array
from qpat_gpu.tissue.solver import Checkpoint

STAGE = "light"
MODEL_VERSION = 2  # raised whenever the weights change their meaning


@dataclass(frozen=True, kw_only=True)
class UnknownLightCheckpoint(Checkpoint):
    solver = "unknown light"

    stage: str = STAGE
    steps: int = 0
    """Under the present objective."""
    blood_spectra: float = 1.0
    """The credibility of that term. It falls once the sample has proved not to be blood."""
    model_version: int = 1

    # The fields of `Point` and of `Transport`, on the cells.
    log_absorption: Array = None
    log_fluence: Array = None
    weights: Array = None
    diffusion: Array = None
    slice_loss: Array = None
    surface_conductance: Array = None

    inverse_hessian: Array = None
    """By the weights. It preconditions the next step; with None, that takes a new one."""
    change_since_hessian: float = 0.0

    absorption: Array = None
    """(wavelengths, pixels), per cm: rough maps, from which a release with other cells or weights can go on."""
