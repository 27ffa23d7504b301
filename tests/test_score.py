"""The benchmark itself: its arithmetic, what a method is shown, its cache and its command."""

import csv
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.scoring import suites
from qpat_gpu.scoring.comparisons import Comparison, plain_target_comparisons, target_comparisons
from qpat_gpu.scoring.figures import Trial, case_figures
from tests.support import plain_subject, scan

SMALL = {"suite": "media", "cases": "disk", "draws": 2}


@pytest.fixture(autouse=True)
def small_draws(tmp_path, monkeypatch):
    """Returns the seeds that were drawn."""
    seeds = []

    def draw(seed, **on):
        seeds.append(seed)
        return [scan("disk", 20, seed=seed)]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QPAT_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(suites.SUITES["media"].cases, "disk", draw)
    return seeds


def test_the_figures_of_known_answers():
    true = np.array([[0.5], [0.9]])

    def states(shown):
        found = true + [[0.02], [-0.06]]
        before = {
            "oxygen_saturation": Comparison(true, found, found - 0.04, found + 0.04),
            "absorption": Comparison(true, true * [[1.1], [0.7]], true * 0.55, true * 1.65),
        }
        change = np.array([[0.2], [-0.1]])
        return [before, {"oxygen_saturation": Comparison(true + change, found + shown * change)}]

    row = case_figures([Trial(states(0.8), states(0.5), of_targets=True)])
    expected = {"absorption_error": 20, "oxygen_saturation_error": 4, "change_shown": 80, "plain_change_shown": 50}
    expected |= {"oxygen_saturation_coverage": 50, "oxygen_saturation_width": 4, "absorption_coverage": 100}
    assert {name: row[name] for name in expected} == pytest.approx(expected) and row["diffusion_error"] is None
    assert row["absorption_width"] == pytest.approx((55 / 1.1 + 55 / 0.7) / 2)


def test_targets_are_found_on_the_images_own_grid():
    simulation = qpat.simulate(plain_subject("mouse", 0), 60)
    truth = simulation.truth | {"origin": np.array([-1.3, -1.2]), "spacing": np.array(simulation.measurement.spacing)}
    cropped = truth["absorption"][:, 4:-2:2, 7:]
    place = {"origin": truth["origin"] + truth["spacing"] * (4, 7), "wavelengths": simulation.measurement.wavelengths}
    image = qpat.Measurement(3 * cropped[:, None], truth["spacing"] * (2, 1), **place)
    found = target_comparisons({"absorption": cropped}, image, truth)
    assert found["absorption"].found[:4] == pytest.approx(
        target_medians(truth["absorption"], truth["targets"])[:4], 0.05
    )
    for name, comparison in plain_target_comparisons(image, truth).items():
        assert comparison.found[:4] == pytest.approx(found[name].true[:4], rel=0.15)


def test_a_function_is_scored_as_our_own_method_is():
    ours = qpat.score("auto", **SMALL)
    assert qpat.score(qpat.reconstruct, **SMALL) == ours
    (row,) = qpat.score(lambda image: {"absorption": 1.5 * qpat.reconstruct(image).absorption}, **SMALL)
    assert ours[0]["absorption_error"] < ours[0]["plain_absorption_error"] == row["plain_absorption_error"]
    assert row["absorption_error"] == pytest.approx(50, abs=15) and row["case"] == "disk"
    assert row["diffusion_error"] is None and row["absorption_coverage"] is None


def test_a_function_may_give_intervals_and_learns_nothing_of_the_case():
    def guess(image):
        assert isinstance(image, qpat.Measurement) and not image._files and "disk" not in repr(vars(image))
        return {"absorption": 1.0, "absorption_low": 0.0, "absorption_high": 100.0}

    (row,) = qpat.score(guess, **SMALL)
    assert (row["absorption_coverage"], row["absorption_width"]) == (100, 5000)


def test_draws_are_kept_and_a_damaged_one_is_drawn_again(small_draws):
    first = qpat.score("fixed-point", **SMALL)
    assert qpat.score("fixed-point", **SMALL) == first and small_draws == [1000, 1001]
    next(Path("cache").rglob("disk-1001.npz")).write_bytes(b"PK")
    assert qpat.score("fixed-point", **SMALL) == first and small_draws[2:] == [1001]


def test_a_cache_that_cannot_be_written_loses_no_score():
    Path("file").touch()
    with pytest.warns(qpat.QpatWarning, match="cannot be kept"):
        assert qpat.score("fixed-point", cache="file", **SMALL) == qpat.score("fixed-point", **SMALL)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("best", {}, "Unknown method"),
        ("auto", {"suite": "all"}, "paper, media, scanners"),
        ("auto", {"cases": "mouse"}, "Unknown case"),
        ("auto", {"draws": 0}, "draws"),
        ("auto", {"shap": "nodes"}, "shape"),
        (len, {"shape": "nodes"}, "our methods"),
        (lambda image: None, {}, "must return"),
        (lambda image: {"absorption": np.ones((3, 4))}, {}, "must be"),
    ],
)
def test_bad_input_names_its_cause(method, options, message):
    with pytest.raises(qpat.InputError, match=message):
        qpat.score(method, **SMALL | options)


def test_the_command_takes_the_users_function(capsys):
    Path("mine.py").write_text("def flat(image):\n    return {'absorption': 0.15}\n")
    options = ["--cases", "disk", "--draws", "1", "--first-seed", "3", "--out", "scores.csv"]
    assert main(["score", "mine.py:flat", "media", *options]) == 0
    printed, (row,) = capsys.readouterr(), csv.DictReader(Path("scores.csv").read_text().splitlines())
    assert f"{float(row['absorption_error']):.1f}" in printed.out and "may have set our constants" in printed.err
    assert main(["score", "--method", "mine.py:other"]) == 2 and main(["score", "media", "paper"]) == 2


def test_each_target_changes_on_its_own():
    body = plain_subject("forearm", 0).body
    after = suites._with_changed_targets(body, np.random.default_rng(0))
    steps = np.array([b.tissue.saturation - a.tissue.saturation for a, b in zip(body.parts, after.parts)])
    named = np.array([part.name is not None for part in body.parts])
    assert not steps[~named].any() and abs(steps[named]).min() >= 0.1 and steps.min() < 0 < steps.max()
