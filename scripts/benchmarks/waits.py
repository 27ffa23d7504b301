"""What a user waits for: whole commands and whole reconstructions."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import qpat_gpu as qpat
from benchmarks.light import heart_and_lungs, peer_system, superlu
from benchmarks.timing import best_times, peak
from qpat_gpu.phantoms.body_scans import scan_body
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.phantoms.sampling import Request

IMPORTS = "import numpy, scipy.sparse, numba, matplotlib.pyplot"


def _together(*commands: list[str]) -> Callable[[], None]:
    def run() -> None:
        hidden = subprocess.DEVNULL
        processes = [subprocess.Popen([sys.executable, *words], stdout=hidden, stderr=hidden) for words in commands]
        if sum(abs(process.wait()) for process in processes):
            raise RuntimeError(f"{commands[0]} failed.")

    return run


def commands(backend: str) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def command(phantom: str, name: str, *flags: str) -> list[str]:
            qpat.save_measurement(qpat.simulate(phantom).measurement, path := f"{folder}/{phantom}.npz")
            return [
                "-m",
                "qpat_gpu",
                "reconstruct",
                path,
                "--out",
                f"{folder}/{name}.npz",
                "--backend",
                backend,
                *flags,
            ]

        own, unit = best_times("cpu", 5, _together(command("sharp", "a")), _together(["-c", IMPORTS]))
        print(f"five ellipses with the report: {own:.2f} s, the imports {unit:.2f} s: {own / unit:.2f} times")
        pair = [command("volume", name, "--no-report") for name in "ab"]
        both, alone = best_times("cpu", 3, _together(*pair), _together(pair[0]))
        print(f"two volumes at once: {both:.2f} s, one alone {alone:.2f} s: {both / alone:.2f} times")


def reconstruction(backend: str) -> None:
    runs = [("sqh", "paper2"), ("sqh", "paper4"), *(("auto", name) for name in ("paper2", "paper4", "sharp"))]
    for method, phantom in runs + [
        ("auto", name) for name in ("vessels", "blurred", "smooth", "scatterer", "rods", "mouse", "forearm")
    ]:
        scan = qpat.simulate(phantom).measurement
        matrix = peer_system(heart_and_lungs(scan.grid))[0].tocsc()
        calls: list[Any] = [partial(qpat.reconstruct, scan, method, backend), *[partial(superlu, matrix)] * 5]
        own, *units = best_times(backend, 3, *calls)
        each = own / min(units) / len(scan.images)
        print(
            f"{method:4} on {phantom:9}: {own:.2f} s = {each:.0f} SuperLUs of {1e3 * min(units):.1f} ms per wavelength"
        )


def agreement(backend: str) -> None:
    """A GPU and a volume have only multigrid, so it must give the direct solver's answer."""
    for seed in range(3):
        scan = qpat.simulate("scatterer", seed=seed)
        results = (
            qpat.reconstruct(scan.measurement, "auto", where, solver=solver, shape="nodes")
            for solver, where in (("multigrid", backend), ("direct", "cpu"))
        )
        own, direct = (qpat.percent_error(result.diffusion, scan.truth["diffusion"]) for result in results)
        print(f"scatterer {seed}: D off by {own:.2f}% with multigrid, {direct:.2f}% direct: {own - direct:+.2f} points")


def series(backend: str) -> None:
    """Twenty frames, halfway through which the spleen's saturation steps up by 10 points."""
    rng = np.random.default_rng(100)
    mouse = draw_subject("mouse", rng)
    stepped = mouse.body.changed(lambda tissue: tissue._replace(saturation=tissue.saturation + 0.1), ["spleen"])
    scans = scan_body(mouse, Request(additive_noise=0), rng, [stepped])
    clean = [scans[k // 10].measurement for k in range(20)]
    frames = (replace(one, pressure=rng.normal(one.pressure, 3e-4 * one.pressure.max())) for one in clean)
    qpat.reconstruct(clean[0], backend=backend)
    saturations, ends = [], [time.perf_counter()]
    for result in qpat.reconstruct_series(frames, backend=backend):
        saturations.append(100 * target_medians(np.asarray(result.oxygen_saturation), scans[0].truth["targets"]))
        ends.append(time.perf_counter())
    moved, (first, *later) = np.array(saturations) - saturations[0], np.diff(ends)
    step, others = moved[10:, 2].mean(), abs(np.delete(moved, 2, 1)).max()
    print(f"the step: {step:.1f} points; the other regions move by at most {others:.2f}")
    print(f"the first frame {first:.2f} s, a later one {np.mean(later):.2f} s: {np.mean(later) / first:.2f} of it")


def _solve_large(backend: str) -> None:
    qpat.solve_fluence(**heart_and_lungs((256, 256, 256)), backend=backend)


def _reconstruct(backend: str, scan: qpat.Measurement | qpat.Signals, settings: dict[str, Any]) -> None:
    warnings.simplefilter("ignore", qpat.QpatWarning)
    print(qpat.reconstruct(scan, backend=backend, **settings), flush=True)


def usual_scan(backend: str) -> None:
    signals: Any = qpat.simulate("mouse", signals=True).signals
    both_ways = np.r_[0:5, 4:-1:-1]
    names = "signals", "wavelengths", "pulse_energy"
    twice = {name: getattr(signals, name)[both_ways] for name in names}
    scan = replace(signals, **twice, grid=333, spacing=0.0075, origin=(-1.245, -1.245))
    peak("333² at ten wavelengths, from signals", _reconstruct, backend, scan, {})


def memory(backend: str) -> None:
    peak("a 256³ solve with two lights", _solve_large, backend)
    scan = qpat.simulate("paper2-3d", 127, refinement=1).measurement
    scan = replace(scan, pressure=scan.pressure[:2], illumination=scan.illumination[:2])
    peak("128³ with two lights, node by node", _reconstruct, backend, scan, {"shape": "nodes"})
