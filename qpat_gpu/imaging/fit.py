"""The image whose signals match the recording best, among those that are nowhere negative.

The misfit is weighted by frequency so that all scales of the image count alike, and a few dozen steps are enough. Each
channel's offset and drift are projected out of data and model alike, so the image keeps its own slow fading.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.response import ELECTRICAL, useful_band, whitening
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import Coupling, ElementHeight
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import AcousticOperator, Window
from qpat_gpu.scanner.product import Scanner

DRIFT_DEGREE = 2
TAPER = 0.2  # the share of the band over which the weight fades out
# In nodes. Values that are nowhere negative cannot place a thin sheet between two nodes, and the misfit would streak
# the image. They can place it once it is blurred, so the data are blurred by this much.
BLUR = 0.6
STEP_MARGIN, MOST_RETRIES = 1.15, 4
TOLL_WIDTHS = (1e-3, 3e-3)  # metres: of a place, and of its surroundings


class Sparsity(NamedTuple):
    """How far a pixel's evidence must exceed the image's noise, and its own surroundings, for it to be lit."""

    of_noise: float = 0.0
    of_surroundings: float = 0.0


class Solution(NamedTuple):
    images: Array  # (rows, nodes)
    predicted: Array  # weighted spectra
    curvature: Array = None  # the largest that was met, which sets the steps' length


class Band:
    """The weighted spectra of `samples` (rows, detectors, samples), for images on `grid` through about this scanner.

    The window also holds them at speeds and delays that are off by up to `reach`, in m/s and seconds.
    """

    def __init__(
        self,
        recording: Recording,
        samples: np.ndarray,
        grid: Grid,
        scanner: Scanner,
        backend: Backend,
        blur: float = BLUR,
        reach: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        from scipy.fft import rfft

        self.recording, self.grid, self.backend = recording, grid, backend
        media = [scanner.speed, *([coupling.speed] if (coupling := scanner.get(Coupling)) else [])]
        speeds, delays = (min(media) - reach[0], max(media) + reach[0]), (scanner.delay + np.array([-1, 1]) * reach[1])
        # A backprojection may be sampled sparsely along an axis.
        pitch = grid.spacing.max() if blur else grid.spacing.min()
        highest = min(speeds[0] / (2 * pitch), useful_band(recording, scanner) / (1 - TAPER))
        self.window: Window = recording.window(grid, speeds, tuple(delays), highest)
        frequencies = self.window.frequencies
        self.share = share = frequencies / frequencies[-1]
        response, height = scanner.spectrum(frequencies, *ELECTRICAL), scanner.spectrum(frequencies, ElementHeight)
        taper = np.sin(np.pi / 2 * np.minimum((1 - share) / TAPER, 1))
        # The operator grows as the root of the frequency for a slice, and is flat for a volume.
        slope = np.maximum(share, share[1]) ** (-0.5 if len(grid.shape) == 2 and not scanner.long else 0.0)
        self.weights = taper * slope * whitening(recording, scanner, frequencies) / abs(height) * (share > 0)
        self.blurred = self.weights * np.exp(-((2 * np.pi * blur * pitch * frequencies / scanner.speed) ** 2) / 2)
        powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, self.window.length), DRIFT_DEGREE).T[1:]
        # Sources beyond the window's ends would leave a click there.
        drifts = np.vstack([rfft(powers)[:, : len(share)] * self.blurred, response * height * self.weights])
        basis = np.linalg.qr(np.ascontiguousarray(drifts).view(float).T)[0]
        self._drifts = backend.xp.asarray(np.ascontiguousarray(basis, np.float32))
        spectra = rfft(self.window.cut(samples))[..., : len(share)] * self.blurred.astype(np.float32)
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
    """With `variants` (rows, frequencies), the band's one row is fitted once under each of these further filters."""

    def __init__(self, band: Band, scanner: Scanner, variants: np.ndarray | None = None) -> None:
        from scipy.spatial import KDTree

        grid, detectors, self._xp = band.grid, scanner.detectors, band.backend.xp
        self.band, self.heard = band, self._xp.asarray((scanner.gains != 0).astype(np.float32))[:, None]
        weights = band.weights if variants is None else band.weights * variants[:, None]
        self._operator = AcousticOperator(scanner, grid, band.window, band.backend, weights)
        self.data = self.heard * (band.data if variants is None else self._xp.repeat(band.data, len(variants), axis=0))
        # Detectors hear a slice's near nodes louder, so those take shorter steps.
        reach = np.ones(grid.size)
        nearest, farthest = grid.distances(detectors)
        if (
            len(grid.shape) == 2
            and not (scanner.long or scanner.get(ElementHeight))
            and nearest.min() < farthest.min() / 4
        ):
            reach = KDTree(detectors).query(grid.positions(np.arange(grid.size)))[0] + 2 * grid.spacing.max()
        self._reach = self._xp.asarray((reach / reach.max()).astype(np.float32))

    def predict(self, images: Array) -> Array:
        return self.band.without_drift(self._operator(images))

    def backproject(self, spectra: Array) -> Array:
        return self._operator.adjoint(spectra) * self._reach

    def unexplained(self, solution: Solution, weights: Array = 1.0) -> np.ndarray:
        """Each row's weighted residual energy, as a share of its data's, under these further weights."""
        return to_host(_energy((solution.predicted - self.data) * weights) / (_energy(self.data * weights) + TINY))

    def toll(self, sparsity: Sparsity) -> Array:
        """For `solve`. It has each place's own colour, so it bends no spectrum."""
        if not any(sparsity):
            return None
        grid, blur = self.band.grid, self.band.backend.ndimage.gaussian_filter
        sizes = abs(self.backproject(self.data)).reshape(-1, *grid.shape)
        near, far = (blur(sizes, (0, *(width / grid.spacing)), truncate=2.0) + TINY for width in TOLL_WIDTHS)
        mean = sizes.mean(axis=0)
        level = sparsity.of_noise * self._xp.median(mean) + sparsity.of_surroundings * far.mean(axis=0)
        return (level * near / near.mean(axis=0)).reshape(len(sizes), -1)

    def solve(
        self,
        steps: int,
        start: Array | None = None,
        progress: Callable[[float], None] | None = None,
        toll: Array = None,
        curvature: Array = None,
        enough: np.ndarray | None = None,
    ) -> Solution:
        """Projected gradient steps with Nesterov's momentum. A step that proves too long is taken again.

        `toll` is the cost of each unit of the image, which keeps it sparse. After half of the steps, it is `enough` to
        leave that little unexplained.
        """
        xp = self._xp

        def curvature_along(move: Array, heard: Array) -> Array:
            size = xp.abs(move).max(axis=1, keepdims=True) + TINY
            ratio = _energy(heard) / (_energy(move / size / xp.sqrt(self._reach)) + TINY)
            return ratio[:, None] / size.astype(np.float64) ** 2

        images = xp.zeros((len(self.data), self.band.grid.size), np.float32) if start is None else start
        predicted = 0 * self.data if start is None else self.predict(start)
        ahead, ahead_predicted = images, predicted
        for step in range(steps):
            downhill = self.backproject(self.data - ahead_predicted)
            if curvature is None:
                curvature = STEP_MARGIN * curvature_along(downhill, self.predict(downhill)) + TINY
            if toll is not None:
                downhill -= toll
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
            if (
                enough is not None
                and 2 * step + 2 >= steps
                and (self.unexplained(Solution(images, predicted)) <= enough).all()
            ):
                break
        return Solution(images, predicted, curvature)
