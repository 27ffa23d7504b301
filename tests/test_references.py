"""A region of known saturation fixes the light's colour."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.blood.spectra import absorption_of, haemoglobin_spectra
from qpat_gpu.cli.main import main
from tests.support import warned

pytestmark = pytest.mark.filterwarnings("ignore::qpat_gpu.QpatWarning")
FIVE = (700, 730, 760, 800, 850)


def tinted(artery=0.97, tumour=0.55, wavelengths=FIVE, seed=0):
    """A disc under a light that is 30% brighter at one end of its spectrum than the log says."""
    wavelengths = np.array(wavelengths, float)
    x, y = 0.045 * (np.indices((57, 57)) - 28)
    body, labels = np.hypot(x, y) < 1.1, 1 * (np.hypot(x - 0.5, y) < 0.12) + 2 * (np.hypot(x + 0.4, y) < 0.3)
    share, level = np.choose(labels, [0.02, 1, 0.08]), np.choose(labels, [0.7, artery, tumour])
    (oxy, deoxy), water = haemoglobin_spectra(wavelengths)[..., None, None], absorption_of("water", wavelengths)
    absorption = share * (level * oxy + (1 - level) * deoxy) + 0.7 * water[:, None, None]
    diffusion = 1 / (3 * (absorption + 10 * (wavelengths[:, None, None] / 800) ** -1.2))
    tints, light = np.exp(-0.15 * (wavelengths - 775) / 75), {"spacing": 0.045, "boundary": "robin", "mask": body}
    pressure = np.array(
        [
            tint * body * a * qpat.solve_fluence(a, d, ["all"], **light)
            for tint, a, d in zip(tints, absorption, diffusion)
        ]
    )
    pressure += np.random.default_rng(seed).normal(0, 3e-4 * pressure.max(), pressure.shape)
    known = {"wavelengths": wavelengths, "pulse_energy": 1, "specimen": "mouse", "label_names": ["Aorta", "tumour"]}
    return qpat.Measurement(pressure, 0.045, mask=body, labels=labels, calibrated=False, **known)


def by_region(result, name):
    return list({row["label"]: row[name] for row in result.table()}.values())


@pytest.mark.parametrize("wavelengths", [FIVE, (750, 850), range(700, 851, 15)], ids=len)
def test_an_artery_mends_the_other_regions(wavelengths):
    scan = tinted(wavelengths=wavelengths)
    result, without = qpat.reconstruct(scan, reference_saturation={"aorta": 0.97}), qpat.reconstruct(scan)
    assert by_region(result, "oxygen_saturation") == pytest.approx([0.97, 0.55], abs=0.035)
    assert by_region(without, "oxygen_saturation")[1] < 0.47
    assert by_region(result, "oxygen_saturation_low")[1] < 0.55 < by_region(result, "oxygen_saturation_high")[1]


def test_its_own_value_is_marked_as_given(tmp_path):
    scan = tinted()
    qpat.reconstruct(scan, reference_saturation={1: "97%"}).save(tmp_path / "r.npz")
    result = qpat.load_result(tmp_path / "r.npz")
    assert by_region(result, "saturation_is_given") == [True, False] and "Aorta (sO₂ given)" in str(result.table())
    assert not result.table(1 * (scan.labels == 2))[0]["saturation_is_given"]
    assert "saturation_is_given" not in qpat.reconstruct(scan).table()[0]


def test_in_a_series_it_applies_to_the_baseline():
    frames = [tinted(), tinted(0.85, 0.45, seed=1)]
    first, later = qpat.reconstruct_series(frames, reference_saturation={"aorta": 0.97})
    assert by_region(later, "oxygen_saturation") == pytest.approx([0.85, 0.45], abs=0.04)
    assert [by_region(result, "saturation_is_given")[0] for result in (first, later)] == [True, False]


def test_an_animals_later_files_take_the_colour_of_its_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qpat.save_measurement(tinted(), "air.npz")
    qpat.save_measurement(tinted(0.85, 0.45, seed=1), "hypoxia.npz")
    (tmp_path / "study.csv").write_text("file,animal,time\nhypoxia.npz,a,600\nair.npz,a,0\n")
    (tmp_path / "run.toml").write_text("reference_saturation = { aorta = 0.97 }")
    assert (
        main(
            [
                "batch",
                "--groups",
                "study.csv",
                "--baseline",
                "1",
                "--settings",
                "run.toml",
                "--out",
                "out",
                "--compact",
                "--workers",
                "1",
            ]
        )
        == 0
    )
    with open("out/time_courses.csv", encoding="utf-8") as file:
        rows = {(float(row["time"]), row["name"]): row for row in csv.DictReader(file)}
    changes = [float(rows[600, name]["oxygen_saturation_change"]) for name in ("Aorta", "tumour")]
    assert changes == pytest.approx([-0.12, -0.1], abs=0.03) and rows[0, "Aorta"]["saturation_is_given"] == "True"


def test_a_value_that_no_light_explains_is_warned_of():
    assert warned(qpat.reconstruct(tinted(), reference_saturation={"aorta": 0.97, "tumour": 0.97}), "No likely colour")


def test_a_solver_that_cannot_use_it_says_so():
    result = qpat.reconstruct(tinted(), reference_saturation={1: 0.97}, fading="lost")
    assert warned(result, "does not use reference_saturation") and "saturation_is_given" not in result.table()[0]


@pytest.mark.parametrize(
    ("words", "keys", "message"),
    [
        ("aorta=97", {}, "percentage with its %"),
        ("0.97", {}, "region's name or number"),
        ("carotid=97%", {}, "regions are: Aorta, tumour"),
        ("3=97%", {}, "regions are"),
        ("1=97%", {"labels": None}, "--labels"),
    ],
)
def test_what_cannot_be_used_is_refused(words, keys, message):
    with pytest.raises(qpat.InputError, match=message):
        qpat.reconstruct(replace(tinted(), **keys), reference_saturation=words)
