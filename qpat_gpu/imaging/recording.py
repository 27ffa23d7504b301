"""A recording's faults that show without an image: the trigger's spike, and dead, noisy or clipped channels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.acoustics.operator import Window
from qpat_gpu.errors import InputError
from qpat_gpu.signals import FEWEST_SAMPLES, Signals

TRIGGER_SECONDS = 2e-6  # within which the laser's electrical pick-up lies
SPIKE = 10.0  # times the usual level
ODD_CHANNEL = 8.0  # a level this many times above or below the usual one is no sound
MOST_CLIPPED = 0.25  # of the channels can be left out for it
WINDOW_MARGIN = 1e-3  # metres of travel, for the response's ringing


def counted(channels: np.ndarray) -> str:
    numbers = np.flatnonzero(channels)
    return f"{len(numbers)} channel(s) ({', '.join(map(str, numbers[:12]))}{', ...' if len(numbers) > 12 else ''})"


@dataclass(frozen=True, eq=False)
class Recording:
    """`samples` is (images, detectors, samples), less each channel's offset. Positions are in metres."""

    signals: Signals
    samples: np.ndarray
    detectors: np.ndarray
    first_sample: int  # after the trigger's spike
    usable: np.ndarray
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        signals = self.signals
        if signals.detector_response is not None:
            return np.interp(frequencies, *signals.detector_response) / signals.detector_response[1].max()
        if signals.impulse_response is None:
            return np.ones(len(frequencies))
        # Padded, the spectrum is smooth enough to interpolate.
        pulse, count = signals.impulse_response, 8 * len(signals.impulse_response)
        spectrum = np.fft.rfft(np.roll(np.pad(pulse, (0, count - len(pulse))), -(len(pulse) // 2)))
        return np.interp(frequencies, np.fft.rfftfreq(count, 1 / signals.sampling_rate), spectrum) / abs(spectrum).max()

    def window(self, grid: Grid, speeds: tuple[float, float], highest_frequency: float) -> Window:
        """The samples in which `grid` is heard at any speed in this range, as far as the record has them."""
        from scipy.fft import next_fast_len

        rate, delay, total = self.signals.sampling_rate, self.signals.delay or 0.0, self.samples.shape[-1]
        nearest, farthest = grid.distances(self.detectors)
        margin = WINDOW_MARGIN + 2 * grid.spacing.max()
        first = np.maximum(((nearest - margin) / max(speeds) - delay) * rate, self.first_sample)
        last = np.minimum(((farthest + margin) / min(speeds) - delay) * rate, total)
        if np.median(last - first) < FEWEST_SAMPLES / 2:
            unit, metres = self.signals.length_unit, self.signals.metres
            raise InputError(
                f"No signal reaches the grid: it lies {nearest.min() / metres:.3g} to {farthest.max() / metres:.3g} "
                f"{unit} from the detectors, and the record covers {delay * speeds[0] / metres:.3g} to "
                f"{(delay + total / rate) * speeds[1] / metres:.3g} {unit}. Check --origin, --spacing, --length-unit "
                "and --sampling-rate."
            )
        length = min(next_fast_len(int((last - first).max()) + 1, real=True), total - self.first_sample)
        starts = ((first + last - length) / 2).astype(int).clip(self.first_sample, total - length)
        return Window(starts, length, rate, highest_frequency, delay)


def _first_clean_sample(changes: np.ndarray, signals: Signals) -> int:
    """A spike at the very start, in most channels at once, is electrical: sound needs time to arrive."""
    early = int(np.clip((TRIGGER_SECONDS - (signals.delay or 0)) * signals.sampling_rate, 0, changes.shape[-1] // 4))
    usual = np.median(changes[:, early :: 1 + changes.shape[-1] // 64])
    spiking: Any = np.flatnonzero(np.median(changes[:, :early], axis=0) > SPIKE * usual) if early and usual else []
    return int(spiking[-1]) + 4 if len(spiking) else 0


def _clipped(raw: np.ndarray) -> np.ndarray:
    """Channels that rest on the recording's highest or lowest value, which many samples share."""
    clipped = np.zeros(raw.shape[1], bool)
    for extremes in (raw.max(axis=2), raw.min(axis=2)):
        for rail in {extremes.max(), extremes.min()} & {raw.max(), raw.min()}:
            rows, channels = np.nonzero(extremes == rail)
            at_rail = raw[rows, channels] == rail
            # A noiseless simulation rests on its baseline, which is no rail.
            resting = (at_rail[:, 1:] & at_rail[:, :-1]).any(axis=1) & (at_rail.mean(axis=1) < 0.2)
            clipped[channels[resting]] = True
    return clipped


def clean(signals: Signals) -> Recording:
    raw = signals.signals.reshape(-1, *signals.signals.shape[2:])
    samples, notes, warnings = raw.astype(np.float32), [], []
    finite = np.isfinite(samples.sum(axis=(0, 2)))
    samples[:, ~finite] = 0
    first = _first_clean_sample(np.abs(np.diff(samples[0])), signals)
    if first:
        notes.append(f"The first {first} samples hold the trigger's spike, and were left out.")
    samples -= samples[..., first:].mean(axis=2, keepdims=True)
    level = np.sqrt(np.einsum("ids,ids->d", samples[..., first:], samples[..., first:]))
    # Neighbours set the usual level, since the ends of a line hear far less than its middle.
    usual = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(level, 7, "reflect"), 15), axis=1)
    odd = ~finite | (level <= usual / ODD_CHANNEL) | (level > usual * ODD_CHANNEL)
    if odd.all():
        raise InputError("Every channel is silent or has NaN in it. Check the variable and the frame.")
    if odd.any():
        notes.append(f"{counted(odd)} are dead, far too loud or have NaN, and were left out.")
    clipped = _clipped(raw[:, :, first:]) & ~odd
    if clipped.mean() > MOST_CLIPPED:
        warnings.append(
            f"The signals are clipped in {clipped.mean():.0%} of the channels, so the brightest parts of the image are "
            "too dim. Lower the gain or the pulse energy."
        )
    elif clipped.any():
        odd |= clipped
        notes.append(f"{counted(clipped)} are clipped, and were left out.")
    return Recording(signals, samples, signals.detectors * signals.metres, first, ~odd, tuple(notes), tuple(warnings))
