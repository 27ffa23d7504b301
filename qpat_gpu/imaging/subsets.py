"""Steps on subsets of the detectors, so that one pass over the signals moves the image many times.

    image ← max(image + Aₛᵀ P (dataₛ − Aₛ image) / λ, 0)        for each subset s in turn

Each detector sees one line of the image's spectrum. Up to a wavenumber k₀ a subset's lines overlap, and beyond it they
do not, so there each counts more than its share. P = (1 + (k / k₀)²)^(−(axes − 1) / 2) evens that out, and lets the
slow fading take steps as long as the fine detail's. λ is the largest eigenvalue of Aₛᵀ P Aₛ.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.imaging.fit import ImageFit, Solution, extrapolated
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.arrays import scattered_order

DETECTORS_PER_SUBSET = {2: 64, 3: 128}  # by the number of axes
POWER_ITERATIONS = 3
FIRST_LENGTH, LAST_LENGTH = 1.3, 0.6  # of the steps, over 1 / λ; shorter steps average the subsets' noise away
FIRST_LENGTH_AGAIN = 0.8  # in a later frame. Its few steps would not undo an overshoot, which grows from frame to frame
MOMENTUM = 0.6
OVERLAP = 1.3  # k₀ over that of lines which would just tile the spectrum; tuned
FEWEST_SUBSETS = 3  # from which this is faster than steps on all detectors


@fused
def _stepped(ahead: Array, gradient: Array, per_gradient: Array, length: float, last: Array) -> tuple[Array, Array]:
    """The new images, and those from which the next step starts."""
    new = np.maximum(ahead + length * per_gradient * gradient, 0)
    return new, extrapolated(new, last, MOMENTUM)


def subset_count(detectors: int, ndim: int) -> int:
    return detectors // DETECTORS_PER_SUBSET[ndim]


class SubsetFit:
    def __init__(self, fit: ImageFit, speed: float) -> None:
        band, grid, upload = fit.band, fit.band.grid, fit.band.backend.xp.asarray
        self._fit, self._xp = fit, band.backend.xp
        detectors, ndim = fit.data.shape[1], len(grid.shape)
        order, count = scattered_order(detectors), subset_count(detectors, ndim)
        subsets = [upload(np.sort(order[k::count])) for k in range(count)]
        self._parts = [(fit.operator.of_detectors(chosen), self._xp.take(fit.data, chosen, 1)) for chosen in subsets]

        width, per_subset = np.mean(grid.end - grid.origin), detectors / len(subsets)
        overlap_ends = OVERLAP * (2 * per_subset if ndim == 2 else np.sqrt(2 * np.pi * per_subset)) / width
        wavenumbers = 2 * np.pi * band.window.frequencies / speed
        self._evening = upload(((1 + (wavenumbers / overlap_ends) ** 2) ** ((1 - ndim) / 2)).astype(np.float32))

    def _largest_eigenvalue(self) -> Array:
        """By power iteration on one subset and one image."""
        operator, data = self._parts[0]
        spectra = data[:1]
        for _ in range(POWER_ITERATIONS):
            image = operator.adjoint(self._evening * spectra) * self._fit.step_lengths
            image /= abs(image).max() + TINY
            spectra = self._fit.band.without_drift(operator(image))
        energy = (self._evening * abs(spectra) ** 2).sum(dtype=np.float64)
        return energy / ((image**2 / self._fit.step_lengths).sum(dtype=np.float64) + TINY) + TINY

    def solve(
        self,
        steps: int,
        start: Array | None = None,
        progress: Callable[[float], None] | None = None,
        curvature: Array = None,
    ) -> Solution:
        """At least these `steps`, in whole passes. `curvature` is λ, if an earlier frame has found it."""
        xp, fit = self._xp, self._fit
        first_length = FIRST_LENGTH if curvature is None else FIRST_LENGTH_AGAIN
        curvature = self._largest_eigenvalue().reshape(1, 1) if curvature is None else curvature
        per_gradient = (fit.step_lengths / curvature).astype(np.float32)
        lengths = np.linspace(first_length, LAST_LENGTH, steps + -steps % len(self._parts))

        last = ahead = xp.zeros((len(fit.data), fit.band.grid.size), np.float32) if start is None else start
        for step, length in enumerate(lengths.tolist()):
            operator, data = self._parts[step % len(self._parts)]
            residual = data - fit.band.without_drift(operator(ahead))
            last, ahead = _stepped(ahead, operator.adjoint(self._evening * residual), per_gradient, length, last)
            if progress:
                progress((step + 1) / len(lengths))
        return Solution(last, None, curvature)
