"""Images of a phantom, solved on a finer grid than the one they are given on."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from qpat_gpu import validation
from qpat_gpu.backend import get_backend
from qpat_gpu.errors import InputError
from qpat_gpu.fluence import solve_bytes_per_node, solve_fluence
from qpat_gpu.measurement import Measurement
from qpat_gpu.phantoms.catalogue import find_phantom
from qpat_gpu.phantoms.shapes import Phantom

_OPTICS = ("boundary", "refractive_index", "collimated", "transverse_decay")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A measurement, and the true maps: `absorption`, `diffusion` and whatever else the phantom defines."""

    measurement: Measurement
    truth: dict[str, np.ndarray]


def _blurred(values: np.ndarray, width: float, ndim: int) -> np.ndarray:
    from scipy import ndimage

    return ndimage.gaussian_filter(values, width, mode="nearest", axes=range(-ndim, 0)) if width else values


def simulate(
    phantom: str | Phantom,
    cells: int | None = None,
    noise: float | None = None,
    seed: int = 0,
    *,
    additive_noise: float | None = None,
    refinement: int | None = None,
    backend: str = "cpu",
    device: int | None = None,
) -> Simulation:
    """Simulate `phantom` with `cells` cells along its longest side; what is left out takes the phantom's default.

    The light is solved on a grid `refinement` times finer (4 in 2D, 2 in 3D) and sampled. Each value is multiplied by
    1 + `noise` times a standard normal, and gains `additive_noise` times the images' peak times another.
    """
    rng = np.random.default_rng(int(validation.positive_number("seed", seed, zero_allowed=True)))
    phantom = find_phantom(phantom, rng) if isinstance(phantom, str) else phantom
    sides = 2 * np.array(phantom.half_sides)
    ndim = len(sides)
    cells = phantom.cells if cells is None else cells
    if cells < 4:
        raise InputError(f"cells must be at least 4; found {cells}.")
    step = int(validation.positive_number("refinement", (4 if ndim == 2 else 2) if refinement is None else refinement))
    relative = validation.positive_number("noise", phantom.noise if noise is None else noise, zero_allowed=True)
    additive = phantom.additive_noise if additive_noise is None else additive_noise
    additive = validation.positive_number("additive_noise", additive, zero_allowed=True)
    counts = np.rint(cells * sides / sides.max()).astype(int)
    nodes = prod(int(count) * step + 1 for count in counts)
    get_backend("cpu").require_memory(nodes, 100 + solve_bytes_per_node(ndim, "auto", False), "The simulation")

    axes = [np.linspace(-side / 2, side / 2, count * step + 1) for side, count in zip(sides, counts)]
    points = np.meshgrid(*axes, indexing="ij")
    absorption, diffusion = phantom.medium(points)
    lights, tissue = phantom.lights(points), phantom.tissue(points) if phantom.tissue else None
    optics = {key: phantom.known[key] for key in _OPTICS if key in phantom.known}
    optics |= {"mask": tissue, "face_mean": phantom.face_mean, "backend": backend, "device": device}
    sample: Any = (..., *[slice(None, None, step)] * ndim)
    images = [
        (mu * solve_fluence(mu, d, lights, sides / counts / step, rtol=1e-9, **optics))[sample]
        for mu, d in zip(absorption.reshape(-1, *points[0].shape), diffusion.reshape(-1, *points[0].shape))
    ]
    clean = _blurred(np.stack(images) if absorption.ndim > ndim else images[0], phantom.blur, ndim)
    clean = clean * phantom.known.get("grueneisen", 1.0)
    pressure = clean * (1 + relative * rng.standard_normal(clean.shape))
    pressure += additive * clean.max() * rng.standard_normal(clean.shape)

    truth = {
        "absorption": _blurred(absorption[sample].copy(), phantom.blur, ndim),
        "diffusion": _blurred(diffusion[sample].copy(), phantom.blur, ndim),
        **{name: extra(points)[sample].copy() for name, extra in phantom.extras.items()},
    }
    if tissue is not None:
        truth["mask"] = tissue[sample].copy()
    known = {"illumination": lights[sample].copy(), "mask": truth.get("mask"), **phantom.known}
    return Simulation(Measurement(pressure, sides / counts, **known), truth)
