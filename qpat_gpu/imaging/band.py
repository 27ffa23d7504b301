"""The band in which a scanner hears, and the signals' spectra in it, weighted for the image's fit.

    weight = taper × whitening of the electronics / |the elements' height filter| / sqrt(frequency), for a thin slice

Under these weights all scales of the image count alike, so a few dozen gradient steps are enough. Each channel's offset
and drift are projected out of data and model alike, so the image keeps its own slow fading.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, Backend, to_host
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import Coupling, ElementHeight, HighPass, Resonance, TabulatedResponse
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

ELECTRICAL = (TabulatedResponse, Resonance, HighPass)
# Of the response's peak. Below it a frequency is mostly noise, and is not boosted further.
WEAKEST_RESPONSE, WEAKEST_RESONANCE = 0.3, 0.01
LOUDEST_SKIRT = 10.0  # how much louder than at a band's centre tissue may be below it
# Of the Nyquist frequency. Most scanners sample at five times their highest frequency, and some at little over two.
USUAL_TOP, HIGHEST_TOP = 0.4, 0.8
BANDWIDTHS_ABOVE_CENTRE = 0.6
DRIFT_DEGREE = 2  # of the polynomial
TAPER = 0.2  # the share of the band over which the weight fades out
# In nodes. Values that are nowhere negative cannot place a thin sheet between two nodes, and the misfit would streak
# the image. They can place it once it is blurred, so the data are blurred by this much.
BLUR = 0.6


def highest_useful_frequency(recording: Recording, scanner: Scanner) -> float:
    frequencies, level = recording.spectrum
    nyquist = frequencies[-1]
    if resonance := scanner.get(Resonance):
        return float(min(resonance.centre * (1 + BANDWIDTHS_ABOVE_CENTRE * resonance.bandwidth), HIGHEST_TOP * nyquist))

    usual = frequencies <= USUAL_TOP * nyquist
    if scanner.get(TabulatedResponse):
        response = abs(scanner.spectrum(frequencies, TabulatedResponse))
        usual &= frequencies <= frequencies[response >= WEAKEST_RESPONSE * response.max()][-1]
    # The band goes on beyond the usual end for as long as the signals stay strong.
    useful = np.logical_and.accumulate(usual | (level > level[usual].max() / 2))
    return float(min(frequencies[useful][-1], HIGHEST_TOP * nyquist))


def _whitening(recording: Recording, scanner: Scanner, frequencies: np.ndarray) -> np.ndarray:
    """1 / |electrical response|, as far as that can be trusted.

    A data sheet says little of a band's skirts, so there the signals' own spectrum sets the limits.
    """
    response = abs(scanner.spectrum(frequencies, *ELECTRICAL))
    if (resonance := scanner.get(Resonance)) is None:
        return 1 / np.hypot(response, WEAKEST_RESPONSE)

    level = np.interp(frequencies, *recording.spectrum) + TINY
    level_at_centre = np.interp(resonance.centre, *recording.spectrum) + TINY
    noise = np.linalg.norm(recording.noise) * np.sqrt(recording.samples.shape[-1] - recording.first_sample)
    share_of_sound = np.sqrt(1 - np.minimum(noise / level, 1) ** 2).clip(response, 1)
    least_response = level / (LOUDEST_SKIRT * level_at_centre)
    return share_of_sound / np.hypot(np.maximum(response, least_response), WEAKEST_RESONANCE)


class Band:
    """The weighted spectra of `samples` (rows, detectors, samples), for images on `grid` through about this scanner.

    Its window of time also holds the grid's sound at speeds and delays that are off by up to the two slacks.
    """

    def __init__(
        self,
        recording: Recording,
        samples: np.ndarray,
        grid: Grid,
        scanner: Scanner,
        backend: Backend,
        blur: float = BLUR,
        speed_slack: float = 0.0,
        delay_slack: float = 0.0,
    ) -> None:
        from scipy.fft import rfft

        self.recording, self.grid, self.backend = recording, grid, backend
        coupling = scanner.get(Coupling)
        slowest, fastest = sorted([scanner.speed, coupling.speed if coupling else scanner.speed])
        speeds = slowest - speed_slack, fastest + speed_slack
        delays = scanner.delay - delay_slack, scanner.delay + delay_slack
        # A backprojection may be sampled sparsely along an axis.
        pitch = grid.spacing.max() if blur else grid.spacing.min()
        highest = min(speeds[0] / (2 * pitch), highest_useful_frequency(recording, scanner) / (1 - TAPER))
        self.window = recording.window(grid, speeds, delays, highest)

        frequencies = self.window.frequencies
        self.relative_frequencies = relative = frequencies / frequencies[-1]
        height = scanner.spectrum(frequencies, ElementHeight)
        taper = np.sin(np.pi / 2 * np.minimum((1 - relative) / TAPER, 1)) * (relative > 0)
        self.weights = taper * _whitening(recording, scanner, frequencies) / abs(height)
        if len(grid.shape) == 2 and not scanner.long:
            # The operator grows as the root of the frequency for a slice, and is flat for a volume.
            self.weights *= np.maximum(relative, relative[1]) ** -0.5
        blur_seconds = blur * pitch / scanner.speed
        data_weights = self.weights * np.exp(-((2 * np.pi * frequencies * blur_seconds) ** 2) / 2)

        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, self.window.length), DRIFT_DEGREE).T[1:]
        # Sources beyond the window's ends would leave a click there, so that is projected out too.
        click = scanner.spectrum(frequencies, *ELECTRICAL) * height * self.weights
        drifts = np.vstack([rfft(polynomials)[:, : len(frequencies)] * data_weights, click])
        orthonormal = np.linalg.qr(np.ascontiguousarray(drifts).view(float).T)[0]
        self._drifts = backend.xp.asarray(np.ascontiguousarray(orthonormal, np.float32))

        spectra = rfft(self.window.cut(samples))[..., : len(frequencies)] * data_weights.astype(np.float32)
        self.unit = float(np.abs(spectra[:, recording.usable]).max()) + TINY
        self.data = self.without_drift(backend.xp.asarray(spectra / np.float32(self.unit)))
        """(rows, detectors, frequencies), over `unit`."""

    def drift_in(self, values: Array) -> Array:
        """Of spectra that are viewed as real, as (..., 2 × frequencies)."""
        return (values @ self._drifts) @ self._drifts.T

    def without_drift(self, spectra: Array) -> Array:
        values = spectra.view(np.float32)
        return (values - self.drift_in(values)).view(np.complex64)

    def in_time(self, spectra: Array) -> np.ndarray:
        """(detectors, frequencies) as unweighted traces on the host, two samples to the shortest period."""
        least_weight = 0.1 * self.weights[1:].mean()
        unweighted = to_host(spectra) * self.unit * self.weights / (self.weights**2 + least_weight**2)
        count = 2 * unweighted.shape[-1]
        return np.fft.irfft(unweighted, count) * count / self.window.length
