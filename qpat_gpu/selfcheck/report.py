"""The report of `qpat check`, made to be pasted into a bug report."""

from __future__ import annotations

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from qpat_gpu.backend import Backend, get_backend
from qpat_gpu.errors import QpatWarning
from qpat_gpu.phantoms.errors import percent_error
from qpat_gpu.phantoms.simulation import simulate
from qpat_gpu.run.reconstruction import reconstruct
from qpat_gpu.selfcheck.kernels import KERNELS, TOLERANCES, KernelTrial
from qpat_gpu.selfcheck.photons import PHOTON_TOLERANCE, photon_error
from qpat_gpu.selfcheck.timings import timing_table
from qpat_gpu.version import __version__

SHAPES = ((37, 23), (19, 11, 13), (513, 401))
CELLS = 64
MOST_ERROR, MOST_DISAGREEMENT = 5.0, 0.5  # percent, from the truth and from the CPU


def _seconds(backend: Backend, call: Callable[[], Any], repeats: int) -> float:
    backend.synchronise()
    start = time.perf_counter()
    for _ in range(repeats):
        call()
    backend.synchronise()
    return (time.perf_counter() - start) / repeats


def _kernel_line(name: str, backends: list[Backend]) -> tuple[str, bool]:
    errors, times = dict.fromkeys(TOLERANCES, 0.0), []
    for backend in backends:
        for dtype in TOLERANCES:
            for shape in SHAPES:
                trial = KernelTrial(backend, shape, dtype)
                errors[dtype] = max(errors[dtype], getattr(trial, name)())
        times.append(f"{backend.name} {1e3 * _seconds(backend, trial.run, 5):.3f} ms")
    passed = all(errors[dtype] <= tolerance for dtype, tolerance in TOLERANCES.items())
    return f"{name:16} error {errors['float32']:.0e} single, {errors['float64']:.0e} double; {', '.join(times)}", passed


def _photon_line(backends: list[Backend]) -> tuple[str, bool]:
    error = max(photon_error(backend, shape) for backend in backends for shape in SHAPES[:2])
    return f"{'follow_photons':16} error {error:.0e} single", error <= PHOTON_TOLERANCE


def _reconstruction_line(backends: list[Backend], device: int | None) -> tuple[str, bool]:
    simulation, maps, times = simulate("sharp", CELLS, noise=0.02), [], []
    for backend in backends:
        on = {"backend": backend.name, "device": device if backend.name == "gpu" else None}

        def run(on: dict[str, Any] = on) -> Any:
            with warnings.catch_warnings(action="ignore", category=QpatWarning):
                return reconstruct(simulation.measurement, **on).absorption

        maps.append(run())
        times.append(f"{backend.name} {_seconds(backend, run, 1):.2f} s")
    error, disagreement = percent_error(maps[0], simulation.truth["absorption"]), percent_error(maps[0], maps[-1])
    against_cpu = f", {disagreement:.3f}% from the CPU" if len(backends) > 1 else ""
    line = f"{'reconstruction':16} absorption {error:.2f}% from the truth{against_cpu}; {', '.join(times)}"
    return line, error < MOST_ERROR and disagreement < MOST_DISAGREEMENT


def check_installation(name: str, device: int | None = None) -> Iterator[tuple[str, bool | None]]:
    """Yields lines, each with whether its check passed, or None if it only informs."""
    yield f"qpat_gpu {__version__}, Python {platform.python_version()}, {platform.platform()}", None
    backends = list(dict.fromkeys([get_backend(name, device), get_backend("cpu")]))
    with backends[0].activated():
        for backend in backends:
            yield from ((f"{label}: {text}", None) for label, text in backend.describe().items())
        yield f"Kernels against NumPy; times for two fields of {SHAPES[-1]} nodes in double precision", None
        yield from (_kernel_line(kernel, backends) for kernel in KERNELS)
        yield _photon_line(backends)
        yield _reconstruction_line(backends, device)
    if name == "gpu":
        yield from timing_table(device)
