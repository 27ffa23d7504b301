"""Prints what the GPU backend asks of a card, counted on the stand-in: python -m tests.gpu.traffic [SIGNALS...]"""

import sys
import tempfile
from contextlib import suppress
from functools import partial, partialmethod
from math import prod
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.backend.gpu.kernels import GpuKernels
from qpat_gpu.imaging.recording import clean
from qpat_gpu.imaging.stated_scanner import stated_scanner
from qpat_gpu.imaging.two_grids import fit_on
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.solvers import conjugate_gradients
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.unknown_light.solver import UnknownLightSolver
from tests.gpu import stand_in
from tests.gpu.host_build import Library
from tests.gpu.strict_array import counts, unwrap

COLUMNS = ("launches", "operations", "launched_bytes", "waits", "uploaded_bytes", "downloaded_bytes")


def counted(run):
    counts.clear()
    with suppress(qpat.ConvergenceError):
        run()
    return np.array([counts[name] for name in COLUMNS], float)


def show(label, totals, nodes):
    print(
        label,
        *(f"{name} {value / (nodes if 'bytes' in name else 1):.4g}" for name, value in zip(COLUMNS, totals)),
        sep="; ",
    )


def main(patch):
    print("Bytes are per node.")
    for shape in ((101, 101), (1003, 997), (103, 99, 97)):
        totals = []
        for iterations in (4, 4, 8):  # the first run also opens the device
            patch.setattr(conjugate_gradients, "MAX_ITERATIONS", iterations)
            totals.append(counted(partial(qpat.solve_fluence, 0.1, 0.01, np.ones((2, *shape)), 0.01, backend="gpu")))
        show(f"one iteration on {shape}", (totals[2] - totals[1]) / 4, prod(shape))
    patch.setattr(conjugate_gradients, "MAX_ITERATIONS", 500)
    measurement = qpat.simulate("paper2").measurement
    for method in ("auto", "sqh"):
        show(f"{method} on (101, 101)", counted(partial(qpat.reconstruct, measurement, method, "gpu")), 101**2)
    signals = qpat.simulate("rods", 60, signals=True).signals
    image = qpat.form_image(signals)
    fit = fit_on(
        clean(signals),
        Grid.covering(np.full(2, -0.012), np.full(2, 0.012), 4e-4),
        stated_scanner(signals, clean(signals).usable).scanner,
        get_backend("gpu"),
    )
    fit.solve(1)
    show(
        "one step of the image",
        (counted(partial(fit.solve, 8)) - counted(partial(fit.solve, 4))) / 4,
        fit.band.grid.size,
    )
    search = UnknownLightSolver(prepare(image, qpat.Settings(), get_backend("gpu")))
    search.advance()
    show("one step of the tissue", counted(search.optimiser.step), image.mask.size)


def whole_runs(patch, paths):
    """From signals to maps. The CPU's two acoustic kernels stand in for the card's, which are slow to emulate."""

    def launch(_, name, *arguments):
        counts.update(launches=1)
        getattr(get_backend("cpu").kernels, name)(*unwrap(arguments))

    for name in ("project", "backproject"):
        patch.setattr(GpuKernels, name, partialmethod(launch, name))
    for path in paths:
        launches, operations, _, waits, *_ = counted(partial(qpat.reconstruct, qpat.load_signals(path), backend="gpu"))
        print(f"{Path(path).name}: launches {launches:.0f}; operations {operations:.0f}; waits {waits:.0f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setenv("CUPY_CACHE_DIR", folder)
        stand_in.install(patch, partial(Library, Path(folder)))
        whole_runs(patch, sys.argv[1:]) if sys.argv[1:] else main(patch)
