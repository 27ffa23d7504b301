"""Forming images, beside PATATO's backprojection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

import qpat_gpu as qpat
from benchmarks.timing import best_times, growth
from qpat_gpu.backend import get_backend
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import AcousticOperator, Window
from qpat_gpu.scanner.presets import positions_in_words
from qpat_gpu.scanner.product import Scanner

GRID: dict[str, Any] = {"grid": 333, "spacing": 0.024975 / 332, "origin": (-0.0124875, -0.0124875)}
SPEED = 1468.0


def patato_backprojection(path: str) -> Callable[[], Any]:
    import patato

    data = patato.PAData.from_hdf5(path)[0:1]
    filtering = patato.PreProcessor(time_factor=3, detector_factor=2, lp_filter=7e6, hp_filter=5e3)
    summing = patato.Backprojection(field_of_view=(0.024975, 0.024975, 0), n_pixels=(333, 333, 1))

    def run() -> np.ndarray:
        signals, settings, _ = filtering.run(data.get_time_series(), data)
        return np.asarray(summing.run(signals, data, SPEED, **settings)[0].raw_data)

    return run


def imaging(backend: str, path: str | None = None) -> None:
    """The first frame of a PATATO file, on 333² nodes, with the speed given."""
    if path is None or find_spec("patato") is None:
        print("skipped: it needs --scan FILE of PATATO's, and pip install patato")
        return
    signals = qpat.load_signals(path, frame=0, speed_of_sound=SPEED, **GRID)
    own, peer = best_times(
        backend, 6, lambda: qpat.form_image(replace(signals), "backprojection", backend), patato_backprojection(path)
    )
    print(f"PATATO's backprojection {peer:.2f} s, ours {own:.3f} s: {peer / own:.0f} times as fast")


def _there_and_back(backend: str, side: int, detectors: int) -> Callable[[], Any]:
    chosen, grid = get_backend(backend), Grid.covering(np.full(2, -0.0125), np.full(2, 0.0125), 0.025 / (side - 1))
    window = Window(np.full(detectors, 580), 1024, 40e6, 10e6)
    operator = AcousticOperator(
        Scanner(positions_in_words("ring,radius=0.04", detectors, 1.0), SPEED), grid, window, chosen
    )
    image = chosen.xp.ones((1, grid.size), np.float32)
    return lambda: operator.adjoint(operator(image))


def acoustic_scaling(backend: str) -> None:
    usual, label = _there_and_back(backend, 333, 256), "the operator and its adjoint"
    growth(label, backend, [333**2, 1053**2], [usual, _there_and_back(backend, 1053, 256)])
    growth(label, backend, [256, 2560], [usual, _there_and_back(backend, 333, 2560)], "detectors")
