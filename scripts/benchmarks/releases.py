"""This code beside another copy of the package, such as a release's. Each has a process, and they take turns."""

from __future__ import annotations

import multiprocessing
import sys
import time
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

ROUNDS, FRAMES, NOISE = 4, 13, 0.02


def _import_from(folder: str | None) -> None:
    if folder is not None:
        for name in [name for name in sys.modules if name.partition(".")[0] == "qpat_gpu"]:
            del sys.modules[name]
        sys.path.insert(0, folder)
    warnings.simplefilter("ignore")


def _seconds(path: str, backend: str) -> tuple[float, float]:
    """Of the scan alone, and the mean of a series' later frames. Those are the same sound under new noise."""
    import qpat_gpu as qpat

    signals, rng = qpat.load_signals(path, frame=0), np.random.default_rng(0)
    start = time.perf_counter()
    qpat.reconstruct(signals, backend=backend)
    alone = time.perf_counter() - start
    noisy = (rng.normal(signals.signals, NOISE * signals.signals.std()).astype(np.float32) for _ in range(FRAMES))
    frames = [replace(signals, signals=values) for values in noisy]
    ends = [time.perf_counter() for _ in qpat.reconstruct_series(frames, backend=backend)]
    return alone, float(np.mean(np.diff(ends)))


def release(backend: str, folder: str | None = None, paths: Sequence[str] = ()) -> None:
    if folder is None or not paths or not (Path(folder) / "qpat_gpu").is_dir():
        print("skipped: it needs --release FOLDER, which holds another qpat_gpu/, and --signals FILE...")
        return
    spawning = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, spawning, _import_from, (folder,)) as theirs,
        ProcessPoolExecutor(1, spawning, _import_from, (None,)) as ours,
    ):
        for path in paths:
            rounds = [[one.submit(_seconds, path, backend).result() for one in (theirs, ours)] for _ in range(ROUNDS)]
            for label, (other, own) in zip(("signals to maps", "a later frame"), np.min(rounds, axis=0).T):
                figures = f"{own:.2f} s, the other {other:.2f} s: {other / own:.2f} times as fast"
                print(f"{Path(path).name}, {label}: {figures}", flush=True)
