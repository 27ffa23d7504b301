"""Helpers that several test files share."""

import os
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.blood.spectra import built_in_spectrum
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.phantoms.lab import draw_lab
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.tissue.known_light import solver as known_light
from qpat_gpu.tissue.unknown_light import fluence

HAS_CUPY = find_spec("cupy") is not None
ROOT = Path(__file__).resolve().parents[1]


def need(present, what):
    """Skip visibly without a tool, unless CI has promised to install it."""
    if not present:
        (pytest.fail if os.environ.get("QPAT_REQUIRE_TOOLS") else pytest.skip)(f"needs {what}")


@cache
def scan(phantom, cells=None, noise=None, seed=0):
    """Always simulated on a finer grid than the one that inverts it."""
    return qpat.simulate(phantom, cells, noise, seed)


@cache
def recording(phantom, flawed=False):
    return qpat.simulate(phantom, seed=2, signals=True, flawed=flawed)


def plain_subject(kind, seed):
    """A body with little to hide one fault behind another: its targets in faintly mottled tissue, under pale skin,
    with the tables' blood and one speed of sound. test_scores.py has the hard ones."""
    subject = draw_subject(kind, np.random.default_rng(seed))

    def plain(tissue):
        even = {"mottling": min(tissue.mottling, 0.1), "saturation_sd": 0.0, "speed": 1550.0}
        return tissue._replace(melanin=min(tissue.melanin, 0.012), **even)

    bulk, *others = subject.body.changed(plain).parts
    parts = bulk, *(part for part in others if part.name or part.tissue.blood < 0.1)
    return subject._replace(body=replace(subject.body, parts=parts, haemoglobin=1.0, toward_cope=0.0))


def tumour_frame(saturation, blood=0.1, icg=0.0, *, radius=0.25, bulk_blood=0.02, nodes=31, seed=0):
    """A disc of 22 mm with one region off its middle, under our own light. Any ICG, in µM, is in all its blood."""
    wavelengths, spacing = np.array([700, 730, 760, 800, 850.0]), 2.7 / (nodes - 1)
    names = "oxyhaemoglobin", "deoxyhaemoglobin", "icg", "water"
    oxy, deoxy, dye, water = (built_in_spectrum(name).at(wavelengths)[:, None, None] for name in names)
    x, y = spacing * (np.indices((nodes, nodes)) - nodes // 2)
    body, distance = np.hypot(x, y) < 1.1, np.hypot(x - 0.5, y - 0.2)
    share, level = np.where(distance < radius, blood, bulk_blood), np.where(distance < radius, saturation, 0.7)
    absorption = share * (level * oxy + (1 - level) * deoxy + icg * dye) + 0.7 * water
    diffusion = 1 / (3 * (absorption + 10 * (wavelengths[:, None, None] / 800) ** -1.2))
    light = {"spacing": spacing, "boundary": "robin", "mask": body}
    pressure = np.array([body * a * qpat.solve_fluence(a, d, ["all"], **light) for a, d in zip(absorption, diffusion)])
    pressure += np.random.default_rng(seed).normal(0, 1e-3 * pressure.max(), pressure.shape)
    known = {"wavelengths": wavelengths, "pulse_energy": np.ones(5), "specimen": "mouse" if bulk_blood else "phantom"}
    labels = 1 * (distance < 0.9 * radius)
    return qpat.Measurement(pressure, spacing, mask=body, labels=labels, calibrated=False, **known)


def point_signals(detectors, point, delay=0.0):
    """The N-wave of a small Gaussian ball, in closed form. Lengths are in cm; sound travels at 1500 m/s."""
    distance = np.linalg.norm(detectors - point, axis=1)[:, None]
    ahead = distance - 1.5e5 * (delay + np.arange(1280) / 40e6)
    return ahead * np.exp(-(ahead**2) / (2 * 0.02**2)) / distance


def warned(result, words):
    return any(words in message for message in result.warnings)


def errors(result, truth):
    """Percent error in (diffusion, absorption)."""
    return tuple(qpat.percent_error(getattr(result, k), truth[k], result.mask) for k in ("diffusion", "absorption"))


def first_light(measurement, **changes):
    lights = {"pressure": measurement.images[:, :1], "illumination": measurement.illumination[:1]}
    lights["pressure"] = lights["pressure"] if measurement.has_wavelength_axis else lights["pressure"][0]
    return replace(measurement, **lights | changes)


def _with_gaps(measurement):
    pressure = measurement.pressure.copy()
    pressure[:, 9:11, 9:12] = np.nan
    return replace(measurement, pressure=pressure)


def _two_wavelengths():
    whole = scan("layered", 24).measurement
    return replace(whole, pressure=whole.pressure[::4], wavelengths=whole.wavelengths[::4])


def _beam():
    given = scan("volume", 10).measurement
    optics = {"boundary": "robin", "collimated": True}
    fluence = qpat.solve_fluence(0.2, 0.1, ["x-", "z+"], given.spacing, mask=np.ones(given.grid), **optics)
    return qpat.Measurement(0.2 * fluence, given.spacing, illumination=["x-", "z+"], **optics)


def _hazy():
    simulation = qpat.simulate("mouse", 26, flawed=True)
    known = {
        name: getattr(simulation.measurement, name)[::2]
        for name in ("pressure", "wavelengths", "background_scattering")
    }
    return replace(simulation.measurement, labels=simulation.truth["targets"], **known)


def _mislit():
    given = scan("paper1", 24).measurement
    return replace(given, illumination=given.illumination * np.exp(0.3 * np.sin(np.indices(given.grid) / 4)))


def _heard(every=4):
    signals = qpat.simulate("rods", 24, signals=True).signals
    return replace(signals, signals=signals.signals[..., ::every, :], detectors=signals.detectors[::every])


def _with_echo():
    under_probe = qpat.ImageLosses(slice_sd=0.3, all_round=False)
    return replace(scan("wrist", 50).measurement, image_losses=under_probe, specimen="limb", pulse_energy=1.0)


LIGHT_SETUPS = {
    "dirichlet": ((9, 8), {}),
    "robin": ((9, 8), {"boundary": "robin", "transverse_decay": 0.7, "grueneisen": 0.2}),
    "a beam on a disc": ((11, 10), {"boundary": "robin", "collimated": True, "mask": "round"}),
    "a volume": ((6, 5, 7), {"boundary": "robin"}),
    "a ball": ((8, 7, 9), {"mask": "round"}),
}


def light_problem(setup):
    """A measurement under two lights, and random maps of absorption and diffusion."""
    (grid, keys), rng = LIGHT_SETUPS[setup], np.random.default_rng(0)
    if "mask" in keys:
        keys = keys | {"mask": np.linalg.norm((np.indices(grid).T + 0.5) / grid - 0.5, axis=-1).T < 0.47}
    given = qpat.Measurement(np.ones((2, *grid)), [0.05] * len(grid), illumination=["x-", "y+"], **keys)
    return given, rng.uniform(0.1, 1, grid), rng.uniform(0.02, 0.05, grid)


def assert_light_derivatives(setup, backend, face_mean="arithmetic"):
    """A Taylor test and a dot test."""
    given, *maps = light_problem(setup)
    operator, rng = qpat.light_operator(given, backend, face_mean=face_mean), np.random.default_rng(1)
    jacobian, direction = operator.jacobian(*maps), maps * rng.uniform(-1, 1, np.shape(maps))
    pressure, change = operator(*maps).ravel(), jacobian @ direction.ravel()
    remainders = [
        np.linalg.norm(operator(*(maps + step * direction)).ravel() - pressure - step * change)
        for step in (0.02, 0.002)
    ]
    assert remainders[0] / remainders[1] == pytest.approx(100, rel=0.05)
    weight = rng.standard_normal(len(pressure))
    assert weight @ change == pytest.approx((jacobian.T @ weight) @ direction.ravel(), rel=1e-7)


def small_signals():
    """For the grid of a small `light_problem`."""
    nodes = {"grid": (9, 8), "spacing": 0.05, "origin": (-0.2, -0.2)}
    return qpat.Signals(np.eye(8, 64), "ring,radius=1", 5e6, channel_order=[1, 0, 2, 3, 4, 5, 7, 6], **nodes)


def small_lab():
    return draw_lab("lab", Request(cells=30), np.random.default_rng(0))


def _calibrated():
    subject, phantom = small_lab()
    keys = {"calibration": qpat.calibrate(phantom.measurement), "labels": subject.truth["targets"]}
    return replace(subject.measurement, **keys)


SMALL = {"absorption_candidates": 21, "diffusion_candidates": 21, "max_iterations": 3}
RECONSTRUCTIONS = {
    "auto by regions, 2D": lambda: (scan("paper1", 28).measurement, {}),
    "auto by nodes, with its uncertainty": lambda: (scan("smooth", 16).measurement, {}),
    "auto, blurred, with bounds": lambda: (
        scan("paper1", 20).measurement,
        {"point_spread": 0.6, "shape": "regions", "diffusion_bounds": (1e-3, 0.1)},
    ),
    "auto, 3D, assembled": lambda: (scan("volume", 10).measurement, {"solver": "sparse", "max_iterations": 2}),
    "auto, 3D, collimated": lambda: (_beam(), {}),
    "auto, mask, gaps, unknown scale": lambda: (
        _with_gaps(replace(scan("disk", 24).measurement, calibrated=False)),
        {"max_iterations": 2},
    ),
    "auto, one unknown light, hazy, by labels": lambda: (_hazy(), {"shape": "labels", "point_spread": 0.8}),
    "auto, a stated light that is wrong": lambda: (_mislit(), {"max_iterations": 3}),
    "auto, from signals": lambda: (_heard(), {"max_iterations": 1}),
    "auto, from signals, by subsets": lambda: (_heard(1), {"max_iterations": 1}),
    "auto, under dark skin": lambda: (_with_echo(), {"max_iterations": 2}),
    "auto, an image without its fading": lambda: (scan("forearm", 40).measurement, {"fading": "lost"}),
    "auto, calibrated, with a known saturation": lambda: (
        _calibrated(),
        {"reference_saturation": {1: 0.7}, "max_iterations": 2},
    ),
    "auto, one unknown light, two wavelengths": lambda: (
        first_light(_two_wavelengths(), illumination=None, transverse_decay=0.5),
        {"max_iterations": 3},
    ),
    "sqh, fused, 2D, assembled": lambda: (
        scan("paper2", 28).measurement,
        {"method": "sqh", "solver": "sparse"} | SMALL,
    ),
    "sqh, tensor, 2D": lambda: (scan("disk", 24).measurement, {"method": "sqh", "search": "tensor"} | SMALL),
    "sqh, with a regulariser, from regions": lambda: (
        scan("paper1", 28).measurement,
        {"method": "sqh", "start": "regions", "regulariser": lambda a, d: np.log1p(a) + d**2} | SMALL,
    ),
    "sqh, fused, 3D": lambda: (scan("volume", 10).measurement, {"method": "sqh", "start": "flat"} | SMALL),
    "sqh, tensor, 3D": lambda: (scan("paper1-3d", 10).measurement, {"method": "sqh", "search": "tensor"} | SMALL),
    "fixed point, 2D": lambda: (scan("paper1", 28).measurement, {"method": "fixed-point"}),
    "fixed point, 3D": lambda: (scan("volume", 10).measurement, {"method": "fixed-point"} | SMALL),
}
"""Small runs that between them take every path of the methods. Each gives a measurement and its settings."""


@contextmanager
def with_the_gpus_multigrid():
    """One cycle for both sides: a truncated Newton step depends on its details. The solve in one launch has a cycle of
    its own, so an unknown light's solves are made nearly exact."""
    tuning = {name: getattr(get_backend("gpu"), name) for name in ("check_interval", "coarsest_nodes")}
    with patch.multiple(get_backend("cpu"), **tuning), patch.object(fluence, "STEP_RTOL", 1e-7):
        yield


def assert_matches_cpu(measurement, settings):
    """With short schedules."""
    plans = [known_light.PlannedStep(100, True, 4), known_light.PlannedStep(1, False, 3)]
    short = {"PLANS": {"sharp": plans, "smooth": plans}, "SETTLED_FALL": np.inf}
    with with_the_gpus_multigrid(), patch.multiple(known_light, **short):
        on_gpu = qpat.reconstruct(measurement, backend="gpu", **settings)
        on_cpu = qpat.reconstruct(measurement, **{"solver": "multigrid"} | settings)
    assert on_gpu.choices["backend"] == "gpu"
    # Signals are fitted in single precision, and dividing by a dim fluence magnifies that rounding.
    percent = 0.1 if isinstance(measurement, qpat.Signals) else 0.01
    for name in ("absorption", "diffusion", "fluence", "oxygen_saturation", "absorption_uncertainty"):
        if getattr(on_cpu, name) is not None:
            assert qpat.percent_error(getattr(on_gpu, name), getattr(on_cpu, name)) < percent, name
