"""The default method, with no flags, on seeded draws."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.phantoms.paper import PUBLISHED_ERRORS
from tests.support import errors, scan

TARGETS = {
    "sharp": (10, 2),
    "blurred": (12, 7),
    "smooth": (3, 3),
    "scatterer": (10, 2),
    "vessels": (10, 8),
    "disk": (5, 4),
    "volume": (5, 3),
}


@pytest.mark.parametrize("kind", TARGETS)
def test_each_kind_of_medium(backend, kind):
    simulation = scan(kind, seed=11)
    result = qpat.reconstruct(simulation.measurement, backend=backend.name)
    assert result.converged and np.all(np.less(errors(result, simulation.truth), TARGETS[kind]))
    assert result.choices["point_spread"] == pytest.approx(float(kind == "blurred"), abs=0.15)
    if kind in ("scatterer", "vessels"):
        assert result.choices["prior_exponent"] == pytest.approx([0], abs=0.25)
    assert all("little light" in message for message in result.warnings)


@pytest.mark.parametrize(("case", "noise"), [(1, 0), (2, 10), (3, 0), (3, 10), (4, 5), (5, 0)])
def test_the_papers_figures_are_beaten(backend, case, noise):
    simulation = scan(f"paper{case}", noise=noise / 100)
    result = qpat.reconstruct(simulation.measurement, backend=backend.name)
    assert np.all(np.less(errors(result, simulation.truth), PUBLISHED_ERRORS[case, noise])) and not result.warnings


@pytest.mark.parametrize("seed", range(3))
def test_noise_alone_gives_no_structure(seed):
    measurement = replace(
        scan("homogeneous", seed=seed).measurement, background_absorption=None, background_diffusion=None
    )
    result = qpat.reconstruct(measurement)
    assert np.ptp(result.absorption) == np.ptp(result.diffusion) == 0
    assert (result.absorption[0, 0], result.diffusion[0, 0]) == pytest.approx((0.15, 0.03), rel=0.01)
    assert result.choices["relative_noise"][0] == pytest.approx([0.1, 0.1], rel=0.1)


@pytest.mark.parametrize(
    ("method", "options"), [("auto", {}), ("auto", {"shape": "nodes", "max_iterations": 3}), ("sqh", {})]
)
def test_the_unit_of_length_and_the_lights_strength_change_nothing(method, options):
    cm = scan("sharp", 50).measurement
    keys = {"background_absorption": 0.015, "background_diffusion": 0.3, "illumination": 700 * cm.illumination}
    mm = qpat.Measurement(70 * cm.pressure, 10 * np.array(cm.spacing), "mm", **keys)
    first, second = (qpat.reconstruct(measurement, method, **options) for measurement in (cm, mm))
    assert qpat.percent_error(10 * second.absorption, first.absorption) < 1e-3
    assert qpat.percent_error(second.diffusion / 10, first.diffusion) < 1e-3
    assert qpat.percent_error(second.fluence / 700, first.fluence) < 1e-3


def test_bounds_are_honoured():
    bounds = {"absorption_bounds": (0.1, 0.4), "diffusion_bounds": (0.01, 0.05)}
    result = qpat.reconstruct(scan("sharp", 40).measurement, **bounds)
    assert (result.absorption.min(), result.absorption.max()) == pytest.approx((0.1, 0.4))
    assert result.diffusion.min() >= 0.01 - 1e-12 and result.diffusion.max() <= 0.05 + 1e-12


def test_each_choice_can_be_overridden():
    measurement = scan("sharp", 40).measurement
    given = {"shape": "nodes", "point_spread": 0.5, "model_error": 0.03}
    result = qpat.reconstruct(measurement, **given, prior_exponent=0.8, relative_noise=0.07, additive_noise=0.002)
    assert given.items() <= result.choices.items() and result.regions is None
    assert result.choices["prior_exponent"] == pytest.approx([0.8], abs=1e-4)
    assert (result.choices["relative_noise"], result.choices["additive_noise"]) == ([[0.07] * 2], [[0.002] * 2])
    loose, firm = (qpat.reconstruct(measurement, shape="nodes", regularisation=r, uncertainty=False) for r in (0.1, 10))
    assert firm.history["objective"][-1] > 1.1 * loose.history["objective"][-1] and firm.absorption_uncertainty is None


def test_the_data_overrule_a_wrong_background():
    simulation = scan("sharp", 60)
    result = qpat.reconstruct(replace(simulation.measurement, background_absorption=0.22))
    assert errors(result, simulation.truth)[1] < 3
    assert any("background_absorption was given as 0.22" in message for message in result.warnings)


def test_the_intervals_hold_nine_nodes_in_ten_and_are_narrow():
    held, spreads = [], []
    for kind, seed in [("sharp", seed) for seed in range(8)] + [("disk", seed) for seed in range(4)] + [("smooth", 0)]:
        simulation = scan(kind, seed=seed + 20)
        result = qpat.reconstruct(
            replace(simulation.measurement, background_absorption=None, background_diffusion=None)
        )
        for name in ("absorption", "diffusion"):
            low, high = result.interval(name)
            held.append(((low <= simulation.truth[name]) & (simulation.truth[name] <= high))[result.mask].mean())
            spreads.append(np.median(getattr(result, f"{name}_uncertainty")[result.mask]))
    assert np.mean(held) > 0.9 and min(held) > 0.6 and np.median(spreads) < 0.01
