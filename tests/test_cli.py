import shlex
import subprocess
import sys

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from qpat_gpu.cli.progress import progress_bar
from tests.support import scan


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qpat.save_measurement(scan("paper1", 30).measurement, "in.npz")
    return tmp_path


def qpat_says(command):
    return main(shlex.split(command))


def test_reconstruct_writes_the_result_the_picture_and_the_report(folder):
    assert qpat_says("reconstruct in.npz --out out/r.nii.gz --method sqh --absorption-bounds 0.1 2") == 0
    assert sorted(path.name for path in (folder / "out").iterdir()) == ["r.html", "r.nii.gz", "r.png"]
    assert qpat.load_result("out/r.nii.gz").settings["absorption_bounds"] == [0.1, 2]
    assert qpat_says("report out/r.nii.gz --out again.html") == 0 and (folder / "again.html").exists()


def test_flags_override_the_settings_file_which_overrides_the_measurement(folder):
    (folder / "study").mkdir()
    np.save("study/roi.npy", np.pad(np.ones((27, 27)), 2))
    lines = [
        'method = "sqh"',
        "[scan]",
        'length-unit = "mm"',
        "spacing = 9",
        'mask = "roi.npy"',
        "[fit]",
        "prior_weight = 3",
    ]
    (folder / "study/s.toml").write_text("\r\n".join(lines), encoding="utf-16")
    assert (
        qpat_says("reconstruct in.npz --out r.npz --settings study/s.toml --spacing 0.5 --no-report --calibrated false")
        == 0
    )
    result = qpat.load_result("r.npz")
    assert (result.method, result.length_unit, result.spacing, result.mask.sum()) == ("sqh", "mm", (0.5, 0.5), 27**2)
    assert result.settings["prior_weight"] == 3 and not (folder / "r.png").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--absorption-bounds 2 1", "crossed"),
        ("--diffusion-bounds 0 1", "must be positive"),
        ("--spacing -1", "spacing must be positive"),
        ("--spacing 1 2 3", "spacing has 3 values"),
        ("--light x-", "one light per image"),
        ("--collimated", "--boundary robin"),
        ("--mask nowhere.npy", "does not exist"),
        ("--device 1", "--backend gpu"),
        ("--frame 2", "no frame 2"),
        ("--settings in.npz", "is not text"),
        ("--out r.xyz", "End it in .npz"),
        ("--out in.npz", "never replaced"),
        ("--out in.npz/r.npz", "Cannot write"),
    ],
)
def test_unusable_options_exit_with_2_and_the_cause(folder, capsys, options, cause):
    before = (folder / "in.npz").read_bytes()
    assert qpat_says(f"reconstruct in.npz --out r.npz {options}") == 2
    assert cause in capsys.readouterr().err
    assert [path.read_bytes() for path in folder.iterdir()] == [before]


def test_a_misspelt_setting_is_refused_with_the_right_name(folder, capsys):
    (folder / "s.toml").write_text("sparsity_wieght = 1")
    assert qpat_says("reconstruct in.npz --out r.npz --settings s.toml") == 2
    assert "Did you mean 'sparsity_weight'" in capsys.readouterr().err
    with pytest.raises(qpat.InputError, match="Did you mean 'regularisation'"):
        qpat.reconstruct(qpat.load("in.npz"), regularization=2)


def test_inspect_says_what_is_missing_and_its_command_runs(capsys):
    np.save("bare.npy", scan("paper1", 30).measurement.pressure)
    assert qpat_says("inspect bare.npy --background-diffusion 0.02") == 0
    text = capsys.readouterr().out
    assert "(2, 31, 31) is read as (lights, x, y)" in text and "give --spacing" in text and "will be estimated" in text
    assert qpat_says(text.splitlines()[-1].replace("qpat ", "", 1).replace("--spacing H", "--spacing 0.0667")) == 0
    assert qpat.percent_error(qpat.load_result("result.npz").absorption, scan("paper1", 30).truth["absorption"]) < 10


def test_check_passes_on_the_cpu(capsys, monkeypatch):
    monkeypatch.setattr("qpat_gpu.selfcheck.report.SHAPES", ((9, 7), (5, 4, 3)))
    assert qpat_says("check --backend cpu") == 0 and capsys.readouterr().out.count("\nok ") == 17


def test_help_imports_nothing_heavy():
    probe = "import sys, qpat_gpu.cli.main as m; m.build_parser(); print(*sys.modules)"
    loaded = set(
        subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "numpy" in loaded and not loaded & {"numba", "scipy", "cupy", "matplotlib", "h5py", "nibabel", "distributed"}


def test_the_bar_gives_no_estimate_until_a_fair_share_is_done(capsys):
    with progress_bar() as show:
        show(0, "image", 0.0, 0.02)
    assert "left" not in capsys.readouterr().err
    with progress_bar() as show:
        show(0, "image", 0.0, 0.5)
    assert "left" in capsys.readouterr().err
