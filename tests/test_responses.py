"""From curves to p-values: each animal's measures, the tests between groups, and whole small studies."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import stats

import qpat_gpu as qpat
from qpat_gpu.batch import identity
from qpat_gpu.batch.statistics import comparisons_of, holm_adjusted
from qpat_gpu.cli.main import main
from qpat_gpu.study.responses import curve_measures, half_life
from tests.support import tumour_frame

TIMES = np.array([0.0, 60, 120, 300, 480, 900])
QUIETLY = ["--out", "out", "--no-report", "--quiet", "--workers", "1"]


pytestmark = pytest.mark.usefixtures("in_empty_folder")


def table(name, **wanted):
    with open(f"out/{name}.csv", encoding="utf-8", newline="") as file:
        return [row for row in csv.DictReader(file) if wanted.items() <= row.items()]


@pytest.mark.parametrize(("true", "peak"), [(40, 1), (200, -3), (1500, 0.01)])
def test_the_half_life_of_an_exponential_at_uneven_times(true, peak):
    assert half_life(TIMES, peak * (TIMES > 0) * 0.5 ** ((TIMES - 60) / true)) == pytest.approx(true, rel=0.02)


def test_a_plateau_a_rise_and_noise_have_no_half_life():
    assert half_life(TIMES, np.ones(6)) is None and half_life(TIMES, TIMES) is None
    falling = np.array([0, 4.0, 2, 1, 0, 0])
    measures = curve_measures(TIMES, falling, np.full(6, 5.0))
    assert measures == {"peak": 4, "time_to_peak": 60, "area": 120 + 180 + 270 + 90, "half_life": None}


def test_holms_correction():
    assert holm_adjusted(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


@pytest.mark.parametrize("is_paired", [False, True])
def test_the_tests_are_scipys_on_the_animals(is_paired):
    values = dict(zip("ab", np.random.default_rng(0).normal([[0], [1]], [[1], [3]], (2, 5))))
    responses = [
        {"group": group, "animal": f"{k}" if is_paired else f"{group}{k}", "label": 1, "name": region}
        | {"quantity": "icg", "peak": values[group][k]}
        for region in ("tumour", "kidney")
        for group in values
        for k in (range(5) if group == "a" else range(4, -1, -1))
    ]
    pair = values["b"], values["a"]
    test = stats.ttest_rel(*pair) if is_paired else stats.ttest_ind(*pair, equal_var=False)
    row, _ = comparisons_of(responses)
    assert (row["group"], row["versus"], row["n"], row["test"]) == ("b", "a", 5, "paired" if is_paired else "Welch")
    assert [row["p"], row["low_95"], row["high_95"]] == pytest.approx([test.pvalue, *test.confidence_interval()])
    assert row["p_adjusted"] == pytest.approx(min(2 * test.pvalue, 1))


def test_a_study_in_disorder_gives_each_animals_gain(capsys):
    """The table is sorted by name, one scan is repeated, and one animal has lost its baseline."""
    gains, lines = {"a1": 0.15, "a2": 0.18, "b1": 0.04, "b2": 0.06, "b3": 0.05}, ["file,group,animal,time"]
    scans = [(animal, time) for animal in gains for time in (600, 0)][:-1] + [("a1", 0)]
    for seed, (animal, time) in enumerate(scans):
        qpat.save_measurement(tumour_frame(0.5 + gains[animal] * (time > 0), seed=seed), f"{seed}.npz")
        lines.append(f"{seed}.npz,{animal[0]},{animal},{time}")
    Path("study.csv").write_text("\n".join(lines))
    assert main(["batch", "--groups", "study.csv", "--window", "gas=5min:15min", *QUIETLY]) == 0
    assert "no good scan in the baseline of b3" in "".join(capsys.readouterr())

    found = {row["animal"]: row for row in table("responses", quantity="oxygen_saturation")}
    assert found.pop("b3")["gas"] == ""
    assert [float(row["gas"]) for row in found.values()] == pytest.approx([gains[name] for name in found], abs=0.02)
    assert all(float(row["gas_responding"]) > 0.7 for row in found.values())
    (row,) = table("comparisons", quantity="oxygen_saturation", measure="gas")
    assert (row["n"], row["n_versus"]) == ("2", "2") and float(row["difference"]) == pytest.approx(-0.115, abs=0.02)

    with np.load("out/changes.npz") as maps:
        change, responds = (maps[f"a2/gas/oxygen_saturation{end}"] for end in ("", "_responds"))
    tumour, body = tumour_frame(0.5).labels > 0, tumour_frame(0.5).mask
    assert np.median(change[tumour]) == pytest.approx(0.18, abs=0.02) and responds[body & ~tumour].mean() < 0.15
    page = Path("out/time_courses.html").read_text(encoding="utf-8")
    assert page.index("The answer") < page.index("Curves") and "Biometrika 34, 28 (1947)" in page


def test_a_rerun_follows_every_file_that_it_reads_and_the_program(monkeypatch):
    qpat.save_measurement(tumour_frame(0.7, icg=2), "a.npz")

    def run(factor):
        lines = [f"{nm},{factor * value}" for nm, value in ((690, 0.1), (760, 0.3), (800, 0.45), (860, 0.03))]
        Path("dye.csv").write_text("\n".join(["nm,absorption", *lines]))
        assert main(["batch", "a.npz", "--chromophores", "dye=dye.csv", *QUIETLY]) == 0
        return table("summary")[0]["status"], float(table("time_courses")[0]["dye"])

    statuses, amounts = zip(run(1), run(1), run(2))
    assert statuses == ("done", "skipped", "done") and amounts[2] == pytest.approx(amounts[0] / 2, rel=0.02)
    monkeypatch.setattr(identity, "_of_program", lambda: b"a later version")
    assert run(2)[0] == "done"


def test_a_batch_and_python_give_one_answer_and_each_file_its_page():
    frames = [tumour_frame(level, seed=seed) for seed, level in enumerate((0.5, 0.6, 0.8))]
    for name in "st":
        np.savez(name, **frames[0].arrays() | {"pressure": [one.pressure for one in frames], "time": [0, 30, 90]})
    assert main(["batch", "s.npz", "t.npz", "--axes", "fwlxy", *QUIETLY]) == 0
    for frame, result in enumerate(qpat.reconstruct_series(frames)):
        assert np.allclose(qpat.load_result(f"out/t_frame{frame:04}.npz").absorption, result.absorption, rtol=1e-4)
    assert [row["time"] for row in table("time_courses", file="t.npz", wavelength="800")] == ["0", "30", "90"]
    assert Path("out/s_series.html").exists() and Path("out/t_series.html").exists()


@pytest.mark.parametrize("top", ["y+", "y-"])
def test_a_mask_that_is_painted_on_a_square_result_is_warned_of_and_can_be_turned(top):
    given = replace(tumour_frame(0.5), top=top)
    qpat.save_measurement(replace(given, labels=None), "a.npz")
    replace(qpat.reconstruct(given), absorption=np.stack([1.0 + given.labels] * 5)).save("r.tif")
    tifffile.imwrite("painted.tif", 255 * (tifffile.imread("r.tif")[0] > 1.5).astype("u1"), imagej=True)
    with pytest.warns(qpat.QpatWarning, match="painted.tif:upright"):
        qpat.reconstruct(qpat.load("a.npz", labels="painted.tif"))
    assert np.array_equal(qpat.load("a.npz", labels="painted.tif:upright").labels > 0, given.labels > 0)
