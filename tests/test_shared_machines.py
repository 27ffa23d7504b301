"""Threads, forks, read-only installs, and the limits of Windows and of Dask."""

import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

from qpat_gpu.backend.cpu import CPU, threads
from qpat_gpu.batch import cluster, local
from qpat_gpu.batch.items import Item
from qpat_gpu.batch.planning import item_names
from qpat_gpu.cli.main import main
from tests.support import ROOT

THREADS_AND_FORKS = """
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import qpat_gpu as qpat

def solve(absorption):
    return qpat.solve_fluence(absorption, 0.03, np.ones((2, 401, 399)), 0.005).sum()

alone = [solve(0.1), solve(0.2)]
assert list(ThreadPoolExecutor(4).map(solve, [0.1, 0.2] * 2)) == alone * 2
if "fork" in multiprocessing.get_all_start_methods():
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(solve, [0.1, 0.2]) == alone
"""


def python(code, folder=ROOT, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True, timeout=240
    )
    assert run.returncode == 0, run.stderr
    return run.stderr


@pytest.mark.parametrize("layer", ["workqueue", "omp"])
def test_threads_and_forked_pools_give_the_same_answers(layer):
    assert python(THREADS_AND_FORKS, NUMBA_THREADING_LAYER=layer).count("Traceback") == 0


@pytest.mark.parametrize("count", [1, 2])
def test_two_calls_at_once_give_both_values_and_either_error(monkeypatch, count):
    monkeypatch.setattr(threads, "THREADS", count)
    assert CPU.both(lambda: CPU.each(abs, [-1, -2]), lambda: CPU.each(abs, [-3, -4])) == ([1, 2], [3, 4])
    assert CPU.both(threads.available, threads.available) == (count, 1)
    for calls in ((lambda: 1 / 0, int), (int, lambda: 1 / 0)):
        with pytest.raises(ZeroDivisionError):
            CPU.both(*calls)
    assert threads.available() == count


def test_kept_kernels_are_compiled_again_when_a_helper_in_another_file_changes(tmp_path):
    package = shutil.copytree(ROOT / "qpat_gpu", tmp_path / "qpat_gpu", ignore=shutil.ignore_patterns("__pycache__"))
    code = "import numpy as np; from qpat_gpu.backend.cpu import kernels; kernels.dot(np.ones((1, 9)), np.ones((1, 9)))"

    def compiles():
        return "Compiling" in python(code, tmp_path, PYTHONPATH=str(tmp_path))

    assert compiles() and not compiles()
    with (package / "backend/cpu/lanes.py").open("a") as helper:
        helper.write("# changed\n")
    assert compiles()


def test_an_install_where_nothing_can_be_written_works_and_says_that_it_compiles(tmp_path):
    """A file in the place of each folder stops even the superuser."""
    package = shutil.copytree(ROOT / "qpat_gpu", tmp_path / "qpat_gpu", ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(package.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(package / "version.py"))
    code = "import qpat_gpu as q; assert q.solve_fluence(1, 1, [[[1] * 5] * 5], 1)[0, 2, 2] < 1"
    assert "NUMBA_CACHE_DIR" in python(code, tmp_path, PYTHONPATH=str(tmp_path), **home)


def test_a_scheduler_file_that_never_appears_ends_the_wait(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    assert main(["batch", "scan.npz", "--out", "out", "--scheduler", "missing.json"]) == 2
    assert "missing.json does not exist" in capsys.readouterr().err


def test_windows_limit_of_workers_and_inputs_on_two_drives(monkeypatch):
    items = [Item(None, None, Path())] * 100
    monkeypatch.setattr(sys, "platform", "win32")
    assert local.most_workers(items, 128) == 61
    monkeypatch.setattr(sys, "platform", "linux")
    assert local.most_workers(items, 128) == 100
    files = [PureWindowsPath(path) for path in (r"C:\a\scan.mat", r"D:\a\scan.mat", r"\\nas\lab\scan.mat", r"D:\b.mat")]
    assert item_names(files) == ["C_a_scan_mat", "D_a_scan_mat", "nas_lab_scan_mat", "b"]


def test_a_broken_cupy_shows_its_own_cause(tmp_path, monkeypatch, capsys):
    advice = "\n====\nFailed to import CuPy.\n\nOriginal error:\n  ImportError: libcuda.so.1 is missing\n===="
    (tmp_path / "cupy.py").write_text(f"raise ImportError({advice!r})")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert main(["check", "--backend", "gpu"]) == 2 and "libcuda.so.1 is missing" in capsys.readouterr().err
