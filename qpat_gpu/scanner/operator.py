"""The signals that an initial pressure p gives in a scanner, and the exact adjoint. No matrix is stored.

    a volume or a thin slice:   signal(t) = d/dt   sum of p dV delta(t - r / c) / (4 pi c² r)
    a long object:              signal(t) = d^½/dt sum of p dA delta(t - r / c) / sqrt(8 pi c³ r)

So it is one projection onto bins of time, and one filter; the scanner's effects change both. Signals are held as the
spectra of a window of samples, up to the highest frequency that the grid can carry. That low-passes data and model
alike, and makes the filter a product.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

SLICE_THICKNESS = 1e-3  # metres; it only scales the signals
BINS_PER_PERIOD = 6  # of the highest frequency: sharing a node between two bins then aliases 4% there, and less below


@dataclass(frozen=True, eq=False)
class Window:
    """`length` samples of each detector, from its sample `starts`."""

    starts: np.ndarray
    length: int
    sampling_rate: float
    highest_frequency: float

    @cached_property
    def frequencies(self) -> np.ndarray:
        step = self.sampling_rate / self.length
        return step * np.arange(min(int(self.highest_frequency / step), (self.length - 1) // 2) + 1)

    def cut(self, signals: np.ndarray) -> np.ndarray:
        """(..., detectors, samples) to (..., detectors, length)."""
        stretches = np.lib.stride_tricks.sliding_window_view(signals, self.length, axis=-1)
        return stretches[..., np.arange(len(self.starts)), self.starts, :]


def ideal_spectrum(frequencies: np.ndarray, speed: float, ndim: int, long: bool) -> np.ndarray:
    """The filter of an ideal detector, after the projection."""
    rate = 2j * np.pi * frequencies
    return (
        np.sqrt(rate / (8 * np.pi * speed**3))
        if long
        else rate / (4 * np.pi * speed**2) * SLICE_THICKNESS ** (3 - ndim)
    )


def _moving_average(weights: np.ndarray, count: int) -> Any:
    """A sparse matrix, from `count` layers to those with the weights' reach added at each end."""
    from scipy import sparse

    return sparse.diags(weights, -np.arange(len(weights)), (count + len(weights) - 1, count), "csr", weights.dtype)


class AcousticOperator:
    """Images (rows, nodes) to spectra (rows, detectors, frequencies), in single precision unless `dtype` says else.

    `weights` multiply the spectra last.
    """

    def __init__(
        self,
        scanner: Scanner,
        grid: Grid,
        window: Window,
        backend: Backend,
        weights: np.ndarray | float = 1.0,
        dtype: str = "float32",
    ) -> None:
        from scipy.fft import next_fast_len

        self.grid, self.window, self._backend, self._dtype = grid, window, backend, dtype
        count, upload, speed = len(window.frequencies), backend.xp.asarray, scanner.speed
        self._bins = next_fast_len(BINS_PER_PERIOD * count, real=True)
        bin_length = speed * window.length / window.sampling_rate / self._bins
        rays, missing = scanner.rays(grid, window.frequencies[-1]), 3 - len(grid.shape)
        self._along_x = None
        if rays.along_x is not None:
            average = _moving_average(rays.along_x.astype(dtype), grid.shape[0])
            self._along_x = backend.uploaded_matrix(average), backend.uploaded_matrix(average.T.tocsr())
            grid = grid.padded((len(rays.along_x) // 2, 0))
            rays = scanner.rays(grid, window.frequencies[-1])
        self._detectors, self._points = rays.points.shape[:2]
        paths = np.zeros((self._detectors, self._points, 17))
        paths[..., missing:3] = (rays.points - grid.origin) / bin_length
        paths[..., 3:13] = (rays.detours * bin_length ** np.repeat([-1.0, 0, 1], [1, 3, 6]))[:, None]
        paths[..., 3] -= (speed * window.starts / window.sampling_rate / bin_length)[:, None]
        if rays.facing is None:
            paths[..., 13] = 1
        else:
            paths[..., 14 + missing :] = rays.facing[:, None]
        steps = np.r_[np.ones(missing), grid.spacing / bin_length]
        on_device = (upload(values.astype(dtype)) for values in (paths.reshape(-1, 17), steps))
        self._layout: tuple[Any, ...] = (1,) * missing + grid.shape, *on_device, rays.long

        spectrum = ideal_spectrum(window.frequencies, speed, len(grid.shape), scanner.long)
        spectrum = spectrum * window.sampling_rate * np.prod(grid.spacing) / self._points
        spectrum /= bin_length ** (0.5 if rays.long else 1) * np.sinc(np.arange(count) / self._bins) ** 2
        spectrum = spectrum * weights * scanner.spectrum(window.frequencies)
        self._filter = upload(spectrum.astype(np.result_type(dtype, np.complex64)))
        self._adjoint_filter = self._filter.conj() * (self._bins / 2)

    def of_detectors(self, chosen: Array) -> AcousticOperator:
        """The rows of this operator that belong to some detectors."""
        xp, part = self._backend.xp, copy(self)
        shape, paths, steps, long = self._layout
        paths = xp.take(paths.reshape(self._detectors, self._points, -1), chosen, 0)
        part._layout = shape, xp.ascontiguousarray(paths.reshape(-1, paths.shape[-1])), steps, long
        part._detectors = len(paths)
        if self._filter.ndim > 1 and self._filter.shape[-2] == self._detectors:
            part._filter, part._adjoint_filter = (
                xp.take(own, chosen, -2) for own in (self._filter, self._adjoint_filter)
            )
        return part

    def _averaged(self, images: Array, transposed: bool = False) -> Array:
        if self._along_x is None:
            return images
        matrix, xp = self._along_x[transposed], self._backend.xp
        each = self._backend.each(lambda image: matrix @ image, images.reshape(len(images), -1, self.grid.shape[1]))
        return xp.ascontiguousarray(xp.stack(each)).reshape(len(images), -1)

    def __call__(self, images: Array) -> Array:
        backend = self._backend
        binned = backend.xp.empty((len(images), self._detectors * self._points, self._bins), self._dtype)
        backend.kernels.project(*self._layout, self._averaged(images), binned)
        if self._points > 1:
            binned = binned.reshape(len(images), self._detectors, self._points, -1).sum(axis=2)
        return backend.fft.rfft(binned)[..., : self._filter.shape[-1]] * self._filter

    def adjoint(self, spectra: Array) -> Array:
        """The transpose, with the real and the imaginary parts of the spectra as separate values."""
        backend = self._backend
        binned = backend.fft.irfft(spectra * self._adjoint_filter, self._bins)
        if self._points > 1:
            binned = backend.xp.repeat(binned, self._points, axis=1)
        images = backend.xp.empty((len(spectra), prod(self._layout[0])), self._dtype)
        backend.kernels.backproject(*self._layout, backend.xp.ascontiguousarray(binned), images)
        return self._averaged(images, transposed=True)
