"""An electrical response that was measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from qpat_gpu.scanner.effects.base import Effect
from qpat_gpu.scanner.grid import Grid


@dataclass(frozen=True, eq=False)
class TabulatedResponse(Effect):
    frequencies: np.ndarray
    values: np.ndarray  # complex if the phase is known

    @classmethod
    def of_pulse(cls, pulse: np.ndarray, sampling_rate: float) -> Self:
        """From an impulse response that is centred on its middle sample."""
        # Padded, the spectrum is smooth enough to interpolate.
        count = 8 * len(pulse)
        values = np.fft.rfft(np.roll(np.pad(pulse, (0, count - len(pulse))), -(len(pulse) // 2)))
        return cls(np.fft.rfftfreq(count, 1 / sampling_rate), values)

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        return np.interp(frequencies, self.frequencies, self.values) / abs(self.values).max()

    @classmethod
    def example(cls, detectors: np.ndarray, grid: Grid) -> Self:
        return cls.of_pulse(np.array([0.2, -1, 2, 0.5, 0]), 2e7)
