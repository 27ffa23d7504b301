"""Name a set-up that is wrong: another radius, delay, channel order or direction explains the signals far better."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.fit import DRIFT_DEGREE
from qpat_gpu.imaging.speeds import COARSE_NODES, SEARCHED, Listening, rough_speed, with_delay
from qpat_gpu.scanner.arrays import fitted_sphere
from qpat_gpu.scanner.effects import Delay
from qpat_gpu.scanner.product import Scanner

FAR_BETTER = 1.08  # in sharpness
ALIKE, MOST_STRAYS = 0.5, 0.025  # the likeness of true neighbours; the share of channels that may lack theirs
MOST_COMPARED = 512


def _spectra(listening: Listening, highest: float) -> np.ndarray:
    """Of each channel, whitened, from where drift ends up to `highest`."""
    from scipy import fft

    recording = listening.recording
    # A drift that is cut off sharply would be the same click in every channel.
    places = np.arange(recording.total.shape[-1])
    ends = (np.minimum(places - recording.first_sample, places[::-1]) / (0.1 * len(places))).clip(0, 1)
    drifts = np.linalg.qr(
        np.polynomial.legendre.legvander(np.linspace(-1, 1, len(places)), DRIFT_DEGREE) * (ends > 0)[:, None]
    )[0]
    traces = (recording.total[0] - recording.total[0] @ drifts @ drifts.T) * np.sin(np.pi / 2 * ends) ** 2
    frequencies = fft.rfftfreq(2 * traces.shape[1], 1 / recording.signals.sampling_rate)
    weights = np.sin(np.pi * np.minimum(frequencies / highest, 1)) ** 3 / (
        np.interp(frequencies, *recording.spectrum) + 1e-30
    )
    return (fft.rfft(traces, 2 * traces.shape[1]) * weights * recording.usable[:, None])[:, frequencies < highest]


def _order(listening: Listening, scanner: Scanner) -> Iterator[str]:
    """Neighbours hear nearly the same. A channel has strayed if it is unlike its neighbour, but like a distant one."""
    used = np.flatnonzero(listening.recording.usable)[:MOST_COMPARED]
    gaps = np.linalg.norm(scanner.detectors[used, None] - scanner.detectors[used], axis=2) + np.diag(np.inf + 0 * used)
    # Channels may share a place, as repeated acquisitions do.
    pitch = np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1))
    highest, strays = listening.recording.signals.sampling_rate / 2, np.ones(len(used), bool)
    # A drift or an interference can make channels alike in one band, but not in both.
    for band in (1, 1 / 4):
        spectra = _spectra(listening, min(band * scanner.speed / pitch, highest))[used]
        spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300
        likeness = abs(spectra @ spectra.conj().T) * np.isfinite(gaps)
        # A dead channel is like no other, and says nothing of its neighbours.
        near = (gaps < 1.5 * pitch) & (likeness.max(axis=0) > ALIKE)
        elsewhere = (likeness * (gaps > 3.5 * pitch)).max(axis=1)
        strays &= (elsewhere > ALIKE) & (np.where(near, likeness, 1).min(axis=1) < elsewhere / 2)
    interleaved = np.mean((1 - (likeness * near).max(axis=1) > 2 * (1 - elsewhere) + 1e-3) & (elsewhere > ALIKE)) > 0.5
    if interleaved or strays.mean() > MOST_STRAYS:
        yield (
            "The channels' order looks wrong: some are unlike their neighbours, and like distant ones. The image is "
            "then garbled. Give --channel-order."
        )


def opposite_delay(listening: Listening, scanner: Scanner) -> float:
    """The delay at which opposite detectors hear each place at times that add up to the diameter's."""
    from scipy import fft, spatial

    (centre, radius), rate = fitted_sphere(scanner.detectors), listening.recording.signals.sampling_rate
    gaps, opposite = spatial.KDTree(scanner.detectors).query(2 * centre - scanner.detectors)
    spectra, count = _spectra(listening, scanner.speed / (0.02 * radius)), listening.recording.samples.shape[-1]
    paired = (spectra * spectra[opposite])[gaps < 0.05 * radius].sum(axis=0)
    return float(radius / scanner.speed - abs(fft.ifft(paired, 2 * count)).argmax() / rate / 2)


def _radius(listening: Listening, scanner: Scanner, box: Box) -> Iterator[str]:
    signals, (centre, radius) = listening.recording.signals, fitted_sphere(scanner.detectors)
    usual = replace(scanner, speed=signals.speed_of_sound or signals.speed_guess or 1500.0)
    delay = opposite_delay(listening, usual)
    right = radius - (delay - scanner.delay) * usual.speed
    if (
        abs(right / radius - 1) < (0.01 if signals.speed_of_sound else SEARCHED / usual.speed / 2)
        or right < radius / 10
    ):
        return
    other = replace(usual, detectors=centre + (scanner.detectors - centre) * right / radius)
    moved = Listening(replace(listening.recording, detectors=other.detectors), listening.backend)
    field = centre - right / 2, centre + right / 2
    other = rough_speed(moved, other, field)
    sharp, now = (
        one.focus(s, one.grid(b, COARSE_NODES)).sharpness(s)
        for one, s, b in ((moved, other, field), (listening, scanner, box))
    )
    if sharp > FAR_BETTER * now and not any(_order(moved, other)):
        unit = signals.length_unit
        yield (
            f"The signals fit a radius of {right / signals.metres:.2g} {unit} far better than the stated "
            f"{radius / signals.metres:.3g} {unit}, so the image is wrong. Check the radius. If it is right, the "
            f"record has a delay of about {1e6 * delay:.3g} µs: give --delay, or --delay auto."
        )


def _direction(listening: Listening, scanner: Scanner, box: Box) -> Iterator[str]:
    """A symmetric array that is read backwards gives a mirror image, which nothing in the signals can show."""
    gaps = np.linalg.norm(np.diff(scanner.detectors, axis=0), axis=1)
    if np.allclose(gaps, gaps[::-1], 0.05):
        return
    backwards, sharpness = replace(scanner, detectors=scanner.detectors[::-1]), []
    for one in (scanner, backwards):
        heard = Listening(replace(listening.recording, detectors=one.detectors), listening.backend)
        sharpness.append(heard.focus(one, heard.grid(box, COARSE_NODES)).sharpness(one))
    if sharpness[1] > FAR_BETTER**2 * sharpness[0]:
        yield "The signals fit far better with the channels in the other direction. Reverse the detectors' positions."


def _delay(listening: Listening, scanner: Scanner, box: Box) -> Iterator[str]:
    held, seconds = listening.recording.signals.speed_of_sound is not None, opposite_delay(listening, scanner)
    # Under a speed that is held, opposite detectors tell the delay at no cost, and mostly bear it out.
    if held and abs(seconds - scanner.delay) * scanner.speed < (box[1] - box[0]).max() / COARSE_NODES[2] / 2:
        return
    best, gain = with_delay(listening, scanner, box, held)
    if gain > FAR_BETTER:
        yield (
            f"The signals fit far better with a delay of {1e6 * (best.get(Delay) or Delay(0)).seconds:.2f} µs and "
            f"sound at {best.speed:.0f} m/s, so the image is out of place. Give --delay auto, or check the ring's "
            "radius."
        )


def wrong_set_up(listening: Listening, scanner: Scanner, box: Box) -> list[str]:
    """The first cause that is found, since each spoils the checks after it. A bowl's channels have no neighbours."""
    if scanner.detectors.shape[1] == 3:
        return []
    checks = [_order(listening, scanner), _direction(listening, scanner, box)]
    if listening.all_round and listening.recording.signals.delay != "auto":
        # Under a wrong radius, neighbours are compared in the wrong band.
        checks = [_radius(listening, scanner, box), *checks, _delay(listening, scanner, box)]
    return next(([message] for check in checks for message in check), [])
