"""From signals to maps and through a study: beside PATATO, and as the job grows."""

from __future__ import annotations

import tracemalloc
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np

import qpat_gpu as qpat
from benchmarks.sound import GRID, SPEED, patato_backprojection
from benchmarks.timing import best_times, growth, peak
from qpat_gpu.study.series import MOST_FRAMES


def _patato_model(path: str) -> Callable[[], Any]:
    """Its matrix is built here, and is not timed."""
    import patato

    data, side = patato.PAData.from_hdf5(path)[0:1], GRID["spacing"] * (GRID["grid"] - 1)
    shape = {"n_pixels": (GRID["grid"], GRID["grid"], 1), "field_of_view": (side, side, 0)}
    inverting = patato.ModelBasedReconstruction(**shape, pa_example=data, gpu=False, c=SPEED)
    return lambda: np.asarray(inverting.run(data.get_time_series(), data, SPEED)[0].raw_data)


def _frames(signals: qpat.Signals) -> Iterator[qpat.Signals]:
    """The same sound under new noise, for ever."""
    noises = np.random.default_rng(0).normal(0, 0.02 * signals.signals.std(), (2, *signals.signals.shape))
    while True:
        yield from (replace(signals, signals=(signals.signals + noise).astype(np.float32)) for noise in noises)


def pace(backend: str, path: str | None = None) -> None:
    signals: Any = qpat.load_signals(path, frame=0) if path else qpat.simulate("mouse", signals=True).signals
    known = replace(signals, speed_of_sound=SPEED, **GRID) if path else signals
    series = qpat.reconstruct_series(list(islice(_frames(signals), 20 * MOST_FRAMES)), backend=backend)
    next(series)
    rows: dict[str, Callable[[], Any]] = {
        "the model-based image, speed given": lambda: qpat.form_image(replace(known), "model", backend),
        "signals to maps, with nothing given": lambda: qpat.reconstruct(replace(signals), backend=backend),
        "a later frame of a series, signals to maps": lambda: deque(islice(series, MOST_FRAMES), 0),
    }
    frames = np.array([1, 1, MOST_FRAMES])  # whose images are formed together
    if path is None or find_spec("patato") is None:
        for label, own in zip(rows, best_times(backend, 3, *rows.values()) / frames):
            print(f"{label}: {own:.2f} s")
        print("For the ratios to PATATO, give --scan FILE of PATATO's, and pip install patato.")
        return
    *times, model, summed = best_times(backend, 3, *rows.values(), _patato_model(path), patato_backprojection(path))
    for label, own, peer, kind in zip(
        rows, times / frames, (model, model, summed), ("model-based",) * 2 + ("backprojection",)
    ):
        print(f"{label}: {own:.2f} s, PATATO's {kind} image {peer:.2f} s: {peer / own:.1f} times as fast")


def _reconstruct(backend: str, scan: qpat.Measurement) -> None:
    warnings.simplefilter("ignore", qpat.QpatWarning)
    qpat.reconstruct(scan, backend=backend)


def wavelengths(backend: str) -> None:
    """The many are blends of the few, which costs the fit just as much."""
    few = qpat.simulate("mouse", 78, seed=100).measurement
    nm = np.linspace(few.wavelengths[0], few.wavelengths[-1], 50)
    blend = np.array([np.interp(nm, few.wavelengths, row) for row in np.eye(len(few.wavelengths))]).T
    blended: dict[str, Any] = {
        name: np.tensordot(blend, getattr(few, name), 1) for name in ("pressure", "background_scattering")
    }
    many = replace(few, wavelengths=nm, pulse_energy=None if few.pulse_energy is None else np.ones(50), **blended)
    calls: list[Any] = [partial(_reconstruct, backend, scan) for scan in (few, many)]
    growth(f"the tissue at {few.grid}", backend, [len(few.wavelengths), 50], calls, "wavelengths")
    peak("50 wavelengths", _reconstruct, backend, many)


def _image(backend: str, path: str) -> None:
    print(qpat.form_image(qpat.load_signals(path), backend=backend), flush=True)


def bowl(backend: str, path: str | None = None) -> None:
    if path is None:
        print("skipped: it needs --bowl FILE, with the signals of a 3D scanner")
    else:
        peak("from signals to a volume, with nothing given", _image, backend, path)


def study_scaling(backend: str) -> None:
    signals: Any = qpat.simulate("rods", 100, signals=True).signals

    def frames(count: int) -> None:
        deque(islice(qpat.reconstruct_series(_frames(signals), backend=backend), count), 0)

    growth("a series", backend, [3, 30], [partial(frames, 3), partial(frames, 30)], "frames")
    few = replace(signals, signals=signals.signals[..., ::2, :], detectors=signals.detectors[::2])
    many = replace(few, signals=few.signals.repeat(10, axis=2), detectors=few.detectors.repeat(10, axis=0))
    fine = replace(signals, grid=316, spacing=signals.spacing * 100 / 316)
    for sizes, scans, unit in (([128, 1280], (few, many), "detectors"), ([101**2, 316**2], (signals, fine), "pixels")):
        calls: list[Any] = [partial(qpat.reconstruct, scan, backend=backend) for scan in scans]
        growth("signals to maps", backend, sizes, calls, unit)
    tracemalloc.start()
    held = [
        tracemalloc.get_traced_memory()[0]
        for _ in islice(qpat.reconstruct_series(_frames(signals), backend=backend), 100)
    ]
    tracemalloc.stop()
    print(f"memory held after 10 frames {held[9] / 1e6:.1f} MB, after 100 {held[-1] / 1e6:.1f} MB")
