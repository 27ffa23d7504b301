"""Units, signs, axes and sides, where a slip leaves an answer that still looks right."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.blood.spectra import absorption_of, haemoglobin_spectra
from qpat_gpu.blood.water import energy_at_tissue, water_optical_depth
from qpat_gpu.result.blood_maps import BloodMaps, _from_neighbours, _from_solver
from qpat_gpu.result.regions import saturation_interval
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.estimate import Neighbours, SaturationRange
from qpat_gpu.tissue.unknown_light.artefacts import SKIN_ECHO
from qpat_gpu.tissue.unknown_light.artefacts.slow_part import heard_width_ratio
from qpat_gpu.tissue.unknown_light.artefacts.streaks import brightest_far_below
from qpat_gpu.tissue.unknown_light.model import ScanModel
from tests.support import scan

NM = np.array([700.0, 730, 760, 800, 850])
SKIN = (NM / 700) ** -3.5
SDS = 1.6449  # in half of a 90% interval


@pytest.mark.parametrize(("unit", "path"), [("cm", 3), ("mm", 30), ("m", 0.03), ("mm", "3cm"), ("cm", "30 mm")])
def test_three_centimetres_of_water_absorb_the_same_in_any_unit(unit, path):
    keys = {"length_unit": unit, "wavelengths": NM, "water_path": path, "pulse_energy": [1, 2, 3, 4, 5]}
    image = qpat.Measurement(np.ones((5, 1, 4, 4)), "0.2mm", **keys)
    optical_depth = 3 * absorption_of("water", NM)
    assert optical_depth[3] == pytest.approx(0.06, rel=0.15)
    assert water_optical_depth(image) == pytest.approx(optical_depth)
    assert energy_at_tissue(image) / energy_at_tissue(image)[0] == pytest.approx(
        np.arange(1, 6) * np.exp(optical_depth[0] - optical_depth)
    )


@pytest.mark.parametrize("path", [6, "6cm", "60 mm"])
def test_a_spectrums_water_is_divided_out_in_any_unit(path):
    oxy, deoxy = haemoglobin_spectra(NM, 0.0)
    seen = (0.6 * oxy + 0.4 * deoxy) * np.exp(-6 * absorption_of("water", NM))
    assert qpat.fit_spectra([seen], NM, water_path=path)[0]["raw_oxygen_saturation"] == pytest.approx(0.6)


def limb(echo=0.0, turn=lambda field: field, slice_sd=0.0):
    """Skin at y = 0.2 cm over fading tissue. The skin absorbs 1 per area, and `echo` per cm of that comes back."""
    depth = np.broadcast_to(0.02 * (np.arange(130) - 9.5), (90, 130))
    oxy, deoxy = haemoglobin_spectra(NM)
    tissue = np.multiply.outer(0.01 * (0.65 * oxy + 0.35 * deoxy), np.exp(-2 * depth))
    images = (depth > 0) * (tissue + np.multiply.outer(SKIN, np.where(depth < 0.02, 1 / 0.02, echo)))
    keys = {"mask": turn(depth > 0), "wavelengths": NM, "specimen": "limb", "pulse_energy": 1.0, "calibrated": False}
    losses = qpat.ImageLosses(slice_sd, all_round=False)
    image = qpat.Measurement(turn(images)[:, None], 0.02, image_losses=losses, **keys)
    return ScanModel.of(prepare(image, qpat.Settings(), get_backend("cpu")))


def test_the_echo_that_is_taken_away_is_the_one_that_was_added():
    found = []
    for reflectivity in (0.0, 0.3):
        with priors.changed(offset_under_probe=0.0):
            model = limb(reflectivity)
        scan, cells = model.scan, model.scan.cells
        layers = (abs(cells.depth - 1) < 0.5) & (cells.in_image > 0.9)
        found.append(scan.unit * np.median((scan.values - model.signal)[:, layers], axis=1))
        assert model.background.mean == pytest.approx(model.artefacts[SKIN_ECHO].mean)
    assert found[1] == pytest.approx(0.3 * SKIN, rel=0.25) and np.all(abs(found[0]) < 0.01)


def test_what_is_heard_beside_the_slice_is_the_sum_over_a_beam_that_widens():
    model = limb(slice_sd=0.7)
    beliefs, depth, z = model.beliefs, model.scan.cells.depth.clip(0), np.linspace(-6, 6, 2001)[:, None]
    attenuation = np.sqrt(3 * np.exp(beliefs.log_bulk.mean + beliefs.log_scattering.mean).mean())

    def heard(variance):
        return np.exp(-(z**2) / (2 * variance) - z**2 / (2 * 0.7**2)).sum(axis=0)

    ratio = heard(beliefs.slice.beam_sd**2 + depth / attenuation) / heard(beliefs.slice.beam_sd**2)
    assert heard_width_ratio(model.scan, beliefs) == pytest.approx(ratio) and ratio.max() > 1.5


@pytest.mark.parametrize("upside_down", [False, True])
@pytest.mark.parametrize("sideways", [False, True])
def test_clutter_comes_from_what_is_bright_far_below(upside_down, sideways):
    def turn(field):
        field = np.flip(field, -1) if upside_down else field
        return np.ascontiguousarray(np.swapaxes(field, -1, -2) if sideways else field)

    cells = limb(turn=turn).scan.cells
    fading = np.exp(-cells.depth)[None]
    inside = (cells.depth > 0.2) & (cells.depth < 1.2) & (cells.in_image > 0.9)
    assert brightest_far_below(cells, fading)[0, inside] == pytest.approx(
        np.exp(-cells.depth[inside] - priors.light_gone), rel=0.06
    )


def test_a_one_sided_error_widens_its_own_side():
    assert saturation_interval(0.5, 0.03, 0.04, None) == pytest.approx((0.5 - 0.05 * SDS, 0.5 + 0.03 * SDS), abs=1e-5)
    assert saturation_interval(0.5, 0.03, None, 0.04) == pytest.approx((0.5 - 0.03 * SDS, 0.5 + 0.05 * SDS), abs=1e-5)


@pytest.mark.parametrize(("true", "theirs"), [(0.3, 0.8), (0.9, 0.5)])
def test_the_interval_reaches_away_from_the_neighbours_to_the_truth(true, theirs):
    share, sd = np.array([0.2]), np.array([0.07])
    measured = (1 - share) * true + share * theirs
    below, above = SDS * np.ravel(_from_neighbours(measured, sd, theirs, Neighbours(share, None)))
    reach = (measured.item() - true, 0) if true < theirs else (0, true - measured.item())
    assert (below, above) == pytest.approx(reach, abs=1e-4)


def test_a_lopsided_interval_keeps_its_sides_in_the_maps_and_the_table():
    result = qpat.reconstruct(scan("mouse", 30).measurement, max_iterations=45)
    low, median, high = (np.full(result.mask.shape, value) for value in (0.4, 0.7, 0.75))
    blood = BloodMaps({"total_haemoglobin": median}, {}, {}, {})
    result = replace(result, **_from_solver(blood, SaturationRange(median=median, low=low, high=high)).saturation)
    row = result.table(result.mask)[0]
    assert np.allclose(result.interval("oxygen_saturation"), (low, high))
    assert (row["oxygen_saturation_low"], row["oxygen_saturation_high"]) == pytest.approx((0.4, 0.75))


def test_a_dim_core_has_its_wider_side_away_from_the_tissue_round_it():
    """The whole way through, from the images to the table."""
    radius = np.hypot(*(np.indices((71, 71)) - 35)) * 0.03
    oxy, deoxy = haemoglobin_spectra(NM)[..., None, None]
    absorption = np.where(radius < 0.2, 0.02 * (0.3 * oxy + 0.7 * deoxy), 0.1 * (0.85 * oxy + 0.15 * deoxy))
    optics = {"mask": radius < 1, "boundary": "robin"}
    images = [mu * qpat.solve_fluence(mu, 1 / (3 * (mu + 9)), "all", 0.03, **optics) for mu in absorption]
    keys = {"wavelengths": NM, "specimen": "mouse", "calibrated": False, "image_losses": qpat.ImageLosses(slice_sd=0.3)}
    with priors.changed(neighbour_odds=0.0):  # these images are not mixed
        result = qpat.reconstruct(qpat.Measurement(np.array(images), 0.03, mask=radius < 1, **keys))
    sides = result.oxygen_saturation_downward_uncertainty, result.oxygen_saturation_upward_uncertainty
    downward, upward = (np.median(side[radius < 0.15]) for side in sides)
    assert result.table(radius < 0.15)[0]["oxygen_saturation_low"] == 0 and downward > 2 * upward
