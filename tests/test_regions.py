"""Tables of regions, and series of frames."""

import csv
import tracemalloc
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.backend.cpu import kernels
from qpat_gpu.batch.items import run_item
from qpat_gpu.batch.planning import contents_of, plan_items
from qpat_gpu.cli.main import main
from qpat_gpu.imaging.forming import form_frame
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.run.job import Job, Outputs
from qpat_gpu.tissue import priors
from tests.support import errors, plain_subject, scan

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def rows_of(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def mouse(spleens_gain):
    subject = plain_subject("mouse", 4)
    body = subject.body.changed(lambda tissue: tissue._replace(saturation=tissue.saturation + spleens_gain), ["spleen"])
    return subject._replace(body=body)


@cache
def breathing(change=0.0):
    return qpat.simulate(mouse(change), 66, additive_noise=0)


def frames(changes):
    for seed, change in enumerate(changes):
        clean = breathing(change).measurement
        noise = np.random.default_rng(seed).normal(0, 3e-4 * clean.pressure.max(), clean.pressure.shape)
        yield replace(clean, pressure=clean.pressure + noise, labels=breathing().truth["targets"])


def test_the_table_holds_medians_with_intervals_that_do_not_average_away(capsys):
    measurement, truth = next(frames([0.0])), breathing().truth
    qpat.save_measurement(replace(measurement, labels=None), "scan.mat")
    np.save("labels.npy", truth["targets"])
    assert (
        main(["reconstruct", "scan.mat", "--out", "r.npz", "--labels", "labels.npy", "--label-names", "=1+1", "<b>"])
        == 0
    )
    result, rows = qpat.load_result("r.npz"), rows_of("r.csv")
    assert "From the raw image" in capsys.readouterr().out and len(rows) == 6 * 5 == len(result.table())
    assert [row["name"] for row in rows[:15:5]] == ["'=1+1", "<b>", "region 3"]

    def column(name):
        return np.array([float(row[name]) for row in rows]).reshape(6, 5)

    assert column("absorption") == pytest.approx(target_medians(result.absorption, truth["targets"]), rel=1e-6)
    for name in ("absorption", "oxygen_saturation"):
        true = target_medians(truth[name], truth["targets"]).reshape(6, -1)
        assert ((column(f"{name}_low") < true) & (true < column(f"{name}_high"))).mean() > 0.8
    assert np.all(column("absorption_high") > 1.08 * column("absorption"))


def test_labelled_regions_can_be_uniform():
    simulation = qpat.simulate("rods", seed=2, flawed=True)
    result = qpat.reconstruct(replace(simulation.measurement, labels=simulation.truth["targets"]), shape="labels")
    assert region_errors(vars(result), simulation.truth)[0] < 20 and np.ptp(result.absorption[result.labels == 2]) == 0
    stated = scan("sharp", 50)
    labels = np.unique(stated.truth["absorption"], return_inverse=True)[1].reshape(stated.measurement.grid)
    result = qpat.reconstruct(replace(stated.measurement, labels=labels), shape="labels")
    assert result.choices["shape"] == "labels" and max(errors(result, stated.truth)) < 5


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (lambda mask: mask[1:], "has shape"),
        (lambda mask: 0 * mask, "is empty"),
        (lambda mask: ~mask, "outside the tissue"),
        (lambda mask: 0.5 * mask, "whole numbers"),
    ],
)
def test_unusable_labels_name_the_cause(capsys, labels, cause):
    qpat.save_measurement(scan("disk", 24).measurement, "scan.npz")
    np.save("labels.npy", labels(scan("disk", 24).measurement.mask))
    assert main(["reconstruct", "scan.npz", "--out", "r.npz", "--labels", "labels.npy"]) == 2
    assert cause in capsys.readouterr().err


def test_a_region_that_lies_outside_the_tissue_is_named():
    given = scan("disk", 24).measurement
    result = qpat.reconstruct(replace(given, labels=1 + given.mask, label_names=["bath", "gel"]), max_iterations=1)
    assert [row["name"] for row in result.table()] == ["gel"] and "'bath' lies outside" in " ".join(result.warnings)


def test_a_step_in_one_region_shows_there_and_nowhere_else():
    saturations, steps, memory = [], [], []
    tracemalloc.start()
    for result in qpat.reconstruct_series(frames([0.0] * 4 + [0.1] * 4)):
        saturations.append(100 * target_medians(result.oxygen_saturation, result.labels))
        steps.append(result.iterations)
        memory.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    moved = np.array(saturations) - saturations[0]
    assert moved[4:, 2] == pytest.approx([10] * 4, abs=2) and np.abs(np.delete(moved, 2, axis=1)).max() < 1
    assert max(steps[1:]) == 0 < steps[0] and memory[-1] < memory[4] + result.absorption.nbytes


def test_frames_of_signals_share_their_set_up_and_follow_a_change():
    scans = [qpat.simulate(mouse(change), 50, signals=True) for change in (0.0, 0.1)]
    with priors.changed(neighbour_odds=0.0):  # under diffusion, the simulator's organs run on across the slice
        first, second = qpat.reconstruct_series(simulation.signals for simulation in scans)
    assert first.speed_of_sound == second.speed_of_sound and np.array_equal(first.mask, second.mask)
    moved = target_medians(second.oxygen_saturation - first.oxygen_saturation, scans[0].truth["targets"])
    assert moved == pytest.approx([0, 0, 0.1, 0, 0, 0], abs=0.015)


@pytest.mark.parametrize(("phantom", "band"), [("mouse", None), ("forearm", None), ("forearm", 2e6)])
def test_the_same_signals_give_the_same_image_in_every_frame(phantom, band):
    signals = replace(qpat.simulate(phantom, 40, signals=True).signals, centre_frequency=band)
    backend = get_backend("cpu")
    first, scan = form_frame(signals, "model", backend)
    first_curvature = scan.last.coarse.curvature
    for brightness in (1.0, 0.9, 1.0):
        later, scan = form_frame(replace(signals, signals=brightness * signals.signals), "model", backend, scan)
        assert qpat.percent_error(later.pressure, brightness * first.pressure) < 0.3
    # Moves of nearly nothing must not shorten the steps, or a later change could not be followed.
    assert scan.last.coarse.curvature == pytest.approx(first_curvature, rel=0.3)


def test_frames_go_through_the_operator_together_in_a_list_and_in_a_batch(monkeypatch):
    before, after = (qpat.simulate(mouse(change), 40, signals=True).signals for change in (0.0, 0.1))
    film, rows, project = [before, before, after, after, after], [], kernels.project
    one_by_one = list(qpat.reconstruct_series(iter(film)))
    monkeypatch.setattr(kernels, "project", lambda *given: (rows.append(len(given[-1])), project(*given)))
    together = list(qpat.reconstruct_series(film))
    assert max(rows) == 3 * 5
    change = one_by_one[2].pressure - one_by_one[0].pressure
    assert qpat.percent_error(together[2].pressure - together[0].pressure, change) < 5
    assert qpat.percent_error(together[1].pressure, together[0].pressure) < 0.1

    np.savez("film.npz", **before.arrays() | {"signals": [frame.signals for frame in film]})
    rows.clear()
    job, series = Job((Path("film.npz"),)), None
    for item in plan_items([job], [contents_of(job)], Outputs(Path("r.npz"), with_report=False)):
        row, _, series, *_ = run_item(item, series)
        assert row.status == "done"
    assert max(rows) == 3 * 5


def test_under_known_lights_a_frame_starts_from_the_last_unless_it_shows_another_sample():
    same, other = scan("smooth", 40), scan("sharp", 40)
    first, second, third = qpat.reconstruct_series([same.measurement, same.measurement, other.measurement])
    assert second.history["stage"][0] == "last frame" and second.iterations <= first.iterations / 3
    assert np.array_equal(third.absorption, qpat.reconstruct(other.measurement).absorption)


def test_a_batch_writes_one_tidy_table_and_is_taken_up_where_it_stopped(tmp_path):
    film = list(frames([0.0, 0.0, 0.1, 0.1]))
    np.savez("film.npz", **film[0].arrays() | {"pressure": [frame.pressure[:, 0] for frame in film]})
    command = ["batch", "film.npz", "--axes", "fwxy", "--average", "2", "--out", "out", "--no-report"]
    assert main(command) == 0
    rows = rows_of("out/time_courses.csv")
    assert list(rows[0])[:5] == ["file", "frame", "time", "label", "name"] and len(rows) == 2 * 6 * 5
    spleen = [float(row["oxygen_saturation"]) for row in rows if row["label"] == "3"]
    assert spleen[-1] - spleen[0] == pytest.approx(0.1, abs=0.02) and (tmp_path / "out/time_courses.html").exists()
    (tmp_path / "out/film_frame0001.npz").unlink()
    assert main(command) == 0 and [row["status"] for row in rows_of("out/summary.csv")] == ["skipped", "done"]
    assert rows_of("out/time_courses.csv") == rows
