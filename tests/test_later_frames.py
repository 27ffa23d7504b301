"""A later frame of a series is as right as that frame alone, and says when it does not fit."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.phantoms.gas_challenge import gas_challenge
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.tissue.unknown_light import following
from tests.support import tumour_frame

pytestmark = pytest.mark.filterwarnings("ignore::qpat_gpu.QpatWarning")


def of_region(result, name):
    return result.table()[0][name]


@pytest.mark.parametrize("body", [{"radius": 0.1}, {"radius": 0.15, "bulk_blood": 0}])
def test_whole_blood_that_loses_its_oxygen_shows_all_of_that(body):
    frames = [tumour_frame(level, blood=1, nodes=81, seed=k, **body) for k, level in enumerate((1, 0.6, 0.2))]
    results = list(qpat.reconstruct_series(frames))
    assert [of_region(result, "oxygen_saturation") for result in results] == pytest.approx([1, 0.6, 0.2], abs=0.06)
    assert all(result.converged and result.choices["quality"] == "ok" for result in results)


def test_a_tube_in_clear_gel_reads_alike_under_any_noise():
    first, *later = (
        tumour_frame(level, blood=1, radius=0.15, bulk_blood=0, nodes=81, seed=k)
        for k, level in enumerate([1] + [0.22] * 6)
    )
    found = [of_region(result, "oxygen_saturation") for result in qpat.reconstruct_series([first, *later])]
    assert np.ptp(found[1:]) < 0.025


def test_a_dye_in_all_the_blood_keeps_its_proportions_and_the_saturation():
    doses = np.array([0, 12, 6, 3])
    frames = [tumour_frame(0.9, blood=1, icg=dose, nodes=61, radius=0.12, seed=k) for k, dose in enumerate(doses)]
    results = list(qpat.reconstruct_series(frames, chromophores=["icg"]))
    icg, saturation = (np.array([of_region(one, name) for one in results]) for name in ("icg", "oxygen_saturation"))
    assert icg / icg.max() == pytest.approx(doses / 12, abs=0.06) and icg.max() == pytest.approx(12, rel=0.3)
    assert np.ptp(saturation) < 0.05


def test_the_same_frame_again_gives_the_same_maps_in_one_solve(monkeypatch):
    solves, solve = [], following.solve_point
    monkeypatch.setattr(following, "solve_point", lambda *given: solves.append(1) or solve(*given))
    first, second = qpat.reconstruct_series([tumour_frame(0.6)] * 2)
    assert qpat.percent_error(second.absorption, first.absorption, first.mask) < 0.1 and len(solves) == 1


def test_a_pulse_that_is_one_percent_off_does_not_grow_with_depth():
    frame = tumour_frame(0.6, bulk_blood=0.08)
    brighter = replace(frame, pressure=frame.pressure * np.array([1.01, 1, 1, 1, 1])[:, None, None, None])
    first, second = (of_region(result, "absorption") for result in qpat.reconstruct_series([frame, brighter]))
    assert second / first == pytest.approx(1.01, abs=0.01)


def test_a_frame_that_no_tissue_can_explain_is_not_ok():
    """Its region is three times as bright, and yet casts no more shadow."""
    frame = tumour_frame(0.6, blood=0.3, radius=0.4)
    impossible = replace(frame, pressure=frame.pressure * np.where(frame.labels > 0, 3, 1))
    assert list(qpat.reconstruct_series([frame, impossible]))[1].choices["quality"] == "poor fit"


@pytest.mark.parametrize("seed", [0, 7])
def test_a_tumours_change_does_not_spread_to_the_dark_middle(seed):
    air, oxygen, *_ = gas_challenge(1, Request(cells=50), seed)
    before, after = qpat.reconstruct_series([air.measured, oxygen.measured])
    change = after.oxygen_saturation - before.oxygen_saturation
    in_tumour = np.median(change.ravel()[air.regions["regions"][0]["nodes"]])
    assert in_tumour == pytest.approx(oxygen.saturation - air.saturation, rel=0.15)
    assert np.quantile(change[before.mask], 0.01) > -0.05
