"""How well a scanner brings the signals into focus, whatever their phase. One complex backprojection z tells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.imaging.band import ELECTRICAL, Band
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.light.outline import bounding_box
from qpat_gpu.scanner.effects import ElementHeight, ElementWidth
from qpat_gpu.scanner.operator import AcousticOperator, ideal_spectrum
from qpat_gpu.scanner.product import Scanner

WEAKEST = 0.03  # of the spectrum's peak, below which it is not whitened further
SPECTRUM_SMOOTHING, TAPER = 1 / 30, 1 / 4  # shares of the band
SURROUNDINGS = 3e-3  # against which a place counts as bright
DIMMEST = 0.05  # of the mean energy


class Focus:
    """The band's one row is whitened, so that fine detail counts as much as coarse."""

    def __init__(self, band: Band, all_round: bool) -> None:
        from scipy import ndimage

        self.grid, self.backend, self._band, self._all_round = band.grid, band.backend, band, all_round
        xp, relative = band.backend.xp, band.relative_frequencies
        power = to_host((abs(band.data[0]) ** 2).mean(axis=0))
        level = ndimage.gaussian_filter1d(power, SPECTRUM_SMOOTHING * len(relative)) ** 0.5
        ramp = relative ** ((len(band.grid.shape) - 1) / 2)
        taper = np.sin(np.pi / 2 * np.minimum((1 - relative) / TAPER, 1))
        weights = ramp / (level + WEAKEST * level.max() + TINY) * taper
        white = band.data * xp.asarray(weights.astype(np.float32))
        self._with_hilbert_transform = xp.concatenate([white, -1j * white])

        self._detectors: Array | None = None

    def keep_only(self, detectors: Array | None) -> None:
        if detectors is not None:
            self._detectors = detectors
            self._with_hilbert_transform = self.backend.xp.take(self._with_hilbert_transform, detectors, 1)

    def image(self, scanner: Scanner, judged: np.ndarray | float = 1.0) -> np.ndarray:
        """The real part is the backprojection, and the magnitude its envelope. The angle is the phase that is left.

        It is weighted by `judged`, and is formed only as far as that reaches.
        """
        band, frequencies = self._band, self._band.window.frequencies
        box = bounding_box(np.asarray(judged) != 0) if np.ndim(judged) else (slice(None),) * len(band.grid.shape)
        # Only the filters' phase is undone, since the signals are white already.
        ideal = ideal_spectrum(frequencies, scanner.speed, len(band.grid.shape), scanner.long)
        size = abs(ideal) * abs(scanner.spectrum(frequencies, *ELECTRICAL, ElementHeight))
        weights = 1 / (size + 1e-6 * size.max())
        grid = band.grid.part(box)
        operator = AcousticOperator(scanner.without(ElementWidth), grid, band.window, band.backend, weights)
        operator = operator if self._detectors is None else operator.of_detectors(self._detectors)
        real, imaginary = to_host(operator.adjoint(self._with_hilbert_transform)).astype(float)
        image = np.zeros(band.grid.shape, complex)
        image[box] = (real + 1j * imaginary).reshape(grid.shape)
        return image * judged

    def sharpness(self, scanner: Scanner, phase: float | None = None, judged: np.ndarray | float = 1.0) -> float:
        """All round it is 1 + |Σ z²| / Σ |z|², which is 2 when opposite detectors agree: at any phase, or at this one.

        From one side it is the mean of (|z|² / its local mean)², which is large when the envelope gathers into points
        where it is `judged`. The local mean lets deep places count.
        """
        from scipy import ndimage

        image = self.image(scanner, judged)
        energy = abs(image) ** 2
        if self._all_round:
            agreement = (image**2).sum() / (energy.sum() + TINY)
            return float(1 + (abs(agreement) if phase is None else (agreement * np.exp(-2j * phase)).real))
        widths = np.rint(2 * SURROUNDINGS / self.grid.spacing).clip(3).astype(int)
        local_mean = ndimage.uniform_filter(ndimage.uniform_filter(energy, widths), widths)
        return float(((energy / (local_mean + DIMMEST * energy.mean() + TINY)) ** 2).mean())

    def phase(self, scanner: Scanner) -> float:
        """The turn after which opposite detectors agree, and the brightest things are positive peaks."""
        image = self.image(scanner)
        of_peaks = np.angle((abs(image) ** 2 * image).sum())
        if not self._all_round:
            return float(of_peaks)
        # Agreement leaves half a turn open, and the peaks settle that.
        agreed = np.angle((image**2).sum()) / 2
        return float(agreed if np.cos(agreed - of_peaks) > 0 else agreed - np.sign(agreed) * np.pi)


def climb(
    score: Callable[[float], float], start: float, step: float, reach: float, scan_on: Backend | None = None
) -> float:
    """Where `score` peaks within `reach` of `start`: the vertex through three points, after a walk uphill. With a
    backend, the whole range is scanned on that first."""
    most_steps, score_at = int(reach / step), cache(lambda steps: score(start + steps * step))
    best = int(np.argmax(scan_on.each(score_at, range(-most_steps, most_steps + 1)))) - most_steps if scan_on else 0
    while abs(best) < most_steps:
        below, middle, above = score_at(best - 1), score_at(best), score_at(best + 1)
        if middle >= max(below, above):
            to_vertex = (above - below) / (2 * (2 * middle - below - above) + 1e-300)
            return start + step * (best + to_vertex)
        best += 1 if above > below else -1
    return start + step * best
