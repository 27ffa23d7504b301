"""The acoustic operator against its adjoint and against closed forms."""

import numpy as np
import pytest

from qpat_gpu.backend import to_host
from qpat_gpu.scanner.effects import EFFECTS
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import SLICE_THICKNESS, AcousticOperator, Window
from qpat_gpu.scanner.product import Scanner

SPEED, RATE = 1500.0, 40e6


@pytest.mark.parametrize(("shape", "long"), [((23, 17), False), ((23, 17), True), ((9, 8, 7), False)])
@pytest.mark.parametrize(
    "kinds", [(), *((kind,) for kind in EFFECTS), EFFECTS], ids=lambda ks: "+".join(k.__name__ for k in ks)
)
def test_the_adjoint_is_exact_under_each_effect(backend, shape, long, kinds):
    rng, ndim, upload = np.random.default_rng(0), len(shape), backend.xp.asarray
    grid = Grid(shape, np.array([2e-4, 3e-4, 2.5e-4])[:ndim], np.full(ndim, -1e-3))
    window, detectors = Window(rng.integers(0, 60, 11), 400, RATE, 3e6), rng.normal(0, 6e-3, (11, ndim))
    scanner = Scanner(detectors, SPEED, long=long).having(*(kind.example(detectors, grid) for kind in kinds))
    operator = AcousticOperator(scanner, grid, window, backend, dtype="float64")
    images = rng.standard_normal((2, grid.size))
    spectra = rng.standard_normal((2, 11, 2 * len(window.frequencies))).view(complex)
    forward = np.vdot(to_host(operator(upload(images))), spectra).real
    assert forward == pytest.approx(np.vdot(images, to_host(operator.adjoint(upload(spectra)))), rel=1e-10, abs=0)


def ball_spectrum(backend, ndim, radius, distance, cells, long=False):
    """Of a uniform disk or sphere, and the frequencies. Each node holds the share of its cell that lies inside."""
    grid = Grid.covering(np.full(ndim, -1.2 * radius), np.full(ndim, 1.2 * radius), radius / cells)
    inside = 0.5 + (radius - np.linalg.norm(grid.positions(np.arange(grid.size)), axis=1)) / grid.spacing[0]
    window, detector = Window(np.zeros(1, int), 1024, RATE, 1e6), distance * np.array([[0.6, 0.8, 0]])[:, :ndim]
    operator = AcousticOperator(Scanner(detector, SPEED, long=long), grid, window, backend, dtype="float64")
    return to_host(operator(backend.xp.asarray(inside.clip(0, 1)[None])))[0, 0], window.frequencies


def transformed(radii, values, frequencies):
    """The spectrum of the sampled signal that has `values` when the sound has travelled `radii`."""
    return RATE * np.trapezoid(values * np.exp(-2j * np.pi * frequencies[:, None] * radii / SPEED), radii / SPEED)


def test_a_sphere_gives_the_n_wave_with_second_order_accuracy(backend):
    radius, distance, errors = 2e-3, 2e-2, []
    radii = distance + radius * np.linspace(-1, 1, 4001)
    for cells in (6, 12, 24):
        spectrum, frequencies = ball_spectrum(backend, 3, radius, distance, cells)
        exact = transformed(radii, (distance - radii) / (2 * distance), frequencies)
        errors.append(np.linalg.norm(spectrum - exact) / np.linalg.norm(exact))
    assert errors[0] > 3 * errors[1] and errors[2] < 0.02


@pytest.mark.parametrize("long", [False, True])
def test_a_disk_gives_the_derivative_of_its_arcs(backend, long):
    radius, distance = 2e-3, 2e-2
    spectrum, frequencies = ball_spectrum(backend, 2, radius, distance, 40, long)
    radii, rate = distance + radius * np.linspace(-1, 1, 4001), 2j * np.pi * frequencies
    arcs = 2 * radii * np.arccos(((radii**2 + distance**2 - radius**2) / (2 * radii * distance)).clip(-1, 1))
    if long:
        exact = np.sqrt(rate) * transformed(radii, arcs / np.sqrt(8 * np.pi * SPEED * radii), frequencies)
    else:
        exact = rate * transformed(radii, SLICE_THICKNESS * arcs / (4 * np.pi * SPEED * radii), frequencies)
    assert np.linalg.norm(spectrum - exact) < 0.02 * np.linalg.norm(exact)
