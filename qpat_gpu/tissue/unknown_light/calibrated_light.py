"""From the light on a phantom's surface to the light that a subject of another size, or in another place, gets.

Round a body, each direction from its middle keeps its share of the light. Whether a larger body gets more in all
depends on the beams' width, which one phantom cannot tell. Under a probe, each place along it keeps its light.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.calibrated_scan import gain_for
from qpat_gpu.inputs.calibration import Calibration, LightPattern
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.smooth_modes import spread_out
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.cells import Cells

SAMPLES = {2: 60, 3: 300}  # of a pattern, by the number of axes


class ExpectedLight(NamedTuple):
    """On the surface cells, in the acquisition's unit."""

    light: np.ndarray
    level_sd: float
    pattern_sd: float


def surface_areas(cells: Cells) -> np.ndarray:
    """(cells,): the area through which light enters each, over its volume. None crosses the lattice's own border."""
    geometry, areas = cells.geometry, np.zeros(cells.lattice.size)
    areas[geometry.surface] = geometry.on_surface([facets.area * (facets.depth > 0) for facets in geometry.facets])
    return areas


def _whole_area(cells: Cells) -> float:
    return float(surface_areas(cells).sum() * np.prod(cells.lattice.spacing))


def _interpolated(places: np.ndarray, samples: np.ndarray, values: np.ndarray, reach: float) -> np.ndarray:
    """At each place, the mean of the nearest samples' values."""
    squared_distance = ((places[:, None] - samples) ** 2).sum(axis=2)
    weights = np.exp(-(squared_distance - squared_distance.min(axis=1, keepdims=True)) / (2 * reach**2))
    return weights @ values / weights.sum(axis=1)


def pattern_from(scan: Acquisition, surface: np.ndarray, light: np.ndarray) -> tuple[LightPattern, float]:
    """Also gives its unit: the mean light, with each place weighted by the power that enters there."""
    cells = scan.cells
    places, power = cells.positions[surface] + scan.origin, surface_areas(cells)[surface] * light
    samples, mean_light = spread_out(places, SAMPLES[cells.lattice.ndim]), float(light @ power / power.sum())
    sampled = _interpolated(samples, places, light / mean_light, max(cells.lattice.spacing))
    return LightPattern(samples, sampled, priors.pattern_sd, _whole_area(cells), scan.under_probe), mean_light


def depth_axis(pattern: LightPattern) -> int:
    """Under a probe: the axis along which the phantom's surface spreads least."""
    return int(np.ptp(pattern.places, axis=0).argmin())


def _middle(places: np.ndarray) -> np.ndarray:
    return (places.min(axis=0) + places.max(axis=0)) / 2


def moved_pattern(pattern: LightPattern, places: np.ndarray, area: float) -> tuple[np.ndarray, float]:
    """Its light at the `places` of another surface with this `area`; and the SD that the move adds to its level."""
    samples, ndim = pattern.places, places.shape[1]
    reach = (pattern.area / len(samples)) ** (1 / (ndim - 1)) / 2
    if pattern.under_probe:
        axis = depth_axis(pattern)
        light = _interpolated(np.delete(places, axis, 1), np.delete(samples, axis, 1), pattern.light, reach)
        shift = np.average(places[:, axis], weights=light) - np.average(samples[:, axis], weights=pattern.light)
        return light, priors.light_sd_per_shift * abs(shift)

    larger, shift = area / pattern.area, _middle(places) - _middle(samples)
    scaled = (places - _middle(places)) / larger ** (1 / (ndim - 1))
    light = _interpolated(scaled, samples - _middle(samples), pattern.light, reach)
    of_size = priors.power_by_size_sd * np.log(larger)
    of_place = priors.light_sd_per_shift * np.linalg.norm(shift) / 2
    return light * larger ** (priors.power_by_size - 1), float(np.hypot(of_size, of_place))


def expected_light(measurement: Measurement, scan: Acquisition) -> ExpectedLight | None:
    """None without a calibration whose gain holds for this image."""
    calibration: Calibration | None = measurement.calibration
    gain = gain_for(measurement)
    if calibration is None or gain is None:
        return None
    assert calibration.gain_sd is not None and calibration.pattern is not None
    if calibration.pattern.under_probe != scan.under_probe:
        return None
    places = scan.cells.positions[surface_areas(scan.cells) > 0] + scan.origin
    light, of_move = moved_pattern(calibration.pattern, places, _whole_area(scan.cells))
    unlogged = 0.0 if scan.energies_stated else priors.laser_jitter_sd
    level_sd = float(np.linalg.norm([calibration.gain_sd, of_move, unlogged, priors.subject_over_phantom_sd]))
    return ExpectedLight(gain * light / scan.unit, level_sd, calibration.pattern.sd)
