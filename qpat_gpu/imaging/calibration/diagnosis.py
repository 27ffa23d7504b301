"""Name a set-up that is wrong: another radius, delay, channel order or direction explains the signals far better."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.imaging.calibration.listening import COARSE_NODES, Listening, grid_over
from qpat_gpu.imaging.calibration.speeds import SEARCHED, TISSUE_SPEED_SD, rough_speed, usual_speed, with_best_delay
from qpat_gpu.imaging.calibration.state import ScannerFindings
from qpat_gpu.imaging.field import Box
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.scanner.arrays import fitted_sphere
from qpat_gpu.scanner.product import Scanner

FAR_BETTER = 1.08  # in sharpness
OPPOSITES_AGREE = 1.45  # in sharpness; shuffled rings have about 1.2, but a few swapped channels can pass
ALIKE = 0.5  # the correlation that true neighbours exceed
NEAR, DISTANT = 1.5, 3.5  # pitches
MOST_STRAYS = 0.025  # the share of the channels that may lack their neighbours
MIRROR_SLACK = 3  # channels
MOST_COMPARED = 512
OPPOSITE_GAP, OPPOSITE_WAVELENGTH = 0.05, 0.02  # of the radius: how exactly opposite; the shortest that is compared
EXACT_RADIUS = 0.01  # the share by which a radius may be off unremarked, under a stated speed


def _white_spectra(listening: Listening, highest: float) -> np.ndarray:
    """(channels, frequencies): whitened, from where drift ends up to `highest`. The traces are padded twofold."""
    frequencies, spectra = listening.spectra_without_drift
    frequencies = frequencies[frequencies < highest]
    weights = np.sin(np.pi * frequencies / highest) ** 3 / (
        np.interp(frequencies, *listening.recording.spectrum) + TINY
    )
    return spectra[:, : len(frequencies)] * weights


def delay_from_opposite_detectors(listening: Listening, scanner: Scanner) -> float:
    """Opposite detectors hear each place at times that add up to diameter / speed − 2 × delay.

    The convolution of their traces peaks at that sum.
    """
    from scipy import fft, spatial

    centre, radius = fitted_sphere(scanner.detectors)
    gaps, opposite = spatial.KDTree(scanner.detectors).query(2 * centre - scanner.detectors)
    spectra = _white_spectra(listening, scanner.speed / (OPPOSITE_WAVELENGTH * radius))
    products = (spectra * spectra[opposite])[gaps < OPPOSITE_GAP * radius].sum(axis=0)
    convolution = abs(fft.ifft(products, 2 * listening.recording.samples.shape[-1]))
    return float(radius / scanner.speed - convolution.argmax() / listening.signals.sampling_rate / 2)


def _mirror_pairs(correlation: np.ndarray, numbers: np.ndarray, count: int) -> np.ndarray:
    """Round a symmetric sample, each channel is like its mirror image: the two numbers always have the same sum."""
    sums = (numbers[:, None] + numbers) % count
    of_best = np.bincount(sums[np.arange(len(numbers)), correlation.argmax(axis=1)], minlength=count)
    from_commonest = abs((sums - of_best.argmax() + count // 2) % count - count // 2)
    return (from_commonest <= MIRROR_SLACK) & (of_best.max() > len(numbers) / 3)


class _Likeness(NamedTuple):
    """For each channel, in one band. The first two are correlations."""

    best_neighbour: np.ndarray
    best_distant: np.ndarray
    has_strayed: np.ndarray


def _wrong_order(listening: Listening, scanner: Scanner, box: Box) -> str | None:
    """Neighbours hear nearly the same. A channel has strayed if it is unlike its neighbour, but like a distant one."""
    used = np.flatnonzero(listening.recording.usable)[:MOST_COMPARED]
    distances = np.linalg.norm(scanner.detectors[used, None] - scanner.detectors[used], axis=2)
    np.fill_diagonal(distances, np.inf)
    # Channels may share a place, as repeated acquisitions do.
    pitch = np.median(np.where(distances > 0, distances, np.inf).min(axis=1))

    def likeness(wavelength: float) -> _Likeness:
        spectra = _white_spectra(listening, min(scanner.speed / wavelength, listening.signals.sampling_rate / 2))[used]
        spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + 1e-300
        correlation = abs(spectra @ spectra.conj().T) * np.isfinite(distances)
        # A dead channel is like no other, and says nothing of its neighbours.
        is_neighbour = (distances < NEAR * pitch) & (correlation.max(axis=0) > ALIKE)
        distant = correlation * (distances > DISTANT * pitch)
        best_distant = (distant * ~_mirror_pairs(distant, used, len(scanner.detectors))).max(axis=1)
        worst_neighbour = np.where(is_neighbour, correlation, 1).min(axis=1)
        has_strayed = (best_distant > ALIKE) & (worst_neighbour < best_distant / 2)
        return _Likeness((correlation * is_neighbour).max(axis=1), best_distant, has_strayed)

    best_neighbour, best_distant, has_strayed = likeness(4 * pitch)
    if has_strayed.mean() > MOST_STRAYS:
        # A drift or an interference can make channels alike in one band, but not in both.
        has_strayed &= likeness(pitch).has_strayed

    # If two halves of the array are interleaved, even the best neighbour is less alike than a distant channel.
    prefers_distant = (1 - best_neighbour > 2 * (1 - best_distant) + 1e-3) & (best_distant > ALIKE)
    if prefers_distant.mean() <= 0.5 and has_strayed.mean() <= MOST_STRAYS:
        return None
    # A sample with several symmetries makes yet more channels alike. But then opposite ones agree.
    if listening.all_round and _coarse_sharpness(listening, scanner, box) > OPPOSITES_AGREE:
        return None
    return (
        "The channels' order looks wrong: some are unlike their neighbours, and like distant ones. The image is "
        "then garbled. Give --channel-order."
    )


def _heard_by(listening: Listening, scanner: Scanner) -> Listening:
    """The same signals, at this scanner's positions."""
    return Listening(replace(listening.recording, detectors=scanner.detectors), listening.backend)


def _coarse_sharpness(listening: Listening, scanner: Scanner, box: Box) -> float:
    return _heard_by(listening, scanner).focus(scanner, grid_over(box, COARSE_NODES)).sharpness(scanner)


def _wrong_radius(listening: Listening, scanner: Scanner, box: Box) -> str | None:
    signals, (centre, radius) = listening.signals, fitted_sphere(scanner.detectors)
    usual = replace(scanner, speed=signals.speed_of_sound or usual_speed(signals))
    delay = delay_from_opposite_detectors(listening, usual)
    heard_radius = radius - (delay - scanner.delay) * usual.speed
    tolerance = EXACT_RADIUS if signals.speed_of_sound else SEARCHED / usual.speed / 2
    if abs(heard_radius / radius - 1) < tolerance or heard_radius < radius / 10:
        return None

    resized = replace(usual, detectors=centre + (scanner.detectors - centre) * heard_radius / radius)
    field = centre - heard_radius / 2, centre + heard_radius / 2
    resized = rough_speed(_heard_by(listening, resized), resized, field)
    is_sharper = _coarse_sharpness(listening, resized, field) > FAR_BETTER * _coarse_sharpness(listening, scanner, box)
    if not is_sharper or _wrong_order(listening, resized, field):
        return None
    unit = signals.length_unit
    return (
        f"The signals fit a radius of {heard_radius / signals.metres:.2g} {unit} far better than the stated "
        f"{radius / signals.metres:.3g} {unit}, so the image is wrong. Check the radius. If it is right, the "
        f"record has a delay of about {1e6 * delay:.3g} µs: give --delay, or --delay auto."
    )


def _wrong_direction(listening: Listening, scanner: Scanner, box: Box) -> str | None:
    """A symmetric array that is read backwards gives a mirror image, which nothing in the signals can show."""
    gaps = np.linalg.norm(np.diff(scanner.detectors, axis=0), axis=1)
    if np.allclose(gaps, gaps[::-1], rtol=0.05):
        return None
    backwards = replace(scanner, detectors=scanner.detectors[::-1])
    if _coarse_sharpness(listening, backwards, box) <= FAR_BETTER**2 * _coarse_sharpness(listening, scanner, box):
        return None
    return "The signals fit far better with the channels in the other direction. Reverse the detectors' positions."


def _wrong_delay(listening: Listening, scanner: Scanner, box: Box) -> str | None:
    speed_held = listening.signals.speed_of_sound is not None
    # Under a speed that is held, opposite detectors tell the delay at no cost, and mostly bear it out.
    path_error = abs(delay_from_opposite_detectors(listening, scanner) - scanner.delay) * scanner.speed
    if speed_held and path_error < (box[1] - box[0]).max() / COARSE_NODES[2] / 2:
        return None
    best, gain = with_best_delay(listening, scanner, box, speed_held, only_if_far=True)
    # A few round vessels have a false focus along that valley, at speeds that no sample has.
    usual = usual_speed(listening.signals)
    if gain <= FAR_BETTER or abs(best.speed - usual) > max(abs(scanner.speed - usual), TISSUE_SPEED_SD):
        return None
    return (
        f"The signals fit far better with a delay of {1e6 * best.delay:.2f} µs and sound at {best.speed:.0f} m/s, so "
        "the image is out of place. Give --delay auto, or check the ring's radius."
    )


def check_set_up(found: ScannerFindings, listening: Listening) -> ScannerFindings:
    """Warns of the first cause that is found, since each spoils the checks after it."""
    if listening.ndim == 3:  # a bowl's channels have no order
        return found
    checks = [_wrong_order, _wrong_direction]
    if listening.all_round and listening.signals.delay != "auto":
        # Under a wrong radius, neighbours are compared in the wrong band.
        checks = [_wrong_radius, *checks, _wrong_delay]
    for check in checks:
        if warning := check(listening, found.scanner, found.field):
            return replace(found, set_up_is_wrong=True).warning(warning)
    return found
