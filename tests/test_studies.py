"""Series and groups: bad frames, motion, baselines, slices, dyes, and what is written."""

import csv
import json
import subprocess
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import nibabel
import numpy as np
import psutil
import pytest
from matplotlib.figure import Figure
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.batch.design import read_design
from qpat_gpu.blood.spectra import built_in_spectrum
from qpat_gpu.cli.main import main
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.result.image_checks import shows_something
from qpat_gpu.scanner.presets import positions_in_words
from tests.support import point_signals, scan

pytestmark = pytest.mark.usefixtures("in_empty_folder")


@pytest.mark.parametrize("side", [25, 41, 90])
def test_a_few_vessels_are_no_missed_pulse_wherever_they_lie(side):
    rng = np.random.default_rng(side)
    for places in rng.uniform(4, side - 4, (200, 2, 2, 1, 1)):
        vessels = (np.hypot(*(np.indices((side, side)) - places).swapaxes(0, 1)) < side / 12).any(axis=0)
        noise = 0.02 * rng.normal(size=vessels.shape)
        assert shows_something(vessels + noise) and (side < 40 or not shows_something(noise))


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@cache
def mouse():
    simulation = qpat.simulate("mouse", 70, seed=5)
    return replace(simulation.measurement, labels=simulation.truth["targets"], pulse_energy=np.ones(5))


def noisy(pressure, seed):
    return pressure + np.random.default_rng(seed).normal(0, 0.002 * mouse().pressure.max(), pressure.shape)


def test_bad_frames_are_named_and_set_nothing():
    clean = mouse().pressure
    one_less, clipped = (
        clean * np.array([1, 0, 1, 1, 1])[:, None, None, None],
        np.minimum(noisy(clean, 9), clean.max() / 4),
    )
    frames = [
        noisy(frame, k)
        for k, frame in enumerate(
            [
                0 * clean,
                clean,
                clean,
                one_less,
                0.4 * clean,
                clean,
                np.roll(clean, 15, -1),
            ]
        )
    ]
    np.savez("film.npz", **mouse().arrays() | {"pressure": [*frames, clipped * 1.3, 0 * clean]})
    assert main(["batch", "film.npz", "--axes", "fwlxy", "--out", "out", "--no-report", "--baseline", "2"]) == 0
    expected = ["dark frame", "ok", "ok", "missed pulse", "weak pulse", "ok", "motion", "clipped", "dark frame"]
    assert [row["quality"] for row in table("out/summary.csv")] == expected
    rows = [row for row in table("out/time_courses.csv") if row["label"] == "3" and row["wavelength"] == "700"]
    assert [row["quality"] for row in rows] == expected
    assert [bool(row["oxygen_saturation_change"]) for row in rows] == [quality == "ok" for quality in expected]
    assert abs(float(rows[5]["oxygen_saturation_change"])) < 0.01 and "weak pulse" in rows[4]["warnings"]


def test_a_dark_first_frame_waits_for_a_good_one():
    dark = replace(mouse(), pressure=noisy(0 * mouse().pressure, 0))
    results = list(qpat.reconstruct_series([dark, mouse()]))
    assert [result.choices["quality"] for result in results] == ["dark frame", "ok"]
    assert np.allclose(results[1].absorption, qpat.reconstruct(mouse()).absorption)


def test_regions_follow_an_animal_that_moves_between_frames_and_wavelengths():
    given, shifts = mouse(), np.random.default_rng(0).uniform(-2, 2, (5, 2))
    smooth = replace(given, pressure=ndimage.gaussian_filter(given.pressure, (0, 0, 0.7, 0.7)))
    moved = replace(given, pressure=np.stack([ndimage.shift(im, (0, *s)) for im, s in zip(smooth.pressure, shifts)]))
    swings = []
    for motion in ("auto", "off"):
        results = qpat.reconstruct_series([smooth, moved], motion=motion)
        swings.append(abs(np.subtract(*(target_medians(r.oxygen_saturation, given.labels) for r in results))).mean())
    assert swings[0] < 0.01 and swings[1] > 3 * swings[0]


def test_a_dye_washes_into_two_groups_and_the_intervals_hold():
    assert main(["simulate", "study", "--cells", "60", "--seed", "3", "--out", "mice"]) == 0
    flags = ["--chromophores", "icg", "--baseline", "2", "--groups", "mice/groups.csv", "--compact"]
    assert main(["batch", *map(str, sorted(Path("mice").glob("*.npz"))), "--out", "out", *flags]) == 0
    truth = {(row["file"], row["frame"]): float(row["icg"]) for row in table("mice/truth.csv")}
    rows = [row for row in table("out/time_courses.csv") if row["label"] == "1" and row["wavelength"] == "800"]
    true = np.array([truth[Path(row["file"]).name, row["frame"]] for row in rows])
    for name in ("icg", "icg_change"):
        found, low, high = np.array([[row[name + end] for row in rows] for end in ("", "_low", "_high")], float)
        assert np.mean((low <= true) & (true <= high)) > 0.85 and abs(found - true).mean() < 0.2
    last = {
        r["group"]: r for r in table("out/groups.csv") if (r["label"], r["wavelength"], r["frame"]) == ("1", "800", "4")
    }
    assert last["control"]["animals"] == "3" and float(last["control"]["icg_high"]) < float(last["treated"]["icg_low"])
    for group in last.values():
        assert float(group["oxygen_saturation_change_low"]) < 0 < float(group["oxygen_saturation_change_high"])
    assert max(float(row["total_haemoglobin_high"]) for row in table("out/time_courses.csv")) == 1
    assert (
        "Change of sO₂, points" in Path("out/groups.svg").read_text(encoding="utf-8")
        and Path("out/groups.pdf").read_bytes()[:4] == b"%PDF"
    )


@pytest.mark.parametrize(
    "text",
    [
        "file,group\na/s.npz,x\nb/s,y\n",
        "Our study,\n,\nfile,group\nold,x\na/s,X\nb/s,y\n",
        '\ufeffGroup;File\r\n\r\n"x";a\\s.npz\r\ny; ./b/s.npz\r\n',
    ],
)
def test_groups_name_files_by_any_ending_of_their_path(text):
    Path("g.csv").write_text(text, encoding="utf-8")
    files = [Path("a/s.npz"), Path("b/s.npz")]
    assert [entry.group.lower() for entry in read_design(Path("g.csv"), files).entries] == ["x", "y"]
    with pytest.raises(qpat.InputError, match="no group"):
        read_design(Path("g.csv"), [Path("c/s.npz")])


def test_slices_have_their_position_their_own_regions_and_a_volume():
    ring = positions_in_words("ring,radius=2", 64, 0.01)
    with h5py.File("stack.hdf5", "w") as file:
        signals = [[point_signals(ring, np.array([0.1 * k, 0.0]))] for k in range(3)]
        file.create_dataset("raw_data", data=signals).attrs["fs"] = 40e6
        file["GEOMETRY"], file["wavelengths"], file["Z-POS"] = ring / 100, [800.0], [[40.0], [41.0], [42.0]]
        file["timestamp"] = 637 * 10**15 + 2 * 10**7 * np.arange(3)[:, None]
        for k, side in enumerate((1, 2, 3)):
            file[f"rois/spot/{k}"] = 1e-3 * (side * np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - 0.25)
            file[f"rois/spot/{k}"].attrs["z"] = 40.0 + k
    np.save("all.npy", np.ones((21, 21)))
    grid = [
        "--length-unit",
        "mm",
        "--grid",
        "21",
        "21",
        "--spacing",
        "0.5",
        "--origin",
        "-5",
        "-5",
        "--mask",
        "all.npy",
    ]
    assert (
        main(["batch", "stack.hdf5", "--labels", "stack.hdf5:rois", "--speed-of-sound", "1500", *grid, "--out", "out"])
        == 0
    )
    rows = table("out/time_courses.csv")
    assert [(row["position"], row["time"], row["nodes"]) for row in rows] == [
        ("40", "0", "4"),
        ("41", "2", "16"),
        ("42", "4", "36"),
    ]
    volume = nibabel.load("out/stack_absorption.nii.gz")
    assert volume.shape == (21, 21, 3) and np.allclose(volume.affine[:3] @ [10, 10, 2, 1], [0, 0, 42])


def test_new_regions_recompute_nothing_and_a_namesake_overwrites_nothing():
    for seed, name in enumerate(("a/scan.npz", "b/scan.npz")):
        qpat.save_measurement(scan("sharp", 30, seed=seed).measurement, name)
    np.save("labels.npy", 1 + (np.indices(scan("sharp", 30, seed=0).measurement.grid)[0] > 9))
    for name, flags in (("a", []), ("b", []), ("a", ["--labels", "labels.npy", "--label-names", "top", "rest"])):
        assert main(["batch", f"{name}/scan.npz", "--out", "out", "--no-report", *flags]) == 0
    assert table("out/summary.csv")[0]["status"] == "skipped" and qpat.load_result("out/scan.npz").label_names == (
        "top",
        "rest",
    )
    assert not np.array_equal(*(qpat.load_result(f"out/{name}.npz").pressure for name in ("scan", "b_scan")))


def test_a_killed_batch_leaves_no_worker():
    np.savez("film.npz", **mouse().arrays() | {"pressure": [mouse().pressure.astype("f4")] * 60})
    batch = subprocess.Popen(
        [sys.executable, "-m", "qpat_gpu", "batch", "film.npz", "--axes", "fwlxy", "--out", "out", "--quiet"]
    )
    while batch.poll() is None and not list(Path().glob("out/*frame*")):
        time.sleep(0.05)
    workers = psutil.Process(batch.pid).children()
    batch.kill()
    alive = psutil.wait_procs(workers, timeout=10)[1]
    assert batch.wait() and workers and all(worker.status() == psutil.STATUS_ZOMBIE for worker in alive)


def test_figures_notebooks_and_the_compact_form():
    given = mouse()
    per_metre = {
        "spacing": np.divide(given.spacing, 100),
        "background_scattering": 100 * np.array(given.background_scattering),
    }
    result = qpat.reconstruct(replace(given, length_unit="m", beam_height=given.beam_height / 100, **per_metre))
    qpat.save_picture(result, "figure.svg")
    drawn = Path("figure.svg").read_text(encoding="utf-8")
    assert ">1/cm<" in drawn and " mm<" in drawn and isinstance(result.plot(), Figure)
    assert "Absorption, 1/cm" in result._repr_html_() and f"{result.table()[0]['absorption'] / 100:.3g} (" in str(
        result.table()
    )
    result.save("whole.npz")
    result.save("small.npz", compact=True)
    assert Path("small.npz").stat().st_size < Path("whole.npz").stat().st_size / 6
    assert np.allclose(qpat.load_result("small.npz").absorption, result.absorption, rtol=3e-3)


def test_saved_regions_keep_their_place_on_another_grid():
    place = {"shape": [20, 10], "origin": [-1, 0], "spacing": [0.1, 0.1], "length_unit": "cm"}
    regions = [{"name": "spot", "nodes": [12 * 10 + 3]}]
    Path("regions.json").write_text(
        json.dumps({"qpat_kind": "regions", "format_version": 3, **place, "regions": regions})
    )
    np.savez("scan.npz", pressure=np.ones((1, 12, 12)), spacing=1.0, length_unit="mm", origin=[-2, -2])
    loaded = qpat.load("scan.npz", labels="regions.json")
    assert np.argwhere(loaded.labels).tolist() == [[4, 5]] and loaded.label_names == ("spot",)


@pytest.mark.parametrize("name", ["oxyhaemoglobin", "deoxyhaemoglobin", "water", "fat", "melanin", "icg"])
def test_the_spectra_reach_1100_nm_and_do_not_jump_where_their_tables_join(name):
    values = built_in_spectrum(name).at(np.arange(980.0, 1101, 2))
    assert np.isfinite(values).all() and abs(values[11] - values[10]) <= 0.25 * values[10]
