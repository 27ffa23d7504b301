"""Each channel's gain, from how loudly it hears a coarse image."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.imaging.fit import Band, ImageFit
from qpat_gpu.imaging.recording import counted
from qpat_gpu.scanner.effects import Gains
from qpat_gpu.scanner.product import Scanner

STEPS = 15
DEAD, NEIGHBOURS = 0.3, 15


def fit_gains(band: Band, scanner: Scanner) -> tuple[Scanner, Array, list[str]]:
    """Each channel against its neighbours: a slow trend could be the image's. Also gives the last image, and notes."""
    first, notes = scanner.gains, []
    for _ in range(2):
        fit = ImageFit(band, scanner)
        solution = fit.solve(STEPS)
        predicted, data = (to_host(spectra[0]).astype(complex) for spectra in (solution.predicted, fit.data))
        live, energy = scanner.gains != 0, (abs(predicted) ** 2).sum(axis=1) + 1e-300
        gains = (predicted.conj() * data).real.sum(axis=1) / energy
        # A residual's frequencies are not independent: about one in four counts.
        doubt = 2 * (abs(data - gains[:, None] * predicted) ** 2).mean(axis=1)[live] / energy[live]
        around = np.lib.stride_tricks.sliding_window_view(np.pad(gains[live], NEIGHBOURS // 2, "reflect"), NEIGHBOURS)
        ratio = gains[live] / np.median(around, axis=1).clip(0.5, 2)
        sure = abs(ratio - 1) > 4 * np.sqrt(doubt)
        spread = max((1.48 * np.median(abs(abs(ratio) - 1))) ** 2 - np.median(doubt), 0)
        gains[live] = np.where(sure, ratio * (abs(ratio) > DEAD), 1 + (ratio - 1) * spread / (spread + doubt + 1e-30))
        scanner = scanner.having(Gains(scanner.gains * gains))
    found = scanner.gains * first
    for channels, what in (
        ((found == 0) & (first != 0), "hear no sound, and were left out"),
        (found < 0, "are inverted"),
    ):
        if channels.any():
            notes.append(f"{counted(channels)} {what}.")
    if (spread := np.std(abs(found[found != 0]))) > 0.02:
        notes.append(f"The channels' gains differ by {spread:.0%}, which was corrected.")
    return scanner, solution.images[0], notes
