"""The image whose signals match the recording best, among those that are nowhere negative.

The misfit is weighted by frequency so that all scales of the image count alike, and a few dozen steps are enough. Each
channel's offset and drift are projected out of data and model alike, so the image keeps its own slow fading.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.acoustics.operator import AcousticOperator, Window
from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.setup import Setup

DRIFT_DEGREE = 2
WEAKEST_RESPONSE = 0.3  # of the peak; below it a frequency is mostly noise, and is not boosted further
TAPER = 0.2  # the share of the band over which the weight fades out
# In nodes. Values that are nowhere negative cannot place a thin sheet between two nodes, and the misfit would streak
# the image. They can place it once it is blurred, so the data are blurred by this much.
BLUR = 0.6
STEP_MARGIN, MOST_RETRIES = 1.15, 4
TINY = 1e-30


class Solution(NamedTuple):
    images: Array  # (rows, nodes)
    predicted: Array  # weighted spectra


class Band:
    """The weighted spectra of `samples` (rows, detectors, samples), for images on `grid` at any of `speeds`."""

    def __init__(
        self,
        recording: Recording,
        samples: np.ndarray,
        grid: Grid,
        speeds: tuple[float, float],
        backend: Backend,
        blur: float = BLUR,
    ) -> None:
        from scipy.fft import rfft

        self.recording, self.grid, self.backend = recording, grid, backend
        self.window: Window = recording.window(grid, speeds, min(speeds) / (2 * grid.spacing.max()))
        frequencies = self.window.frequencies
        self.response, share = recording.response(frequencies), frequencies / frequencies[-1]
        taper = np.sin(np.pi / 2 * np.minimum((1 - share) / TAPER, 1))
        # The operator grows as the root of the frequency for a slice, and is flat for a volume.
        slope = np.maximum(share, share[1]) ** (-0.5 if len(grid.shape) == 2 else 0.0)
        self.weights = taper * slope / np.hypot(abs(self.response), WEAKEST_RESPONSE) * (share > 0)
        blurred = self.weights * np.exp(-((np.pi * blur * share) ** 2) / 2)
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, self.window.length), DRIFT_DEGREE).T[1:]
        # Sources beyond the window's ends would leave a click there.
        drifts = np.vstack([rfft(powers)[:, : len(share)] * blurred, self.response * self.weights])
        basis = np.linalg.qr(np.ascontiguousarray(drifts).view(float).T)[0]
        self._drifts = backend.xp.asarray(np.ascontiguousarray(basis, np.float32))
        spectra = rfft(self.window.cut(samples))[..., : len(share)] * blurred.astype(np.float32)
        self.unit = float(np.abs(spectra[:, recording.usable]).max()) + TINY
        self.data = self.without_drift(backend.xp.asarray(spectra / np.float32(self.unit)))

    def without_drift(self, spectra: Array) -> Array:
        values = spectra.view(np.float32)
        return (values - (values @ self._drifts) @ self._drifts.T).view(np.complex64)

    def in_time(self, spectra: Array) -> np.ndarray:
        """(detectors, frequencies) as unweighted traces on the host, two samples to the shortest period."""
        plain = to_host(spectra) * self.unit * self.weights / (self.weights**2 + 0.01 * self.weights[1:].mean() ** 2)
        count = 2 * plain.shape[-1]
        return np.fft.irfft(plain, count) * count / self.window.length


def _energy(values: Array) -> Array:
    real = values.view(np.float32).reshape(len(values), -1)
    return (real * real).sum(axis=1, dtype=np.float64)


class ImageFit:
    """With `both_signs`, the rows are the data and their negative."""

    def __init__(self, band: Band, setup: Setup, both_signs: bool = False) -> None:
        from scipy.spatial import KDTree

        grid, detectors, self._xp = band.grid, band.recording.detectors, band.backend.xp
        self.band, self.heard = band, self._xp.asarray((setup.gains != 0).astype(np.float32))[:, None]
        detours = None if setup.coupling is None else setup.coupling.detours(grid, setup.speed)
        options = {"long": setup.long, "response": band.response * band.weights, "gains": setup.gains}
        self._operator = AcousticOperator(
            grid, detectors, band.window, setup.speed, band.backend, detours=detours, **options
        )
        self.data = self.heard * (self._xp.concatenate([band.data, -band.data]) if both_signs else band.data)
        # Detectors hear a slice's near nodes louder, so those take shorter steps.
        reach = np.ones(grid.size)
        nearest, farthest = grid.distances(detectors)
        if len(grid.shape) == 2 and not setup.long and nearest.min() < farthest.min() / 4:
            reach = KDTree(detectors).query(grid.positions(np.arange(grid.size)))[0] + 2 * grid.spacing.max()
        self._reach = self._xp.asarray((reach / reach.max()).astype(np.float32))

    def predict(self, images: Array) -> Array:
        return self.band.without_drift(self._operator(images))

    def backproject(self, spectra: Array) -> Array:
        return self._operator.adjoint(spectra) * self._reach

    def unexplained(self, solution: Solution, detail: bool = False) -> np.ndarray:
        """Each row's weighted residual energy, as a share of its data's. `detail` discounts the lowest frequencies."""
        count = self.data.shape[-1]
        weights = self._xp.minimum(3 / count * self._xp.arange(count, dtype=np.float32), 1) if detail else 1.0
        return to_host(_energy((solution.predicted - self.data) * weights) / (_energy(self.data * weights) + TINY))

    def solve(
        self, steps: int, start: Array | None = None, progress: Callable[[float], None] | None = None
    ) -> Solution:
        """Projected gradient steps with Nesterov's momentum. A step that proves too long is taken again."""
        xp = self._xp

        def curvature_along(move: Array, heard: Array) -> Array:
            size = xp.abs(move).max(axis=1, keepdims=True) + TINY
            ratio = _energy(heard) / (_energy(move / size / xp.sqrt(self._reach)) + TINY)
            return ratio[:, None] / size.astype(np.float64) ** 2

        images = xp.zeros((len(self.data), self.band.grid.size), np.float32) if start is None else start
        predicted = 0 * self.data if start is None else self.predict(start)
        ahead, ahead_predicted, curvature = images, predicted, None
        for step in range(steps):
            downhill = self.backproject(self.data - ahead_predicted)
            if curvature is None:
                curvature = STEP_MARGIN * curvature_along(downhill, self.predict(downhill)) + TINY
            for _ in range(MOST_RETRIES):
                moved = xp.maximum(ahead + (downhill / curvature).astype(np.float32), 0)
                moved_predicted = self.predict(moved)
                met = curvature_along(moved - ahead, moved_predicted - ahead_predicted)
                too_long, curvature = float((met / curvature).max()) > 1.3, xp.maximum(curvature, met)
                if not too_long:
                    break
            if progress:
                progress((step + 1) / steps)
            momentum = step / (step + 3)
            ahead = moved + momentum * (moved - images)
            ahead_predicted = moved_predicted + momentum * (moved_predicted - predicted)
            images, predicted = moved, moved_predicted
        return Solution(images, predicted)
