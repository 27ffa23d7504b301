"""A recording's faults that show without an image: the trigger's spike, and dead, noisy or clipped channels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.signals import FEWEST_SAMPLES, Signals
from qpat_gpu.scanner.arrays import facing_axis
from qpat_gpu.scanner.grid import Grid
from qpat_gpu.scanner.operator import Window

TRIGGER_SECONDS = 2e-6  # within which the laser's electrical pick-up lies
AT_ONCE = 0.4e-6  # after the pulse, and after the spike's own last swing
STRETCHES = 16  # of the record
CHANCE = 6.0  # standard deviations
QUIET_QUANTILE = 0.15  # of the stretches
NEIGHBOURS = 15  # channels
SPIKE_TAIL = 4  # samples
RESTING_SHARE = 0.2  # of its samples at one value, from which that is a baseline and no rail
FADE_SHARE = 0.03  # of the record, at each end, before its spectrum is taken
SPIKE = 10.0  # times the usual level
ODD_CHANNEL = 8.0  # a level this many times above or below the usual one is no sound
MOST_CLIPPED = 0.25  # of the channels can be left out for it
WINDOW_MARGIN = 1e-3  # metres of travel, for the response's ringing

Range = tuple[float, float]


def median_of_neighbours(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values, NEIGHBOURS // 2, "reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, NEIGHBOURS), axis=1)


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
    clipped: bool = False  # in too many channels to leave them out

    def window(self, grid: Grid, speeds: Range, delays: Range, highest_frequency: float) -> Window:
        """The samples in which `grid` is heard at any speed and delay in these ranges, as far as the record has
        them."""
        from scipy.fft import next_fast_len

        rate, total = self.signals.sampling_rate, self.samples.shape[-1]
        nearest, farthest = grid.distances(self.detectors)
        margin = WINDOW_MARGIN + 2 * grid.spacing.max()
        first = np.maximum(((nearest - margin) / max(speeds) - max(delays)) * rate, self.first_sample)
        last = np.minimum(((farthest + margin) / min(speeds) - min(delays)) * rate, total)
        if np.median(last - first) < FEWEST_SAMPLES / 2:
            unit, metres = self.signals.length_unit, self.signals.metres
            raise InputError(
                f"No signal reaches the grid: it lies {nearest.min() / metres:.3g} to {farthest.max() / metres:.3g} "
                f"{unit} from the detectors, and the record covers {delays[0] * speeds[0] / metres:.3g} to "
                f"{(delays[1] + total / rate) * speeds[1] / metres:.3g} {unit}. Check the detectors' radius, --origin, "
                "--spacing, --length-unit and --sampling-rate."
            )
        length = min(next_fast_len(int((last - first).max()) + 1, real=True), total - self.first_sample)
        starts = ((first + last - length) / 2).astype(int).clip(self.first_sample, total - length)
        return Window(starts, length, rate, highest_frequency)

    def is_heard_as(self, other: Recording) -> bool:
        """Whether the other's channels and windows of time serve for these signals too."""
        is_after_spike = self.first_sample <= other.first_sample + SPIKE_TAIL / 2
        is_alike = self.samples.shape == other.samples.shape and np.array_equal(self.usable, other.usable)
        return is_alike and is_after_spike

    @cached_property
    def total(self) -> np.ndarray:
        """The sum of the images' signals, which share their set-up: (1, detectors, samples)."""
        return self.samples.sum(axis=0, keepdims=True)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and the signals' root mean square at each."""
        from scipy import fft, ndimage

        traces = self.total[0, self.usable, self.first_sample :][:: 1 + len(self.usable) // 128]
        count = traces.shape[1]
        taper = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) / (FADE_SHARE * count), 1)
        power = (abs(fft.rfft(traces * taper.astype(np.float32))).astype(float) ** 2).mean(axis=0)
        return fft.rfftfreq(count, 1 / self.signals.sampling_rate), ndimage.gaussian_filter1d(power, count / 200) ** 0.5

    @cached_property
    def noise(self) -> np.ndarray:
        """Each image's deviation per sample, from the quietest stretches of the record."""
        traces = self.samples[:, self.usable, self.first_sample :][:, :: 1 + len(self.usable) // 64]
        length = traces.shape[-1] // STRETCHES
        stretches = traces[..., : STRETCHES * length].reshape(*traces.shape[:2], STRETCHES, length)
        # Differences of white noise are sqrt(2) times as large, and those of sound or drift are small.
        by_stretch = np.median(np.diff(stretches).std(axis=-1), axis=1) / np.sqrt(2)
        return np.quantile(by_stretch, QUIET_QUANTILE, axis=-1)

    def loudness(self, image: int) -> float:
        """That image's sound as a root mean square, and 0 if it has only noise.

        Sound comes and goes, and neighbouring channels hear the same. Noise is steady, and each channel's own.
        """
        from scipy import ndimage

        traces = self.samples[image, self.usable, self.first_sample :]
        stretch = max(traces.shape[-1] // STRETCHES, 2)
        traces = traces - ndimage.uniform_filter1d(traces, stretch)
        power_in_time = np.einsum("ds,ds->s", traces, traces, dtype=float) / len(traces)
        power_in_time = ndimage.uniform_filter1d(power_in_time, stretch)
        mean_power, quiet_power = power_in_time.mean(), np.quantile(power_in_time, QUIET_QUANTILE)
        shared_power = abs(np.einsum("ds,ds->", traces[1:], traces[:-1], dtype=float)) / traces.size

        by_chance = CHANCE / np.sqrt(traces.size / STRETCHES)
        comes_and_goes = power_in_time.max() > (1 + 2 * by_chance) * quiet_power
        neighbours_agree = shared_power > by_chance * mean_power
        if not (comes_and_goes or neighbours_agree):
            return 0.0
        return float(np.sqrt(max(mean_power - quiet_power, shared_power)))


def _first_clean_sample(changes: np.ndarray, signals: Signals) -> tuple[int, bool]:
    """The first sample after the pulse and its spike, and whether there is a spike.

    `changes` (detectors, samples) are the steps between samples. Sound needs time to arrive, and a spike does not.
    """
    rate, count = signals.sampling_rate, changes.shape[-1]
    pulse = max(round(-signals.start * rate), 0)
    early = int(np.clip((TRIGGER_SECONDS - signals.start) * rate, 0, pulse + (count - pulse) // 4))
    usual = np.median(changes[:, early :: 1 + count // 64])
    if not early or not usual:
        return pulse, False

    spiking = np.flatnonzero(np.median(changes[:, :early], axis=0) > SPIKE * usual)
    if len(spiking) and facing_axis(signals.detectors) is not None:
        # Skin can lie this close to a flat probe, and reaches all its channels at once too. But it comes after a pause.
        after_pause = np.diff(spiking, prepend=-signals.start * rate) > AT_ONCE * rate
        spiking = spiking[: after_pause.argmax()] if after_pause.any() else spiking
    return (max(int(spiking[-1]) + SPIKE_TAIL, pulse), True) if len(spiking) else (pulse, False)


def _clipped(raw: np.ndarray) -> np.ndarray:
    """Channels that rest on the recording's highest or lowest value, which many samples share."""
    clipped = np.zeros(raw.shape[1], bool)
    for extremes in (raw.max(axis=2), raw.min(axis=2)):
        for rail in {extremes.max(), extremes.min()} & {raw.max(), raw.min()}:
            rows, channels = np.nonzero(extremes == rail)
            at_rail = raw[rows, channels] == rail
            # A noiseless simulation rests on its baseline, which is no rail.
            resting = (at_rail[:, 1:] & at_rail[:, :-1]).any(axis=1) & (at_rail.mean(axis=1) < RESTING_SHARE)
            clipped[channels[resting]] = True
    return clipped


@lru_cache(maxsize=1)
def clean(signals: Signals) -> Recording:
    raw = signals.signals.reshape(-1, *signals.signals.shape[2:])
    if signals.channel_order is not None:
        raw = raw[:, np.argsort(signals.channel_order)]
    samples, notes, warnings = raw.astype(np.float32), [], []
    finite = np.isfinite(samples.sum(axis=(0, 2)))
    samples[:, ~finite] = 0
    first, spike = _first_clean_sample(np.abs(np.diff(samples[0])), signals)
    if spike:
        notes.append(f"The first {first} samples hold the trigger's spike, and were left out.")
    samples -= samples[..., first:].mean(axis=2, keepdims=True)
    level = np.sqrt(np.einsum("ids,ids->d", samples[..., first:], samples[..., first:]))
    # Neighbours set the usual level, since the ends of a line hear far less than its middle.
    usual = median_of_neighbours(level)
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
    return Recording(
        signals,
        samples,
        signals.detectors * signals.metres,
        first,
        ~odd,
        tuple(notes),
        tuple(warnings),
        bool(clipped.mean() > MOST_CLIPPED),
    )
