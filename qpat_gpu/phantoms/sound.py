"""The signals of a simulated body. Nothing here is shared with the operator that inverts them.

The body runs on across the slice. Sound travels along straight rays, at one speed in the tissue and another outside,
to elements that have a width, a height and a focus. Lengths are in cm.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

OVERSAMPLING = 2
RAY_STRIDE, RAY_STEPS = 8, 48  # every so many nodes, a ray is followed in this many steps
ATTENUATION = 0.5 / 8.686  # nepers per cm and MHz


class Probe(NamedTuple):
    """Without a width and a height, its elements are points that hear a thin slice or a volume."""

    detectors: np.ndarray
    sampling_rate: float
    response: Callable[[np.ndarray], np.ndarray]
    facing: np.ndarray | None = None
    width: float = 0.0
    height: float = 0.0
    focus: float = np.inf
    distance: float = 0.0  # of the body


class Body(NamedTuple):
    """`layers` is (images, profiles, *grid): the pressure is their sum, each times a Gaussian across the slice."""

    layers: np.ndarray
    deviations: tuple[float, ...]
    axes: list[np.ndarray]
    tissue: np.ndarray | None
    speed: float  # m/s
    coupling_speed: float


def _tissue_crossed(body: Body, detectors: np.ndarray) -> Iterator[np.ndarray]:
    """For each detector, the length of tissue between it and each node."""
    assert body.tissue is not None
    some = [np.linspace(axis[0], axis[-1], len(axis) // RAY_STRIDE + 2) for axis in body.axes]
    spread = [np.maximum(1 - abs(axis[:, None] - few) / (few[1] - few[0]), 0) for axis, few in zip(body.axes, some)]
    points = np.stack(np.meshgrid(*some, indexing="ij"))[..., None]
    low, step = (np.reshape(v, (2, 1, 1, 1)) for v in zip(*((axis[0], axis[1] - axis[0]) for axis in body.axes)))
    reach = np.hypot(*map(np.ptp, body.axes)) * ((np.arange(RAY_STEPS + 1)) / RAY_STEPS) ** 2
    for detector in detectors:
        rays = detector.reshape(2, 1, 1, 1) - points
        places = (points + rays / np.hypot(*rays) * (reach[1:] + reach[:-1]) / 2 - low) / step + 0.5
        inside = body.tissue.reshape(-1)[np.ravel_multi_index(tuple(places.astype(int)), body.tissue.shape, "clip")]
        yield spread[0] @ (inside @ np.diff(reach)) @ spread[1].T


def _across_the_slice(probe: Probe, deviation: float, speed: float, frequencies: np.ndarray) -> np.ndarray:
    """The spectrum of a Gaussian line across the slice, over that of a point: by summing exact paths to the face."""
    z, face = deviation * np.linspace(-4, 4, 801)[:, None], probe.height * np.linspace(0.005, 0.495, 50)
    paths = np.hypot(probe.distance - face**2 / (2 * probe.focus), z - face)
    weights = np.exp(-((z / deviation) ** 2) / 2) * probe.distance / paths
    counts, edges = np.histogram((paths - probe.distance) / speed, 2000, weights=weights * deviation / paths.size)
    return np.exp(-2j * np.pi * np.outer(frequencies, (edges[1:] + edges[:-1]) / 2)) @ counts


def listen(body: Body, probe: Probe) -> np.ndarray:
    """(images, detectors, samples), from the laser's pulse until the farthest sound has passed."""
    from scipy import fft, sparse

    images, profiles, *grid = body.layers.shape
    values = body.layers.reshape(images * profiles, -1)
    nodes = np.flatnonzero(abs(values).max(axis=0) > 1e-6 * values.max())
    values, index = np.ascontiguousarray(values[:, nodes].T, np.float32), np.unravel_index(nodes, grid)
    points = np.stack([axis[at] for axis, at in zip(body.axes, index)]).astype(np.float32)
    speed, rate = 100 * body.coupling_speed, OVERSAMPLING * probe.sampling_rate
    farthest = np.linalg.norm(abs(probe.detectors) + abs(points).max(axis=1), axis=1).max()
    samples = 64 * int(1.05 * farthest / speed * probe.sampling_rate / 64 + 3)
    frequencies = fft.rfftfreq(samples, 1 / probe.sampling_rate)
    # Alternate nodes are heard by two points on the face, which have the variance of the whole width.
    aside = (probe.width / np.sqrt(12) * (-1.0) ** sum(index)).astype(np.float32)
    crossings = _tissue_crossed(body, probe.detectors) if body.tissue is not None else None
    spectra, columns = (
        np.empty((len(probe.detectors), len(frequencies), len(values.T)), complex),
        np.arange(len(nodes) + 1),
    )
    for k, detector in enumerate(probe.detectors.astype(np.float32)):
        rays = points - detector[:, None]
        path = np.sqrt((rays * rays).sum(axis=0))
        weight, depth = 1 / path, 0.0
        if probe.facing is not None:
            x, y = probe.facing[k].tolist()
            path, weight = path + aside * (rays[0] * y - rays[1] * x) * weight, (rays[0] * x + rays[1] * y) * weight**2
            weight *= np.sqrt(path / probe.distance)
        if crossings is not None:
            crossed = next(crossings).reshape(-1)[nodes]
            path, depth = (
                path + crossed * (body.coupling_speed / body.speed - 1),
                np.average(crossed, None, abs(values[:, 0])),
            )
        early, late = np.divmod(path * (rate / speed), 1)
        shares = np.stack([weight * (1 - late), weight * late], axis=1).reshape(-1).astype(np.float32)
        bins = (early.astype(np.int32)[:, None] + np.arange(2, dtype=np.int32)).reshape(-1)
        arrivals = sparse.csc_matrix((shares, bins, 2 * columns), (OVERSAMPLING * samples, len(nodes))) @ values
        lost = np.exp(-ATTENUATION * depth * frequencies / 1e6)
        spectra[k] = fft.rfft(arrivals, axis=0)[: len(frequencies)] * lost[:, None]
    across = [_across_the_slice(probe, s, speed, frequencies) if s else 1 + 0 * frequencies for s in body.deviations]
    heard = np.einsum("dfip,pf->idf", spectra.reshape(*spectra.shape[:2], images, profiles), across)
    # What the grid cannot carry would be heard as its own lattice.
    carried = np.sin(np.pi / 2 * np.clip(4 - 8 * frequencies * max(a[1] - a[0] for a in body.axes) / speed, 0, 1))
    return fft.irfft(heard * 1j * frequencies * probe.response(frequencies) * carried, samples)
