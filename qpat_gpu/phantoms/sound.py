"""The signals of a simulated body. Nothing here is shared with the operator that inverts them. Lengths are in cm.

Sound travels along straight rays, at each tissue's own speed, and is attenuated; nothing is refracted. For each
element, the pressure is first summed over circles of equal travel time in the imaged plane. What lies beside the plane
is heard later than that, by a delay that depends on its range and on the element's height and focus.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import get_backend

BINS_PER_SECOND = 80e6  # at least; arrivals are summed more finely than they are sampled
ATTENUATION = 0.5 / 8.686  # nepers per cm and MHz
RAYS, RAY_STEP, RAY_NODES = 192, 0.02, 0.05  # the fan of rays from each element, and how far apart it is read
SPEED_BLUR = 0.03  # a wave does not feel what is smaller than itself
RANGE_STEP = 0.15  # between the ranges at which the element's response is worked out
EARLY_BINS = 64  # a focus beyond the source, and attenuation, spread a pulse backward too
ACROSS_STEP = 0.004


class Probe(NamedTuple):
    """Without a facing, its elements are points that hear a thin slice or a volume."""

    detectors: np.ndarray
    sampling_rate: float
    response: Callable[[np.ndarray], np.ndarray]
    facing: np.ndarray | None = None
    width: float = 0.0
    height: float = 0.0
    focus: float = np.inf


class Emission(NamedTuple):
    """The pressure at (x, y, ±z) is Σ `layers`[image, p, x, y] × `profiles`[p, z / `ACROSS_STEP`]."""

    layers: np.ndarray
    axes: Sequence[np.ndarray]
    profiles: np.ndarray | None = None  # point detectors need none, and take one layer


def interpolation_matrix(axis: np.ndarray, few: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from an evenly spaced `few` to `axis`."""
    return np.maximum(1 - abs(axis[:, None] - few) / (few[1] - few[0]), 0).astype(np.float32)


class _Rays:
    """What sound meets on its way through a slice whose `speeds` are zero outside the body."""

    def __init__(self, axes: Sequence[np.ndarray], speeds: np.ndarray, coupling: float, brightness: np.ndarray) -> None:
        from scipy import ndimage

        self._low, self._step = np.array([[axis[0], axis[1] - axis[0]] for axis in axes]).T[..., None, None]
        slower = np.where(speeds > 0, coupling / np.maximum(speeds, 1) - 1, 0)
        self._maps = np.stack([slower, speeds > 0, brightness]).astype(np.float32)
        self._maps = ndimage.gaussian_filter(self._maps, (0, *(SPEED_BLUR / self._step.ravel())), mode="nearest")
        few = [np.linspace(axis[0], axis[-1], int(np.ptp(axis) / RAY_NODES) + 2) for axis in axes]
        self._spread = list(map(interpolation_matrix, axes, few))
        self._nodes = few[0][:, None] + 1j * few[1]

    def from_element(self, place: np.ndarray, facing: np.ndarray, ranges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much longer each node's way seems than it is, and the tissue that is crossed from each of `ranges`."""
        from scipy import ndimage

        seen = (self._nodes - complex(*place)) / complex(*facing)
        angles = np.linspace(np.angle(seen).min(), np.angle(seen).max(), RAYS)
        steps = np.arange(abs(seen).min() - RAY_STEP, abs(seen).max() + RAY_STEP, RAY_STEP)
        fan = complex(*place) + complex(*facing) * np.outer(np.exp(1j * angles), steps)
        index = ((np.stack([fan.real, fan.imag]) - self._low) / self._step + 0.5).astype(np.int32)
        nodes = np.ravel_multi_index(tuple(index), self._maps.shape[1:], "clip")
        slower, tissue, brightness = self._maps.reshape(3, -1).take(nodes, axis=1)
        detours, crossed = (RAY_STEP * (values.cumsum(axis=1) - values / 2) for values in (slower, tissue))
        at = (np.angle(seen) - angles[0]) / (angles[1] - angles[0]), (abs(seen) - steps[0]) / RAY_STEP
        detours = ndimage.map_coordinates(detours, at, order=1, mode="nearest")
        depths = np.average(crossed, 0, brightness + 1e-9 * brightness.max())
        return self._spread[0] @ detours @ self._spread[1].T, np.interp(ranges, steps, depths)


def _two_bins(times: np.ndarray, weights: np.ndarray, bins: int, per_column: int = 1) -> Any:
    """The sparse matrix that shares each weight between the two bins round its time."""
    from scipy import sparse

    early = times.astype(np.int32)
    rows, shares = np.empty((len(times), 2), np.int32), np.empty((len(times), 2), np.float32)
    rows[:, 0], rows[:, 1] = early, early + 1
    shares[:, 1] = weights * (times - early.astype(times.dtype))
    shares[:, 0] = weights - shares[:, 1]
    starts = np.arange(0, rows.size + 1, 2 * per_column, dtype=np.int32)
    return sparse.csc_matrix((shares.ravel(), rows.ravel(), starts), (bins, len(starts) - 1))


def _across_the_slice(probe: Probe, profiles: np.ndarray, distance: float, bin_length: float, bins: int) -> np.ndarray:
    """When each profile is heard, after a point in the plane: (bins, profiles), from exact paths to the curved face."""
    z = ACROSS_STEP * np.arange(profiles.shape[1])[:, None]
    face = probe.height * (np.arange(96) + np.arange(len(z))[:, None] * 0.618 % 1 - 48) / 96
    paths = np.hypot(distance - face**2 / (2 * probe.focus), z - face)
    weights = distance / paths * np.where(z > 0, 2, 1) * ACROSS_STEP / 96
    times = np.clip(EARLY_BINS + (paths - distance) / bin_length, 0, bins - 2)
    return _two_bins(times.ravel(), weights.ravel(), bins, 96) @ profiles.T


class _Listener:
    def __init__(self, emission: Emission, probe: Probe, coupling_speed: float, speeds: np.ndarray | None) -> None:
        images, profiles, *grid = emission.layers.shape
        self._probe, self._columns = probe, (images, profiles)
        loudness = abs(emission.layers).max(axis=(0, 1))
        self._nodes = np.flatnonzero(loudness > 1e-6 * loudness.max())
        self._values = np.ascontiguousarray(emission.layers.reshape(images * profiles, -1)[:, self._nodes].T, "f4")
        index = np.unravel_index(self._nodes, grid)
        self._points = np.stack([axis[at] for axis, at in zip(emission.axes, index)]).astype(np.float32)
        # Alternate nodes are heard by two points on the face, which have the variance of the whole width.
        self._aside = (probe.width / np.sqrt(12) * (-1.0) ** sum(index)).astype(np.float32)
        self.oversampling = int(np.ceil(BINS_PER_SECOND / probe.sampling_rate))
        self._rate = self.oversampling * probe.sampling_rate
        self._bin_length = 100 * coupling_speed / self._rate
        farthest = np.linalg.norm(abs(probe.detectors) + abs(self._points).max(axis=1), axis=1).max()
        self.samples = 64 * int(1.05 * farthest / self._bin_length / self.oversampling / 64 + 3)
        self._bins = self.oversampling * self.samples
        if emission.profiles is not None and speeds is not None:
            self._rays = _Rays(emission.axes, speeds, coupling_speed, loudness / loudness.max())
            self._prepare_ranges(emission.profiles)

    def _prepare_ranges(self, profiles: np.ndarray) -> None:
        from scipy import fft

        self._hop = round(RANGE_STEP / self._bin_length)
        self._ranges = self._hop * self._bin_length * np.arange(1, self._bins // self._hop)
        nearest = min(np.hypot(*(self._points[:, ::7] - place[:, None])).min() for place in self._probe.detectors[::8])
        latest = np.hypot(nearest, ACROSS_STEP * profiles.shape[1] + self._probe.height / 2) - nearest
        pulse = 2 * EARLY_BINS + int(latest / self._bin_length)
        self._length = fft.next_fast_len(pulse + 2 * self._hop, real=True)
        pulses = [_across_the_slice(self._probe, profiles, r, self._bin_length, pulse) for r in self._ranges]
        self._responses = fft.rfft(np.transpose(pulses, (0, 2, 1)), self._length).astype(np.complex64)
        self._megahertz = fft.rfftfreq(self._length, 1e6 / self._rate)

    def at_point(self, k: int) -> np.ndarray:
        """(images, bins)."""
        rays = self._points - self._probe.detectors[k].astype(np.float32)[:, None]
        paths = np.sqrt(np.einsum("an,an->n", rays, rays))
        return (_two_bins(paths / np.float32(self._bin_length), 1 / paths, self._bins) @ self._values).T

    def at_element(self, k: int) -> np.ndarray:
        assert self._probe.facing is not None
        place, facing = self._probe.detectors[k], self._probe.facing[k]
        (x, y), (cos, sin) = self._points - place.astype(np.float32)[:, None], facing.tolist()
        distance = np.sqrt(x * x + y * y)
        detours, depths = self._rays.from_element(place, facing, self._ranges)
        paths = distance + self._aside * (x * sin - y * cos) / distance + detours.take(self._nodes)
        weights = (x * cos + y * sin) / distance**2
        arrivals = _two_bins(paths / np.float32(self._bin_length), weights, self._bins) @ self._values
        return self._through_ranges(np.ascontiguousarray(arrivals.T).reshape(*self._columns, -1), depths)

    def _through_ranges(self, arrivals: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Each range has its own response and attenuation. Overlapping triangles blend one into the next."""
        from scipy import fft

        hop, heard = self._hop, np.zeros((len(arrivals), self._bins + self._length), np.float32)
        triangle = (1 - abs(np.arange(2 * hop) / hop - 1)).astype(np.float32)
        for number, (response, depth) in enumerate(zip(self._responses, depths)):
            piece = arrivals[..., number * hop : (number + 2) * hop]
            if piece.any():
                spectra = (fft.rfft(piece * triangle, self._length) * response).sum(axis=1)
                spectra *= np.exp(-ATTENUATION * depth * self._megahertz)
                heard[:, number * hop :][:, : self._length] += fft.irfft(spectra, self._length)
        return heard[:, EARLY_BINS : EARLY_BINS + self._bins]


def listen(emission: Emission, probe: Probe, coupling_speed: float, speeds: np.ndarray | None = None) -> np.ndarray:
    """(images, detectors, samples), from the laser's pulse until the farthest sound has passed.

    Elements need the slice's `speeds`, in m/s and zero outside the body. Points hear one speed and no attenuation.
    """
    from scipy import fft

    cpu, listener = get_backend("cpu"), _Listener(emission, probe, coupling_speed, speeds)
    frequencies = fft.rfftfreq(listener.samples, 1 / probe.sampling_rate)
    # What the grid cannot carry would be heard as its own lattice.
    highest = 100 * coupling_speed / (2 * max(axis[1] - axis[0] for axis in emission.axes))
    carried = np.sin(np.pi / 2 * np.clip(4 - 4 * frequencies / highest, 0, 1))
    response = 1j * frequencies * probe.response(frequencies) * carried

    def signals(k: int) -> np.ndarray:
        heard = listener.at_point(k) if probe.facing is None else listener.at_element(k)
        return fft.irfft(fft.rfft(heard)[:, : len(frequencies)] * response, listener.samples)

    with cpu.activated():
        return np.stack(cpu.each(signals, range(len(probe.detectors))), axis=1)
