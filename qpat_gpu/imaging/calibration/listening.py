"""A recording, and the quick looks at it that the calibration takes. They use the sum of all its images' signals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpat_gpu.backend import Array, Backend
from qpat_gpu.imaging.band import DRIFT_DEGREE, Band
from qpat_gpu.imaging.calibration.focus import Focus
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.scanner.arrays import enough_for, scattered_order, surrounds
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.product import Scanner

# Nodes along the longest side, by the number of axes.
COARSE_NODES, FINE_NODES, PROBE_NODES = {2: 64, 3: 28}, {2: 128, 3: 48}, {2: 220, 3: 80}
PLANES, PLANES_SHARE = 5, 0.6  # of a volume, in which a one-sided focus is judged; the share of its width they span
FEW_DETECTORS = 384  # of very many
FADE_SHARE = 0.1  # of the record, over which it fades in and out
COARSE_BLUR = 0.8  # nodes; more than for the image, so that the misfit does not ripple as edges pass between nodes


def grid_over(box: Box, nodes: dict[int, int]) -> Grid:
    low, high = box
    return Grid.covering(low, high, (high - low).max() / nodes[len(low)])


@dataclass(frozen=True)
class Listening:
    recording: Recording
    backend: Backend

    @property
    def signals(self) -> Signals:
        return self.recording.signals

    @cached_property
    def all_round(self) -> bool:
        return surrounds(self.recording.detectors)

    @property
    def ndim(self) -> int:
        return int(self.recording.detectors.shape[1])

    @property
    def has_very_many_detectors(self) -> bool:
        return self.all_round and len(self.recording.detectors) >= 2 * FEW_DETECTORS

    def detectors_for(self, grid: Grid) -> Array | None:
        """As many as a look on this grid needs. None if that is all of them."""
        detectors = self.recording.detectors
        if self.has_very_many_detectors:
            return self.backend.xp.asarray(np.sort(scattered_order(len(detectors))[:FEW_DETECTORS]))
        enough = enough_for(detectors, self.recording.usable, grid.shape)
        return None if enough is None else self.backend.xp.asarray(enough)

    @cached_property
    def spectra_without_drift(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and (channels, frequencies) of the whole traces, which are padded twofold."""
        from scipy import fft

        recording = self.recording
        traces, count = recording.total[0], recording.total.shape[-1]
        # A drift that is cut off sharply would be the same click in every channel.
        to_end = np.minimum(np.arange(count) - recording.first_sample, np.arange(count)[::-1])
        fade = np.sin(np.pi / 2 * (to_end / (FADE_SHARE * count)).clip(0, 1)) ** 2
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, count), DRIFT_DEGREE)
        drifts = np.linalg.qr(polynomials * (fade > 0)[:, None])[0]
        traces = (traces - traces @ drifts @ drifts.T) * fade

        frequencies = fft.rfftfreq(2 * count, 1 / recording.signals.sampling_rate)
        return frequencies, fft.rfft((traces * recording.usable[:, None]).astype(np.float32), 2 * count)

    def band(self, scanner: Scanner, grid: Grid, speed_slack: float = 0.0) -> Band:
        """For a coarse model-based image."""
        return Band(self.recording, self.recording.total, grid, scanner, self.backend, COARSE_BLUR, speed_slack)

    def focus(self, scanner: Scanner, grid: Grid, speed_slack: float = 0.0, delay_slack: float = 0.0) -> Focus:
        band = Band(self.recording, self.recording.total, grid, scanner, self.backend, 0.0, speed_slack, delay_slack)
        return Focus(band, self.all_round)

    def envelope(self, scanner: Scanner, grid: Grid) -> np.ndarray:
        return abs(self.focus(scanner, grid).image(scanner))

    def probe_grid(self, box: Box) -> Grid:
        """Fine enough to judge a focus from one side. Of a volume, a few planes that hold the direction of view."""
        grid = grid_over(box, PROBE_NODES)
        if self.ndim == 2:
            return grid
        middle = (box[0] + box[1]) / 2
        is_across = np.arange(3) == abs(middle - self.recording.detectors.mean(axis=0)).argmin()
        extents = np.where(is_across, PLANES_SHARE, 1) * (box[1] - box[0])
        spacing = np.where(is_across, extents / (PLANES - 1), grid.spacing)
        return Grid.covering(middle - extents / 2, middle + extents / 2, spacing)
