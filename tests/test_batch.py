import csv
import multiprocessing
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from tests.support import scan

pytestmark = pytest.mark.usefixtures("in_empty_folder")


def write_scans(*names):
    for seed, name in enumerate(names):
        qpat.save_measurement(scan("sharp", 30, seed=seed).measurement, name)
    return list(names)


def summary():
    with open("out/summary.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def column(name):
    return [row[name] for row in summary()]


def test_a_batch_goes_past_a_bad_file_and_skips_what_is_done():
    Path("=cmd.npz").write_text("broken")
    files = [*write_scans("a/scan.npz", "b/scan.npz", "c.mat"), "=cmd.npz"]
    command = ["batch", *files, "--out", "out", "--method", "sqh", "--no-report", "--workers", "1"]
    assert main(command) == 1
    assert column("status") == ["done", "done", "done", "failed"]
    assert column("result")[:3] == ["a_scan_npz.npz", "b_scan_npz.npz", "c.npz"]
    assert column("file")[3] == "'=cmd.npz" and column("message")[3].startswith("'=cmd.npz is text")
    assert np.allclose(qpat.load_result("out/c.npz").absorption, qpat.reconstruct(qpat.load("c.mat"), "sqh").absorption)
    write_scans("c.mat")
    assert main(command) == 1 and column("status") == ["skipped", "skipped", "done", "failed"]


def test_results_never_replace_the_inputs(capsys):
    assert main(["batch", *write_scans("a.npz"), "--out", "."]) == 2 and "never replaced" in capsys.readouterr().err


def kill_when_busy(pids, killed):
    """A checkpoint on disk means that an item is under way."""
    deadline = time.time() + 200
    while not list(Path("out").glob("*.checkpoint")) and time.time() < deadline:
        time.sleep(0.01)
    killed.append(pids()[0])
    os.kill(killed[0], signal.SIGKILL)


def run_with_a_kill(words, pids):
    killed = []
    killer = threading.Thread(target=kill_when_busy, args=(pids, killed), daemon=True)
    killer.start()
    status = main(["batch", *words, "--out", "out", "--shape", "nodes", "--no-report", "--checkpoint-seconds", "0"])
    assert killed
    return status


def test_each_frame_is_an_item_and_a_killed_process_loses_none():
    np.save("film.npy", [scan("sharp", 30, seed=seed).measurement.pressure for seed in range(3)])
    words = ["film.npy", "--axes", "flxy", "--spacing", "0.0667", "--workers", "2"]
    assert run_with_a_kill(words, lambda: [child.pid for child in multiprocessing.active_children()]) == 0
    assert column("result") == [f"film_frame000{k}.npz" for k in range(3)] and column("frame") == ["0", "1", "2"]
    assert np.array_equal(qpat.load_result("out/film_frame0002.npz").pressure, np.load("film.npy")[2])


def test_every_item_completes_once_on_a_dask_cluster_that_loses_a_worker():
    distributed = pytest.importorskip("distributed")
    files = write_scans(*(f"{k}.npz" for k in range(6)))
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options, silence_logs=50) as cluster:
        pids = [worker.pid for worker in cluster.workers.values()]
        assert run_with_a_kill([*files, "--scheduler", cluster.scheduler_address], lambda: pids) == 0
        assert any(event[1].get("action") == "remove-worker" for event in cluster.scheduler.get_events("all"))
    assert column("file") == files and set(column("status")) <= {"done", "skipped"}
    assert sorted(path.name for path in Path("out").iterdir()) == [
        *files,
        "summary.csv",
        "time_courses.csv",
        "time_courses.html",
    ]
    assert all(qpat.load_result(Path("out", name)).converged for name in files)
