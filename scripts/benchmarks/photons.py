"""Photon transport on a forearm, and that forearm's whole scan.

A peer is a folder with two programs. `make.py handheld SEED FOLDER` simulates such a scan. `light.py` has

    fluence(absorption, scattering, g, step, layer, starts, directions, seed) -> (fluence per photon, ...)

for voxels of step × step × layer cm, in which x and y count from the maps' corner and z from their middle.
"""

from __future__ import annotations

import runpy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

import qpat_gpu as qpat
from benchmarks.timing import best_times
from qpat_gpu.backend import get_backend
from qpat_gpu.backend.cpu import threads
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.photons import PhotonTransport
from qpat_gpu.light.sources import PhotonSource
from qpat_gpu.phantoms.body_light import lamp_source, voxel_optics
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.solvers.lattice import Lattice

LATTICE, PHOTONS, ANISOTROPY = Lattice((201, 131, 83), (0.02, 0.02, 0.06)), 400_000, 0.5
BATCHES, BLOCKS = 8, (slice(50, 150), slice(15, 95), slice(34, 49))  # the tissue that is compared, in 5 × 8 × 3 blocks


class Forearm:
    def __init__(self, backend: str) -> None:
        self.rng, self.backend = np.random.default_rng(0), get_backend(backend)
        subject = draw_subject("forearm", self.rng)
        axes = [h * (np.arange(n) - (n - 1) / 2) for n, h in zip(LATTICE.shape, LATTICE.spacing)]
        # Programs differ in where the outermost voxels end, so those are clear.
        inner = np.pad(np.ones(np.subtract(LATTICE.shape, 2), np.float32), 1).reshape(-1)
        self.absorption, self.scattering = voxel_optics([subject.body], axes) * inner
        self.lamp = subject.scanner.lamp

    def source(self, photons: int) -> PhotonSource:
        return lamp_source(self.lamp, LATTICE, photons, self.rng)

    def ours(self, source: PhotonSource, wavelengths: int = 1) -> np.ndarray:
        maps = self.absorption[:wavelengths], self.scattering[:wavelengths]
        medium = PhotonTransport(Geometry(LATTICE), *maps, ANISOTROPY, 1.0, self.backend)
        fluence = medium.follow(source, len(source.energies), self.rng).fluence[0]
        return LATTICE.unflatten(fluence) / source.energies.sum()

    def theirs(self, peer: Any, source: PhotonSource) -> np.ndarray:
        maps = LATTICE.unflatten(np.stack([self.absorption[0], self.scattering[0] / (1 - ANISOTROPY)]))
        starts = (source.corners - [0, 0, LATTICE.shape[2] / 2]) * LATTICE.spacing
        seed = self.rng.integers(2**30)
        return peer(*maps, ANISOTROPY, *LATTICE.spacing[1:], starts, source.directions, seed)[0]


def _agreement(forearm: Forearm, peer: Any) -> None:
    def block_means(solve: Any) -> np.ndarray:
        fields = np.array([solve(forearm.source(PHOTONS // 4))[BLOCKS] for _ in range(BATCHES)])
        return fields.reshape(BATCHES, 5, 20, 8, 10, 3, 5).mean(axis=(2, 4, 6))

    ours, theirs = block_means(forearm.ours), block_means(partial(forearm.theirs, peer))
    noise = np.sqrt((ours.var(axis=0, ddof=1) + theirs.var(axis=0, ddof=1)) / BATCHES)
    in_sds = (ours - theirs).mean(axis=0) / noise
    print(
        f"ours over the peer's fluence: {ours.sum() / theirs.sum():.4f}; {in_sds.size} blocks differ by "
        f"{np.sqrt(np.mean(in_sds**2)):.2f} SDs of their noise, where chance gives about 1.1"
    )


def _on_one_thread(call: Any) -> None:
    with patch.object(threads, "THREADS", 1):
        call()


def photons(backend: str, path: str | None = None) -> None:
    forearm = Forearm(backend)
    source = forearm.source(PHOTONS)
    calls: dict[str, Any] = {
        "one wavelength": partial(forearm.ours, source),
        "five wavelengths on one path": partial(forearm.ours, source, 5),
    }
    if backend == "cpu":
        calls["one wavelength on one thread"] = partial(_on_one_thread, calls["one wavelength"])
    if path:
        peer = runpy.run_path(str(Path(path) / "light.py"))["fluence"]
        calls["the peer, at one wavelength"] = partial(forearm.theirs, peer, source)
    times = best_times(backend, 2, *calls.values())
    for label, seconds in zip(calls, times):
        ratio = f", {times[-1] / seconds:.1f} times as fast as the peer at one" if path and seconds != times[-1] else ""
        print(f"{label}: {1e6 * seconds / len(source.energies):.2f} µs a photon{ratio}")

    scan = partial(qpat.simulate, "forearm", signals=True, transport="monte-carlo", backend=backend)
    (seconds,) = best_times(backend, 1, scan)
    print(f"a forearm's signals at five wavelengths: {seconds:.1f} s")
    if path:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-B", str(Path(path) / "make.py"), "handheld", "1", folder]
            (peers,) = best_times("cpu", 1, partial(subprocess.run, command, check=True))
        print(f"the peer's: {peers:.0f} s, of which ours is {seconds / peers:.3f}")
        _agreement(forearm, peer)
