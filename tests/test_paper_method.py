import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.phantoms.paper import PUBLISHED_ERRORS
from tests.support import errors, scan


def told_the_range(simulation, **settings):
    bounds = {
        f"{k}_bounds": (simulation.truth[k].min(), simulation.truth[k].max()) for k in ("absorption", "diffusion")
    }
    return qpat.reconstruct(simulation.measurement, "sqh", scattering_ratio=100, **bounds, **settings)


@pytest.mark.parametrize(("case", "noise"), [(1, 0), (2, 5), (4, 10), (5, 0)])
def test_sqh_reaches_the_published_errors(backend, case, noise):
    simulation, published = scan(f"paper{case}", noise=noise / 100), PUBLISHED_ERRORS[case, noise]
    diffusion, absorption = errors(told_the_range(simulation, backend=backend.name), simulation.truth)
    assert absorption <= published[1] and diffusion <= max(1.05 * published[0], 4)


@pytest.mark.parametrize("search", ["fused", "tensor"])
def test_j_falls_by_rho_tau_at_each_accepted_step(backend, search):
    simulation = scan("paper2", 30)
    options = {"search": search, "absorption_candidates": 41, "diffusion_candidates": 31, "sufficient_decrease": 1e-3}
    result = told_the_range(simulation, start="flat", initial_penalty=1, backend=backend.name, **options)
    objective, penalty, step, rejected = (result.history[k] for k in ("objective", "penalty", "step", "rejected"))
    assert result.iterations > 3 and result.converged and objective[-1] < objective[0] / 2
    assert np.all(np.diff(objective) <= -1e-3 * step[1:])
    assert penalty[2:] == pytest.approx(penalty[1:-1] * 0.5 * 2.0 ** rejected[2:])
    assert result.absorption.min() >= 0.03 - 1e-12 and result.diffusion.max() <= 0.1 + 1e-12


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_first_step_that_is_too_long_does_not_ruin_the_lung_that_is_off_the_prior(noise):
    simulation = scan("paper3", noise=noise)
    assert np.all(np.less(errors(told_the_range(simulation), simulation.truth), (4, 12)))


def test_the_start_decides_the_result():
    simulation = scan("paper2", 50)
    from_edges, from_flat = (
        errors(told_the_range(simulation, start=s), simulation.truth)[1] for s in ("edges", "flat")
    )
    assert from_edges < 10 and from_flat > 40


def test_the_users_own_maps_are_the_start():
    simulation = scan("paper2", 30)
    maps = {f"initial_{name}": simulation.truth[name] for name in ("absorption", "diffusion")}
    for method in ("sqh", "auto", "fixed-point"):
        result = qpat.reconstruct(simulation.measurement, method, max_iterations=0, **maps)
        assert errors(result, simulation.truth) == pytest.approx((0, 0), abs=1e-6)
        assert not result.converged and "did not converge" in result.warnings[0]


@pytest.mark.parametrize(("phantom", "cells"), [("disk", 56), ("volume", 20)])
def test_sqh_on_a_mask_and_in_a_volume(backend, phantom, cells):
    simulation = scan(phantom, cells)
    assert errors(qpat.reconstruct(simulation.measurement, "sqh", backend.name), simulation.truth)[1] < 20


def test_the_fixed_point_finds_absorption_when_diffusion_is_known(backend):
    simulation = scan("scatterer", 50, 0.0)
    known = {"initial_diffusion": simulation.truth["diffusion"], "tolerance": 1e-10}
    result = qpat.reconstruct(simulation.measurement, "fixed-point", backend.name, **known)
    assert result.converged and errors(result, simulation.truth)[1] < 5


def test_error_measures():
    truth, result = np.array([3.0, 4.0]), np.array([3.0, 4.5])
    assert qpat.percent_error(result, truth) == pytest.approx(10)
    assert qpat.percent_error(result, truth, np.array([False, True])) == pytest.approx(12.5)
    assert qpat.psnr(result, truth) == pytest.approx(10 * np.log10(16 / 0.125))
    assert qpat.paper_psnr(result, truth) == pytest.approx(10 * np.log10(4 / 0.25))


def test_simulated_noise_is_seeded_and_of_the_stated_size():
    clean, noisy, again, other = (
        qpat.simulate("paper1", 60, noise, seed).measurement.pressure
        for noise, seed in ((0, 0), (0.1, 1), (0.1, 1), (0.1, 2))
    )
    assert np.array_equal(noisy, again) and not np.array_equal(noisy, other)
    assert np.std(noisy / clean) == pytest.approx(0.1, rel=0.05)
    added = qpat.simulate("paper1", 60, 0, additive_noise=0.01).measurement.pressure - clean
    assert np.std(added) == pytest.approx(0.01 * clean.max(), rel=0.05)
