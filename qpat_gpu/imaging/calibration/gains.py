"""Each channel's gain, from how loudly it hears a coarse image: gain = <prediction, data> / |prediction|²."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.calibration.state import ScannerFindings
from qpat_gpu.imaging.fit import ImageFit
from qpat_gpu.imaging.recording import counted, median_of_neighbours
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.effects import Gains

STEPS_FROM_NOTHING, STEPS_FROM_IMAGE = 15, 7  # in a round
DEAD_GAIN = 0.3
MILD = 0.3  # if no gain is further off than this, the first image has hardly suffered, and one round is enough
SIGNIFICANCE = 4.0  # standard deviations, from which a gain is taken as it is measured
FREQUENCIES_PER_SAMPLE = 4  # a residual's frequencies are not independent
MAD_TO_SD = 1.48
NOTABLE_SD = 0.02


def _gains(predicted: np.ndarray, data: np.ndarray) -> np.ndarray:
    """From the spectra (channels, frequencies). Each is set against its neighbours: a trend could be the image's."""
    energy = (abs(predicted) ** 2).sum(axis=1) + 1e-300
    measured = (predicted.conj() * data).real.sum(axis=1) / energy
    residual_power = (abs(data - measured[:, None] * predicted) ** 2).mean(axis=1)
    noise_variance = FREQUENCIES_PER_SAMPLE * residual_power / (2 * energy)
    gains = measured / median_of_neighbours(measured).clip(0.5, 2)

    # Most gains are shrunk toward 1, by how much of their scatter is only noise.
    true_variance = max((MAD_TO_SD * np.median(abs(abs(gains) - 1))) ** 2 - np.median(noise_variance), 0)
    shrunk = 1 + (gains - 1) * true_variance / (true_variance + noise_variance + TINY)
    stands_out = abs(gains - 1) > SIGNIFICANCE * np.sqrt(noise_variance)
    return np.where(stands_out, gains * (abs(gains) > DEAD_GAIN), shrunk)


def _notes(gains: np.ndarray, was_usable: np.ndarray) -> list[str]:
    notes = []
    if (dead := was_usable & (gains == 0)).any():
        notes.append(f"{counted(dead)} hear no sound, and were left out.")
    if (gains < 0).any():
        notes.append(f"{counted(gains < 0)} are inverted.")
    if (sd := np.std(abs(gains[gains != 0]))) > NOTABLE_SD:
        notes.append(f"The channels' gains differ by {sd:.0%}, which was corrected.")
    return notes


def fit_gains(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """Also leaves the last coarse image."""
    assert found.coarse_grid is not None
    scanner, band = found.scanner, listening.band(found.scanner, found.coarse_grid)
    start = None if found.rough_image is None else found.rough_image[None] / band.unit
    curvature = None
    # Among very many detectors, no one's gain has any say in the image.
    for _round in range(1 if listening.has_very_many_detectors else 2):
        fit, steps = ImageFit(band, scanner), STEPS_FROM_NOTHING if start is None else STEPS_FROM_IMAGE
        start, _, curvature = solution = fit.solve(steps, start, curvature=curvature)
        gains, live = scanner.gains.copy(), scanner.gains != 0
        predicted, data = (to_host(spectra[0]).astype(complex)[live] for spectra in (solution.predicted, fit.data))
        factors = _gains(predicted, data)
        gains[live] *= factors
        scanner = scanner.having(Gains(gains))
        if abs(factors - 1).max() <= MILD:
            break
    image = to_host(solution.images[0]).reshape(found.coarse_grid.shape)
    return replace(found, scanner=scanner, coarse_image=image).noting(*_notes(scanner.gains, found.scanner.gains != 0))
