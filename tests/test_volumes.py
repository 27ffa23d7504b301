"""Volumes from signals, and steps on subsets of the detectors."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.imaging import two_grids
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.tissue.unknown_light.cells import Cells
from qpat_gpu.tissue.unknown_light.vessel_search import find_vessels
from tests.support import recording


def test_a_trunk_from_signals():
    simulation = qpat.simulate("trunk", 30, seed=1, signals=True)
    truth = simulation.truth
    result = qpat.reconstruct(replace(simulation.signals, labels=truth["targets"]))
    absorption, saturation = region_errors(vars(result), truth)
    lit = truth["mask"] & (abs(np.linspace(-0.9, 0.9, result.mask.shape[2])) < 0.45)
    assert absorption < 30 and saturation < 2.5 and result.mask[lit].mean() > 0.95
    assert not (result.mask & ~ndimage.binary_dilation(truth["mask"], iterations=3)).any()
    assert not any("cut it off" in warning for warning in result.warnings) and "volume_mm3" in result.table()[0]


def test_a_tube_is_a_vessel_along_any_axis_and_a_ball_is_none():
    x, y, z = 0.03 * (np.indices((50, 50, 50)) - 24.5)
    tube, ball = np.hypot(y - 0.3, z) < 0.09, np.sqrt(x**2 + (y + 0.3) ** 2 + z**2) < 0.09
    image = 0.1 + tube + ball
    spots = find_vessels(Cells(np.ones(image.shape, bool), np.full(3, 0.03), image), image, 1e-3)
    found = np.any([spot.inside for spot in spots], axis=0)
    assert (found & tube).sum() > 0.9 * found.sum() > 0


def test_subsets_keep_the_slow_fading():
    simulation = recording("rods")
    by_subsets = qpat.form_image(simulation.signals).pressure[0]
    with patch.object(two_grids, "FEWEST_SUBSETS", 10**6):
        by_all = qpat.form_image(simulation.signals).pressure[0]
    radius = np.hypot(*(np.indices(by_all.shape) - len(by_all) / 2))
    rings = (radius // 12 + 1).astype(int) * ndimage.binary_erosion(simulation.truth["mask"], iterations=2)
    assert not np.array_equal(by_subsets, by_all)
    for regions in (rings, simulation.truth["targets"]):
        assert abs(target_medians(by_subsets, regions) / target_medians(by_all, regions) - 1).max() < 0.08
