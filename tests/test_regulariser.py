"""SQH with the user's own cost, and from a start of regions."""

import math

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from qpat_gpu.phantoms.paper import PUBLISHED_ERRORS
from tests.support import errors, scan, warned

FEW = {"method": "sqh", "start": "flat", "absorption_candidates": 21, "diffusion_candidates": 21, "max_iterations": 4}


def given():
    return scan("paper2", 24).measurement


def papers(absorption, diffusion):
    sigma = absorption - given().background_absorption
    return 0.01 / 2 * sigma**2 + 0.01 * abs(sigma) + 20 / 2 * (diffusion - 1 / (300 * absorption)) ** 2


def test_the_papers_cost_as_a_regulariser_gives_the_papers_steps():
    own = qpat.reconstruct(given(), regulariser=papers, scattering_ratio=100, **FEW)
    built_in = qpat.reconstruct(given(), search="tensor", scattering_ratio=100, **FEW)
    assert own.history["objective"] == pytest.approx(built_in.history["objective"]) and own.iterations > 1
    assert own.absorption == pytest.approx(built_in.absorption) and not warned(own, "does not use")


def test_it_reaches_the_default_search_and_gets_the_measurements_units():
    """The cost's minimum is at 0.05 per mm and 0.4 mm, and outweighs the data."""
    in_cm = given()
    in_mm = qpat.Measurement(in_cm.pressure / 10, 10 * np.array(in_cm.spacing), "mm", in_cm.illumination)
    bounds = {"absorption_bounds": (0.01, 0.11), "diffusion_bounds": (0.1, 1.1)}
    result = qpat.reconstruct(in_mm, regulariser=lambda a, d: 1e7 * (abs(a - 0.05) + abs(d - 0.4)), **bounds, **FEW)
    assert result.absorption == pytest.approx(0.05) and result.diffusion == pytest.approx(0.4)


def test_infinity_forbids_even_the_start():
    result = qpat.reconstruct(given(), regulariser=lambda a, d: np.where(a < 0.1, np.inf, 0), **FEW)
    assert result.absorption.min() >= 0.1 and np.isfinite(result.history["objective"][-1])


@pytest.mark.parametrize(
    ("regulariser", "message"),
    [
        (lambda a, d: a if a > 1 else d, "does not broadcast"),
        (lambda a, d: math.log(a), "does not broadcast"),
        (lambda a, d: a.ravel(), "does not broadcast"),
        (lambda a, d: (a**2).sum(), "depends on the others"),
        (lambda a, d: (a - a.mean()) ** 2, "depends on the others"),
        (lambda a, d: None, "does not broadcast"),
        (lambda a, d: np.log(a - 0.5), "NaN at the absorption"),
        (lambda a, d: np.inf, "forbids every candidate"),
        ("l1", "must be a function"),
    ],
)
def test_a_function_that_is_no_cost_is_refused(regulariser, message):
    with pytest.raises(qpat.InputError, match=message):
        qpat.reconstruct(given(), regulariser=regulariser, **FEW)


def test_what_it_replaces_or_cannot_reach_is_warned_of():
    assert warned(qpat.reconstruct(given(), regulariser=papers, prior_weight=3, **FEW), "does not use prior_weight")
    assert warned(qpat.reconstruct(given(), regulariser=papers), "does not use regulariser")


def test_it_comes_from_a_file_and_its_result_is_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def half(absorption, diffusion):\n    return 1e6 * abs(absorption - 0.5)\n")
    qpat.save_measurement(given(), "scan.npz")
    flags = "--method sqh --regulariser mine.py:half --absorption-bounds 0.1 1.1 --max-iterations 1"
    assert main(f"reconstruct scan.npz --out r.npz {flags}".split()) == 0
    result = qpat.load_result("r.npz")
    assert result.absorption == pytest.approx(0.5) and result.settings["regulariser"] == "half"


@pytest.mark.parametrize("noise", [0, 5, 10])
def test_from_regions_it_is_within_the_published_errors_of_case_3(noise):
    simulation = qpat.simulate("paper3", 100, noise / 100, seed=1000)
    result = qpat.reconstruct(simulation.measurement, "sqh", start="regions")
    assert result.converged and (np.array(errors(result, simulation.truth)) < PUBLISHED_ERRORS[3, noise]).all()


def test_a_start_from_regions_keeps_the_users_map_and_is_the_edges_for_auto():
    result = qpat.reconstruct(given(), "sqh", start="regions", initial_diffusion=0.05, max_iterations=0)
    assert result.diffusion == pytest.approx(0.05) and np.ptp(result.absorption) > 0.3
    smooth = scan("smooth", 16).measurement
    assert np.array_equal(qpat.reconstruct(smooth, start="regions").absorption, qpat.reconstruct(smooth).absorption)
