"""Images of an ideal phantom under known lights, and the signals of point detectors all round it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.phantoms.fluence import solve_fluence
from qpat_gpu.phantoms.sampling import Request, Sampling, Simulation
from qpat_gpu.phantoms.scanners import SAMPLING_RATE, broadband, points_all_round
from qpat_gpu.phantoms.shapes import Phantom
from qpat_gpu.phantoms.sound import Emission, Probe, listen
from qpat_gpu.phantoms.wear import hazy, worn

SIGNAL_NOISE = 0.01  # of their root mean square
_OPTICS = ("boundary", "refractive_index", "collimated", "transverse_decay")


def _blurred(values: np.ndarray, width: float, ndim: int) -> np.ndarray:
    from scipy import ndimage

    return ndimage.gaussian_filter(values, width, mode="nearest", axes=range(-ndim, 0)) if width else values


def _fluence(
    problem: tuple[np.ndarray, np.ndarray, np.ndarray],
    grid: Sampling,
    optics: dict[str, Any],
    request: Request,
    rng: np.random.Generator,
) -> np.ndarray:
    """`problem` is (absorption, diffusion, lights)."""
    solve: Any = partial(solve_fluence, *problem, grid.fine_spacing, backend=request.backend, device=request.device)
    if request.transport == "diffusion":
        return solve(rtol=1e-9, **optics)
    photons = {"photons": request.photons, "anisotropy": request.anisotropy, "seed": rng.integers(2**32)}
    fluence = solve(transport=request.transport, **optics, **photons)
    # A node of the image reads one voxel, so that voxel is given the photons of the whole cell.
    tissue = np.ones(fluence.shape[1:]) if optics["mask"] is None else 1.0 * optics["mask"]
    total, count = (_blurred(values, grid.step / np.sqrt(12), grid.ndim) for values in (fluence, tissue))
    return tissue * total / np.maximum(count, 1e-9)


def _with_signals(
    scan: Simulation, fine: np.ndarray, known: dict[str, Any], grid: Sampling, flawed: bool, rng: np.random.Generator
) -> Simulation:
    centimetres, speed = validation.CENTIMETRES[scan.measurement.length_unit], rng.uniform(1480, 1520)
    axes = [centimetres * axis for axis in grid.axes]
    detectors = points_all_round(1.5 * float(np.linalg.norm([axis[-1] for axis in axes])), grid.ndim)
    emission = Emission(fine.reshape(-1, 1, *fine.shape[-grid.ndim :]), axes)
    heard = listen(emission, Probe(detectors, SAMPLING_RATE, broadband), speed)
    heard += SIGNAL_NOISE * heard.std() * rng.standard_normal(heard.shape)
    heard = heard.astype(np.float32).reshape(*fine.shape[: -grid.ndim], *heard.shape[1:])
    frequencies = np.linspace(0, SAMPLING_RATE / 2, 101)
    keys = {
        "signals": worn(heard, rng) if flawed else heard,
        "detectors": detectors / centimetres,
        "sampling_rate": SAMPLING_RATE,
        "detector_response": np.stack([frequencies, broadband(frequencies)]),
        "speed_guess": speed + 15 if flawed else None,
        "grid": scan.measurement.grid,
        "origin": grid.origin,
        "calibrated": False,
    }
    speeds = {"speed_of_sound": np.array(speed), "coupling_speed": np.array(speed)}
    return replace(scan, truth=scan.truth | speeds, signals=Signals(**known | keys))


def scan_phantom(phantom: Phantom, request: Request, rng: np.random.Generator) -> Simulation:
    cells = phantom.cells if request.cells is None else request.cells
    step = (4 if len(phantom.half_sides) == 2 else 2) if request.refinement is None else request.refinement
    grid = Sampling(phantom.half_sides, cells, step, None)
    points = grid.points()
    absorption, diffusion = phantom.medium(points)
    lights, tissue = phantom.lights(points), phantom.tissue(points) if phantom.tissue else None
    optics = {key: phantom.known[key] for key in _OPTICS if key in phantom.known}
    optics |= {"mask": tissue, "face_mean": phantom.face_mean}
    media = zip(absorption.reshape(-1, *points[0].shape), diffusion.reshape(-1, *points[0].shape))
    images = [mu * _fluence((mu, d, lights), grid, optics, request, rng) for mu, d in media]
    fine = np.stack(images) if absorption.ndim > grid.ndim else images[0]

    def imaged(values: np.ndarray) -> np.ndarray:
        return _blurred(grid.at_nodes(values), phantom.blur, grid.ndim)

    clean = imaged(fine) * phantom.known.get("grueneisen", 1.0)
    pressure = request.noisy(clean, (phantom.noise, phantom.additive_noise), rng)
    truth = {"absorption": imaged(absorption), "diffusion": imaged(diffusion)}
    truth |= {name: grid.at_nodes(extra(points)) for name, extra in phantom.extras.items()}
    if tissue is not None:
        truth["mask"] = grid.at_nodes(tissue)
    known = {"illumination": grid.at_nodes(lights), "mask": truth.get("mask"), "spacing": grid.spacing, **phantom.known}
    scan = Simulation(Measurement(hazy(pressure, grid.ndim, rng) if request.flawed else pressure, **known), truth)
    return _with_signals(scan, fine, known, grid, request.flawed, rng) if request.signals else scan
