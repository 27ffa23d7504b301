"""The times of whole tasks on the CPU and on a card, as a table for a report."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator

from qpat_gpu.errors import QpatWarning
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.phantoms.errors import percent_error
from qpat_gpu.phantoms.simulation import simulate
from qpat_gpu.result.record import Result
from qpat_gpu.run.reconstruction import reconstruct

MOST_DISAGREEMENT = 3.0  # percent; a fit may end a step earlier on one side

TASKS: dict[str, Callable[[], Measurement | Signals | None]] = {
    "Known lights, 101² pixels": lambda: simulate("sharp", 100, noise=0.02).measurement,
    "Known lights, a volume": lambda: simulate("volume").measurement,
    "A mouse's images, five wavelengths": lambda: simulate("mouse", seed=1).measurement,
    "A mouse's signals, five wavelengths": lambda: simulate("mouse", seed=1, signals=True).signals,
}


def _second_run(scan: Measurement | Signals, backend: str, device: int | None) -> tuple[Result, float]:
    """And its seconds. The first run compiles."""
    with warnings.catch_warnings(action="ignore", category=QpatWarning):
        reconstruct(scan, backend=backend, device=device)
        start = time.perf_counter()
        return reconstruct(scan, backend=backend, device=device), time.perf_counter() - start


def timing_table(device: int | None) -> Iterator[tuple[str, bool | None]]:
    """Lines of Markdown, and last whether the two backends' maps agree."""
    yield "\n| Task | CPU, s | GPU, s | Times as fast | Difference, % |\n| --- | --- | --- | --- | --- |", None
    differences = []
    for label, simulated in TASKS.items():
        scan = simulated()
        assert scan is not None
        (on_cpu, cpu_seconds), (on_gpu, gpu_seconds) = _second_run(scan, "cpu", None), _second_run(scan, "gpu", device)
        is_comparable = on_gpu.absorption.shape == on_cpu.absorption.shape
        differences.append(percent_error(on_gpu.absorption, on_cpu.absorption) if is_comparable else float("inf"))
        figures = f"{cpu_seconds:.2f} | {gpu_seconds:.2f} | {cpu_seconds / gpu_seconds:.1f} | {differences[-1]:.2f}"
        yield f"| {label} | {figures} |", None
    yield "", None
    agree = all(difference < MOST_DISAGREEMENT for difference in differences)
    yield f"the absorptions differ by at most {max(differences):.2f}%", agree
