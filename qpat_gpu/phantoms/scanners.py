"""Simulated scanners, in cm. What each states of itself is as far off as a data sheet or a user would be."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.phantoms import lamps
from qpat_gpu.phantoms.bodies.limbs import SKIN_AT
from qpat_gpu.phantoms.sound import Probe
from qpat_gpu.scanner.presets import positions_in_words

DETECTORS, SAMPLING_RATE = 256, 40e6
HEAVY_WATER = 1397.0  # m/s
ARC_CENTRE_DEPTH = 0.65  # below the skin


class Instrument(NamedTuple):
    probe: Probe
    lamp: lamps.Lamp
    coupling_speed: float  # m/s
    noise: float  # as a share of the signals' peak
    stated: dict[str, Any]  # keys of `Signals`
    water_path: float = 0.0  # that the light crosses after its energy is measured
    tint: np.ndarray | float = 1.0  # the light at each wavelength, over what is logged
    channel_gains: np.ndarray | None = None  # if they stay from scan to scan


def broadband(frequencies: np.ndarray) -> np.ndarray:
    return np.exp(-(((frequencies - 4e6) / 4.8e6) ** 2))


def _amplified(frequencies: np.ndarray) -> np.ndarray:
    """An amplifier passes nothing below 30 kHz."""
    return broadband(frequencies) * frequencies / np.hypot(frequencies, 3e4)


def _tabulated(probe: Probe, rng: np.random.Generator) -> dict[str, Any]:
    frequencies = np.r_[0, np.geomspace(2e3, probe.sampling_rate / 2, 200)]
    tilt = (np.maximum(frequencies, 1e5) / 1e6) ** rng.normal(0, 0.03)
    return {"detector_response": np.stack([frequencies, probe.response(frequencies) * tilt])}


def _arc(degrees: float, width: float, height: float, focus: float) -> Probe:
    detectors = positions_in_words(f"arc,radius=4,angle={degrees}", DETECTORS, 0.01)
    return Probe(detectors, SAMPLING_RATE, _amplified, -detectors / 4, width, height, focus)


def points_all_round(radius: float, ndim: int) -> np.ndarray:
    """On a ring, or spread evenly over a sphere."""
    if ndim == 2:
        return positions_in_words(f"ring,radius={radius}", DETECTORS, 0.01)
    heights = np.linspace(-1, 1, 4 * DETECTORS + 2)[1:-1]
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(len(heights)))
    return radius * np.stack([around.real, around.imag, heights], axis=1)


def ring(rng: np.random.Generator) -> Instrument:
    """Tall, focused elements on 270° of a ring in water, much as in an MSOT inVision."""
    probe = _arc(270, width=0.06, height=1.4, focus=3.8)
    return Instrument(probe, lamps.uneven_ring(rng), rng.uniform(1495, 1525), 2e-3, _tabulated(probe, rng))


def handheld(rng: np.random.Generator) -> Instrument:
    """An arc in heavy water, much as in an MSOT Acuity."""
    probe = _arc(130, width=0.03, height=1.2, focus=4.0)
    probe = probe._replace(detectors=probe.detectors + [0, SKIN_AT + ARC_CENTRE_DEPTH])
    stated = _tabulated(probe, rng) | {"coupling_speed": HEAVY_WATER}
    return Instrument(probe, lamps.oblique_slit(rng), rng.normal(HEAVY_WATER, 2), 2e-3, stated)


def linear(rng: np.random.Generator) -> Instrument:
    """An ultrasound probe on a pad of gel. It rings, and hears only round its centre frequency."""
    nominal, bandwidth = round(rng.uniform(5, 7), 1) * 1e6, round(rng.uniform(0.6, 0.8), 2)
    centre, width = nominal * rng.uniform(0.93, 1.07), bandwidth * rng.uniform(0.9, 1.1)

    def butterworth(frequencies: np.ndarray) -> np.ndarray:
        ratio = frequencies / centre + 1e-9
        detuned = 1j * (ratio - 1 / ratio) / width
        return 1 / (1 + np.sqrt(2) * detuned + detuned**2)

    detectors = positions_in_words("line,pitch=0.028", 128, 0.01) + [0, SKIN_AT - 0.65]
    height, focus = rng.uniform((0.5, 1.8), (0.75, 2.5)).round(2).tolist()
    probe = Probe(detectors, 4.4 * nominal, butterworth, np.tile([0.0, 1.0], (128, 1)), 0.025, height, focus)
    stated = {"centre_frequency": nominal, "bandwidth": bandwidth}
    return Instrument(probe, lamps.two_bars(rng), rng.uniform(1490, 1530), 1e-3, stated)


def sphere(rng: np.random.Generator) -> Instrument:
    """Points all round a volume, which hear up to about 3 MHz."""

    def response(frequencies: np.ndarray) -> np.ndarray:
        return _amplified(frequencies) * np.exp(-((frequencies / 2.2e6) ** 2))

    probe = Probe(points_all_round(4.0, 3), 12.5e6, response)
    stated = _tabulated(probe, rng) | {"attenuation": 0.0}
    return Instrument(probe, lamps.uneven_ring(rng, (1.1, 1.4)), rng.uniform(1505, 1535), 3e-3, stated)


def through_water(scanner: Instrument, rng: np.random.Generator) -> Instrument:
    return scanner._replace(water_path=rng.uniform(1.5, 3.5))
