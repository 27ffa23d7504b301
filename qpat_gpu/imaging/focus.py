"""How well a scanner brings the signals into focus, whatever their phase. One complex backprojection tells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.imaging.fit import Band
from qpat_gpu.imaging.response import ELECTRICAL
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import ElementHeight, ElementWidth
from qpat_gpu.scanner.operator import AcousticOperator, ideal_spectrum
from qpat_gpu.scanner.product import Scanner

WEAKEST = 0.03  # of the spectrum's peak, below which it is not whitened further
SURROUNDINGS = 3e-3  # metres, against which a place counts as bright
DIMMEST = 0.05  # of the mean energy


class Focus:
    """The band's one row is whitened, so that fine detail counts as much as coarse."""

    def __init__(self, band: Band, all_round: bool) -> None:
        from scipy import ndimage

        self.grid = band.grid
        self._band, self._all_round, xp = band, all_round, band.backend.xp
        level = ndimage.gaussian_filter1d(to_host((abs(band.data[0]) ** 2).mean(axis=0)), len(band.share) / 30) ** 0.5
        weights = band.share ** ((len(band.grid.shape) - 1) / 2) / (level + WEAKEST * level.max() + TINY)
        white = band.data * xp.asarray((weights * np.sin(np.pi / 2 * np.minimum(4 - 4 * band.share, 1))).astype("f4"))
        self._spectra = xp.concatenate([white, -1j * white])

    def image(self, scanner: Scanner) -> np.ndarray:
        """The real part is the backprojection, and the magnitude its envelope. The angle is the phase that is left."""
        band, frequencies = self._band, self._band.window.frequencies
        size = abs(ideal_spectrum(frequencies, scanner.speed, len(band.grid.shape), scanner.long))
        size = size * abs(scanner.spectrum(frequencies, *ELECTRICAL, ElementHeight))
        operator = AcousticOperator(
            scanner.without(ElementWidth), band.grid, band.window, band.backend, 1 / (size + 1e-6 * size.max())
        )
        real, imaginary = to_host(operator.adjoint(self._spectra)).astype(float)
        return (real + 1j * imaginary).reshape(band.grid.shape)

    def sharpness(self, scanner: Scanner, phase: float | None = None, judged: np.ndarray | float = 1.0) -> float:
        """All round, opposite detectors must agree: at any phase, or at this one. From one side, the envelope must
        gather into points where it is `judged`. Each place is set against its surroundings, so the deep ones count."""
        from scipy import ndimage

        image = self.image(scanner) * judged
        energy = abs(image) ** 2
        if self._all_round:
            agreement = (image**2).sum() / (energy.sum() + TINY)
            return float(1 + (abs(agreement) if phase is None else (agreement * np.exp(-2j * phase)).real))
        widths = np.rint(2 * SURROUNDINGS / self._band.grid.spacing).clip(3).astype(int)
        around = ndimage.uniform_filter(ndimage.uniform_filter(energy, widths), widths)
        return float(((energy / (around + DIMMEST * energy.mean() + TINY)) ** 2).mean())

    def phase(self, scanner: Scanner) -> float:
        """The turn after which opposite detectors agree, and the brightest things are positive peaks."""
        image = self.image(scanner)
        peaks = np.angle((abs(image) ** 2 * image).sum())
        if not self._all_round:
            return float(peaks)
        agreed = np.angle((image**2).sum()) / 2
        return float(agreed if np.cos(agreed - peaks) > 0 else agreed - np.sign(agreed) * np.pi)


def climb(score: Callable[[float], float], start: float, step: float, reach: float, scan: bool = False) -> float:
    """Where `score` peaks within `reach` of `start`: the vertex through three points, after a walk uphill or a scan."""
    most, at = int(reach / step), cache(lambda k: score(start + k * step))
    best = max(range(-most, most + 1), key=at) if scan else 0
    while abs(best) < most:
        low, middle, high = at(best - 1), at(best), at(best + 1)
        if middle >= max(low, high):
            return start + step * (best + (high - low) / (2 * (2 * middle - low - high) + 1e-300))
        best += 1 if high > low else -1
    return start + step * best
