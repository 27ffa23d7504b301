"""What a scanner makes of an initial pressure: its signals, and the flaws of both signals and images."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.phantoms.sound import Body, Probe, listen
from qpat_gpu.scanner.presets import positions_in_words

DETECTORS, SAMPLING_RATE, NOISE = 256, 40e6, 0.01  # the noise is a share of the signals' root mean square
HEAVY_WATER = 1397.0  # m/s
LINE_CENTRE, LINE_BANDWIDTH = 5e6, 0.8


def _broadband(frequencies: np.ndarray) -> np.ndarray:
    return np.exp(-(((frequencies - 4e6) / 4.8e6) ** 2))


def _ringing(frequencies: np.ndarray) -> np.ndarray:
    """A Butterworth band-pass, a little off its data sheet."""
    ratio = frequencies / (0.96 * LINE_CENTRE) + 1e-9
    detuned = 1j * (ratio - 1 / ratio) / (0.76 * LINE_BANDWIDTH)
    return 1 / (1 + np.sqrt(2) * detuned + detuned**2)


def _probe(kind: str | None, axes: list[np.ndarray]) -> Probe:
    """A ring, an arc or a line of real elements.
    By default, points on a ring round a slice or a sphere round a volume."""
    if kind == "line":
        detectors = positions_in_words("line,pitch=0.028", 128, 0.01) + [0, axes[1][0] - 0.4]
        return Probe(detectors, 22e6, _ringing, np.tile([0.0, 1.0], (128, 1)), 0.025, 0.6, 2.0, 1.3)
    if kind:
        detectors = positions_in_words(f"arc,radius=4,angle={270 if kind == 'ring' else 135}", DETECTORS, 0.01)
        sizes = (0.06, 1.4, 3.8) if kind == "ring" else (0.03, 1.2, 4.0)
        return Probe(detectors, SAMPLING_RATE, _broadband, -detectors / 4, *sizes, 4.0)
    radius = 1.5 * float(np.linalg.norm([axis[-1] for axis in axes]))
    if len(axes) == 2:
        return Probe(positions_in_words(f"ring,radius={radius}", DETECTORS, 0.01), SAMPLING_RATE, _broadband)
    heights = np.linspace(-1, 1, 4 * DETECTORS + 2)[1:-1]
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(len(heights)))
    return Probe(radius * np.stack([around.real, around.imag, heights], axis=1), SAMPLING_RATE, _broadband)


def record(
    layers: np.ndarray,
    deviations: tuple[float, ...],
    axes: list[np.ndarray],
    tissue: np.ndarray | None,
    kind: str | None,
    rng: np.random.Generator,
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The keys of `Signals` in cm, and the true speeds. The first four arguments are those of a `Body`."""
    probe, outside = _probe(kind, axes), HEAVY_WATER if kind == "arc" else rng.uniform(1480, 1520)
    inside = rng.uniform(1530, 1570) if kind else outside
    signals = listen(Body(layers, deviations, axes, tissue if kind else None, inside, outside), probe)
    signals = signals + NOISE * signals.std() * rng.standard_normal(signals.shape)
    table = np.linspace(0, SAMPLING_RATE / 2, 101)
    keys = {"signals": signals.astype(np.float32), "detectors": probe.detectors, "sampling_rate": probe.sampling_rate}
    if kind == "line":
        keys |= {"centre_frequency": LINE_CENTRE, "bandwidth": LINE_BANDWIDTH}
    else:
        keys |= {"detector_response": np.stack([table, _broadband(table)])}
    if kind:
        keys |= {"element_width": probe.width, "element_height": probe.height, "elevation_focus": probe.focus}
    keys |= {"coupling_speed": outside} if kind == "arc" else {}
    return keys, {"speed_of_sound": np.array(inside), "coupling_speed": np.array(outside)}


def worn(signals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With unequal and dead channels, drift, and the trigger's spike."""
    count, time = signals.shape[-2], np.linspace(-1, 1, signals.shape[-1])
    gains = 1 + 0.08 * rng.standard_normal((count,))
    gains[rng.choice(count, count // 50, replace=False)] = 0
    signals = gains[:, None] * signals / signals.std() + rng.normal(0, 2, (count, 3)) @ np.stack(
        [1 + 0 * time, time, time**2]
    )
    signals[..., 8:16] += 30
    return signals.astype(np.float32)


def hazy(images: np.ndarray, ndim: int, rng: np.random.Generator) -> np.ndarray:
    """As another program might leave them: blurred, short of their slowest part, under haze and correlated noise."""
    from scipy import ndimage

    def blurred(values: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(values, width, axes=range(-ndim, 0))

    side, level = max(images.shape[-ndim:]), np.median(images[images > 0.01 * images.max()])
    haze, noise = (
        blurred(rng.standard_normal(images.shape[-ndim:]), side / 6),
        blurred(rng.standard_normal(images.shape), 1),
    )
    added = 0.03 * (1 + haze / haze.std()) + 0.01 * noise / noise.std()
    return blurred(images, rng.uniform(0.8, 1.3)) - 0.1 * blurred(images, side / 6) + level * added
