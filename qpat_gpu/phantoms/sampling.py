"""What a simulation is asked for, and its two grids: the image's, and the finer one on which it is worked out."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.phantoms.fluence import PHOTONS, checked_transport, solve_bytes_per_node

ANISOTROPY = 0.5  # below tissue's, which changes little but the time


@dataclass(frozen=True, eq=False)
class Simulation:
    """A measurement, and the true maps: `absorption`, `diffusion` and whatever else the phantom defines.

    `signals` are what detectors record of the same tissue, if they were asked for.
    """

    measurement: Measurement
    truth: dict[str, np.ndarray]
    signals: Signals | None = None


class Request(NamedTuple):
    """The arguments of `simulate`. None leaves one to the phantom."""

    cells: int | None = None
    noise: float | None = None
    additive_noise: float | None = None
    refinement: int | None = None
    backend: str = "cpu"
    device: int | None = None
    signals: bool = False
    flawed: bool = False
    transport: str = "diffusion"
    photons: int = PHOTONS
    anisotropy: float = ANISOTROPY

    def noisy(self, clean: np.ndarray, usual: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
        """`usual` is the phantom's own relative and additive noise."""
        relative = usual[0] if self.noise is None else self.noise
        additive = usual[1] if self.additive_noise is None else self.additive_noise
        images = clean * (1 + relative * rng.standard_normal(clean.shape))
        return images + additive * clean.max() * rng.standard_normal(clean.shape)


def checked_request(transport: Any, photons: Any, anisotropy: Any, **options: Any) -> Request:
    transport, photons, anisotropy = checked_transport(transport, photons, anisotropy, ANISOTROPY)
    for name in ("noise", "additive_noise"):
        if options[name] is not None:
            options[name] = validation.positive_number(name, options[name], zero_allowed=True)
    return Request(transport=transport, photons=photons, anisotropy=anisotropy, **options)


class Sampling:
    """A box from -half_sides to +half_sides. The image may be a `crop` of it, and its grid is `step` times coarser."""

    def __init__(self, half_sides: tuple[float, ...], cells: int, step: int, crop: tuple[float, ...] | None) -> None:
        if cells < 4:
            raise InputError(f"cells must be at least 4; found {cells}.")
        self.step, self.ndim = validation.whole_number("refinement", step), len(half_sides)
        sides = 2 * np.array(half_sides)
        counts = np.rint(cells * sides / sides.max()).astype(int)
        nodes = prod(int(count) * self.step + 1 for count in counts)
        per_node = 100 + solve_bytes_per_node(self.ndim, "auto", False)
        get_backend("cpu").require_memory(nodes, per_node, "The simulation")
        self.axes = [np.linspace(-side / 2, side / 2, count * self.step + 1) for side, count in zip(sides, counts)]
        self.spacing = sides / counts
        self.fine_spacing = self.spacing / self.step
        margins = np.rint(counts * (1 - np.divide(crop or half_sides, half_sides)) / 2).astype(int)
        self.origin = sides * (margins / counts - 0.5)
        self._nodes: Any = [slice(m * self.step, (n - m) * self.step + 1, self.step) for m, n in zip(margins, counts)]

    def points(self) -> list[np.ndarray]:
        return list(np.meshgrid(*self.axes, indexing="ij"))

    def at_nodes(self, fine: np.ndarray) -> np.ndarray:
        return fine[(..., *self._nodes)].copy()

    def cell_means(self, fine: np.ndarray) -> np.ndarray:
        from scipy import ndimage

        weights = np.convolve(np.ones(self.step), np.ones(2 - self.step % 2))
        for axis in range(-self.ndim, 0):
            fine = ndimage.convolve1d(fine, weights / weights.sum(), axis, float, mode="nearest")
        return self.at_nodes(fine)
