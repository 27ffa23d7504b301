"""Results and measurements on disk, and the report."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile

import qpat_gpu as qpat
from qpat_gpu.io.writing import WRITERS
from tests.support import scan

SAMPLES = Path(__file__).with_name("released")


@pytest.fixture(scope="module", params=["wavelengths", "volume", "signals"])
def measurement(request):
    if request.param != "signals":
        return (scan("layered", 24) if request.param == "wavelengths" else scan("volume", 12)).measurement
    simulation = qpat.simulate("mouse", 30, signals=True)
    known = {"labels": simulation.truth["targets"], "label_names": ["a b", "µ"], "pulse_energy": [1.0] * 5}
    return qpat.form_image(replace(simulation.signals, speed_of_sound=simulation.truth["speed_of_sound"], **known))


@pytest.fixture(scope="module")
def result(measurement):
    return qpat.reconstruct(measurement, shape="regions" if measurement.labels is None else None)


@pytest.mark.parametrize("ending", WRITERS)
def test_results_and_measurements_come_back_whole(tmp_path, measurement, result, ending):
    result.save(tmp_path / f"r{ending}")
    np.testing.assert_equal(vars(qpat.load_result(tmp_path / f"r{ending}")), vars(result))
    qpat.save_measurement(measurement, tmp_path / f"m{ending}")
    np.testing.assert_equal(qpat.load(tmp_path / f"m{ending}").arrays(), measurement.arrays())


def test_other_programs_see_the_absorption_first(tmp_path, result):
    for name in ("r.npz", "r.nii", "r.tif"):
        result.save(tmp_path / name)
    with np.load(tmp_path / "r.npz", allow_pickle=False) as stored:
        assert {"absorption", "diffusion", "reduced_scattering"} <= dict(stored).keys()
        assert stored["format_version"] == 5
    first, image = result.absorption.reshape(-1, *result.mask.shape)[0], nibabel.load(tmp_path / "r.nii")
    assert np.array_equal(image.get_fdata()[..., 0].squeeze(), first)
    assert image.header.get_zooms()[:2] == pytest.approx(10 * np.array(result.spacing[:2]))
    upright = np.rot90(np.atleast_3d(first)[..., 0]) if result.top is None else first.T
    assert np.array_equal(tifffile.imread(tmp_path / "r.tif")[0], upright.astype("f4"))
    with tifffile.TiffFile(tmp_path / "r.tif") as tiff:
        assert tiff.imagej_metadata["Labels"][0].startswith("absorption")


def test_a_later_format_and_the_wrong_kind_are_refused(tmp_path, result):
    result.save(tmp_path / "r.npz")
    with pytest.raises(qpat.InputError, match="is a result, not a measurement"):
        qpat.load(tmp_path / "r.npz")
    with np.load(tmp_path / "r.npz") as stored:
        np.savez(tmp_path / "later.npz", **dict(stored) | {"format_version": 6})
    with pytest.raises(qpat.InputError, match="format version 6"):
        qpat.load_result(tmp_path / "later.npz")


def test_files_of_format_version_1_still_open(tmp_path):
    """The samples are never written again: a later release must read them as they are."""
    measurement, result = qpat.load(SAMPLES / "measurement_1.npz"), qpat.load_result(SAMPLES / "result_1.npz")
    assert np.array_equal(result.pressure, measurement.pressure) and result.oxygen_saturation.shape == measurement.grid
    for method in ("auto", "sqh"):
        options = {"checkpoint": shutil.copy(SAMPLES / f"checkpoint_1_{method}.npz", tmp_path), "resume": True}
        stored = json.loads(np.load(options["checkpoint"])["state"].item())["history"]["objective"]
        resumed = qpat.reconstruct(measurement, method, shape="nodes", **options)
        assert resumed.converged and resumed.history["objective"][:2].tolist() == stored


def test_files_of_format_version_2_still_open(tmp_path):
    signals, image = qpat.load_signals(SAMPLES / "signals_2.npz"), qpat.load(SAMPLES / "measurement_2.npz")
    result = qpat.load_result(SAMPLES / "result_2.tif")
    assert signals.wavelengths.tolist() == [700, 850] and np.array_equal(result.pressure, image.pressure)
    assert result.table()[0]["name"] == "left kidney" and result.speed_of_sound == image.speed_of_sound
    resumed = qpat.reconstruct(image, checkpoint=shutil.copy(SAMPLES / "checkpoint_2.npz", tmp_path), resume=True)
    assert resumed.converged and resumed.history["objective"][:3].tolist() == result.history["objective"][:3].tolist()


def test_files_of_format_version_3_still_open():
    signals, image = qpat.load_signals(SAMPLES / "signals_3.npz"), qpat.load(SAMPLES / "measurement_3.npz")
    result = qpat.load_result(SAMPLES / "result_3.npz")
    assert signals.specimen == "mouse" and np.array_equal(result.pressure, image.pressure)
    assert image.image_losses.all_round and 0 < image.image_losses.slow_error < 0.1
    assert result.table()[0]["oxygen_saturation_low"] < result.table()[0]["oxygen_saturation"]


def test_files_of_format_version_4_still_open():
    signals, image = qpat.load_signals(SAMPLES / "signals_4.npz"), qpat.load(SAMPLES / "measurement_4.npz")
    result = qpat.load_result(SAMPLES / "result_4.npz")
    assert signals.water_path == 2 and result.pressure == pytest.approx(image.pressure, rel=0.01)
    assert not image.image_losses.all_round and result.neighbour_share.max() > 0.1
    assert result.oxygen_saturation_upward_uncertainty.any() and result.table(result.mask)[0]["oxygen_saturation_low"]


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("name", "load", "file", "options"),
    [
        ("unknown_light", qpat.load, "measurement_{}", {}),
        ("signals", qpat.load_signals, "signals_{}", {}),
        ("known_light", qpat.load, "measurement_1", {"shape": "nodes"}),
        ("sqh", qpat.load, "measurement_1", {"method": "sqh", "start": "flat"}),
    ],
)
def test_released_checkpoints_resume(tmp_path, version, name, load, file, options):
    given = load(SAMPLES / f"{file.format(version)}.npz")
    checkpoint = shutil.copy(SAMPLES / f"checkpoint_{version}_{name}.npz", tmp_path)
    stored = json.loads(np.load(checkpoint)["state"].item())["history"]["objective"]
    resumed = qpat.reconstruct(given, checkpoint=checkpoint, resume=True, **options)
    assert resumed.converged and resumed.history["objective"][:3].tolist() == stored
    assert qpat.percent_error(resumed.absorption, qpat.reconstruct(given, **options).absorption) < 10


def test_a_measurement_rebuilt_from_its_arrays_gives_the_same_maps():
    image = qpat.load(SAMPLES / "measurement_3.npz")
    image = replace(image, image_losses=image.image_losses._replace(slice_sd=0.7))
    absorption = qpat.reconstruct(image).absorption
    assert np.array_equal(qpat.reconstruct(qpat.Measurement(**image.arrays())).absorption, absorption)
    assert qpat.percent_error(qpat.reconstruct(replace(image, image_losses=None)).absorption, absorption) > 2


def test_a_result_is_never_saved_over_its_input(tmp_path):
    qpat.save_measurement(scan("paper1", 20).measurement, tmp_path / "m.npz")
    (tmp_path / "link.npz").symlink_to("m.npz")
    result = qpat.reconstruct(qpat.load(tmp_path / "m.npz"), max_iterations=0)
    with pytest.raises(qpat.InputError, match="never replaced"):
        result.save(tmp_path / "link.npz")


HOSTILE = "</script><img src=x onerror=alert(1)>"


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, result):
    hostile = replace(result, warnings=[HOSTILE], settings={HOSTILE: HOSTILE}, stop_reason=HOSTILE)
    qpat.save_report(hostile, tmp_path / "r.html", HOSTILE)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page and page.count("</script>") == 2 and not re.search("https?://(?!www.w3.org)", page)
    panels = json.loads(re.search('id="data">(.*?)</script>', page)[1])["panels"]
    titles = {panel["title"] for panel in panels.values()}
    assert {"Pressure", "Absorption", "Residual"} <= titles
    assert ("Uncertainty of diffusion" in titles) == (result.choices["scattering"] != "held")
