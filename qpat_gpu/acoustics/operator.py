"""The signals that an initial pressure p gives in a uniform medium, and the exact adjoint. No matrix is stored.

    a volume or a thin slice:   signal(t) = d/dt   sum of p dV delta(t - r / c) / (4 pi c² r)
    a long object:              signal(t) = d^½/dt sum of p dA delta(t - r / c) / sqrt(8 pi c³ r)

So it is one projection onto bins of time, and one filter. Signals are held as the spectra of a window of samples, up
to the highest frequency that the grid can carry. That low-passes data and model alike, and makes the filter a product.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.backend import Array, Backend

SLICE_THICKNESS = 1e-3  # metres; it only scales the signals
BINS_PER_PERIOD = 6  # of the highest frequency: sharing a node between two bins then aliases 4% there, and less below


@dataclass(frozen=True, eq=False)
class Window:
    """`length` samples of each detector, from its sample `starts`. The record's first is `delay` s after the pulse."""

    starts: np.ndarray
    length: int
    sampling_rate: float
    highest_frequency: float
    delay: float = 0.0

    @cached_property
    def frequencies(self) -> np.ndarray:
        step = self.sampling_rate / self.length
        return step * np.arange(min(int(self.highest_frequency / step), (self.length - 1) // 2) + 1)

    def cut(self, signals: np.ndarray) -> np.ndarray:
        """(..., detectors, samples) to (..., detectors, length)."""
        stretches = np.lib.stride_tricks.sliding_window_view(signals, self.length, axis=-1)
        return stretches[..., np.arange(len(self.starts)), self.starts, :]


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """1, x, y, z, xx, yy, zz, xy, xz, yz at each point, in the kernels' order. A slice has no x."""
    columns = list(np.pad(points, ((0, 0), (3 - points.shape[1], 0))).T)
    mixed = [first * second for first, second in combinations(columns, 2)]
    return np.stack([np.ones(len(points)), *columns, *(column**2 for column in columns), *mixed], axis=1)


class AcousticOperator:
    """Images (rows, nodes) to spectra (rows, detectors, frequencies), in single precision unless `dtype` says else.

    `response` multiplies each frequency, and `gains` each detector. `detours` (detectors, 10) lengthen each path by
    those coefficients of `quadratic_terms`, in metres from the grid's origin: a coupling medium of another speed.
    """

    def __init__(
        self,
        grid: Grid,
        detectors: np.ndarray,
        window: Window,
        speed: float,
        backend: Backend,
        *,
        long: bool = False,
        response: np.ndarray | float = 1.0,
        gains: np.ndarray | None = None,
        detours: np.ndarray | None = None,
        dtype: str = "float32",
    ) -> None:
        from scipy.fft import next_fast_len

        self.grid, self.window, self._backend, self._dtype = grid, window, backend, dtype
        count, upload = len(window.frequencies), backend.xp.asarray
        self._bins = next_fast_len(BINS_PER_PERIOD * count, real=True)
        bin_length = speed * window.length / window.sampling_rate / self._bins
        missing = 3 - len(grid.shape)
        paths = np.zeros((len(detectors), 13))
        paths[:, missing:3] = (detectors - grid.origin) / bin_length
        if detours is not None:
            paths[:, 3:] = detours * bin_length ** np.repeat([-1.0, 0, 1], [1, 3, 6])
        paths[:, 3] -= speed * (window.delay + window.starts / window.sampling_rate) / bin_length
        steps = np.r_[np.ones(missing), grid.spacing / bin_length]
        self._layout = (1,) * missing + grid.shape, upload(paths.astype(dtype)), upload(steps.astype(dtype)), long

        rate, cell = 2j * np.pi * window.frequencies, float(np.prod(grid.spacing))
        if long:
            physics = np.sqrt(rate / (8 * np.pi * speed**3 * bin_length)) * cell
        else:
            physics = rate / (4 * np.pi * speed**2 * bin_length) * cell * SLICE_THICKNESS**missing
        spectrum = window.sampling_rate * physics * response / np.sinc(np.arange(count) / self._bins) ** 2
        spectrum = spectrum * (1.0 if gains is None else gains[:, None])
        self._filter = upload(spectrum.astype(np.result_type(dtype, np.complex64)))

    def __call__(self, images: Array) -> Array:
        backend = self._backend
        binned = backend.xp.empty((len(images), len(self._layout[1]), self._bins), self._dtype)
        backend.kernels.project(*self._layout, images, binned)
        return backend.fft.rfft(binned)[..., : self._filter.shape[-1]] * self._filter

    def adjoint(self, spectra: Array) -> Array:
        """The transpose, with the real and the imaginary parts of the spectra as separate values."""
        backend = self._backend
        binned = backend.fft.irfft(spectra * (self._filter.conj() * (self._bins / 2)), self._bins)
        images = backend.xp.empty((len(spectra), self.grid.size), self._dtype)
        backend.kernels.backproject(*self._layout, backend.xp.ascontiguousarray(binned), images)
        return images
