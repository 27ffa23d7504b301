"""What should not move the answer, and what is not blood."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend
from qpat_gpu.blood.spectra import absorption_of, haemoglobin_spectra
from qpat_gpu.inputs.hot_pixels import without_hot_pixels
from qpat_gpu.phantoms.bodies.mice import ORGANS
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.lost_fading.recognition import lost_fading_of
from qpat_gpu.tissue.unknown_light.later_frames import _model_under
from qpat_gpu.tissue.unknown_light.model import ScanModel
from tests.support import plain_subject, recording, scan, warned


def ratios(first, second, simulation):
    return np.divide(*(target_medians(result.absorption, simulation.truth["targets"]) for result in (first, second)))


@pytest.mark.parametrize("seed", [1, 3, 6])
def test_a_start_is_only_a_start(seed):
    simulation = scan("mouse", 50, seed=seed)
    usual = qpat.reconstruct(simulation.measurement)
    for start in (simulation.truth["absorption"], 0.5):
        started = qpat.reconstruct(simulation.measurement, initial_absorption=start)
        assert ratios(started, usual, simulation) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("kind", "where"), [("mouse", (2, 0, 25, 15)), ("rods", (0, 25, 15))])
def test_one_hot_pixel_changes_nothing(kind, where):
    simulation = scan(kind, 50)
    given, pressure = simulation.measurement, simulation.measurement.pressure.copy()
    pressure[where] = 300 * pressure.max()
    result = qpat.reconstruct(replace(given, pressure=pressure))
    assert ratios(result, qpat.reconstruct(given), simulation) == pytest.approx(1, abs=0.03)
    assert "1 hot pixel(s) were left out." in result.notes


@cache
def formed(kind):
    return qpat.form_image(recording(kind).signals)


def figures(measurement, labels):
    """Each region's log absorption, the log reach of its interval, and its saturation."""
    rows = qpat.reconstruct(measurement).table(labels)[::5]
    found, high, saturation = (
        [row[key] for row in rows] for key in ("absorption", "absorption_high", "oxygen_saturation")
    )
    return np.array([np.log(found), np.log(np.divide(high, found)), saturation])


def assert_hardly_moved(before, after):
    assert np.all(np.median(abs(after - before), axis=1) < [0.12, 0.15, 0.02]), after - before


@pytest.mark.parametrize("kind", ["mouse", "forearm"])
def test_noise_a_blur_an_offset_and_padding_hardly_move_another_programs_image(kind):
    image, targets = formed(kind), recording(kind).truth["targets"]
    pressure, peak, border = image.pressure, image.pressure.max(), [(0, 0), (0, 0), (3, 9), (7, 12)]

    def handed_over(pressure, labels=targets):
        return figures(replace(image, pressure=pressure, mask="auto", image_losses=None, image_method=None), labels)

    before = handed_over(pressure)
    assert_hardly_moved(
        before, handed_over(pressure + np.random.default_rng(0).normal(0, 0.002 * peak, pressure.shape))
    )
    assert_hardly_moved(before, handed_over(ndimage.gaussian_filter(pressure, (0, 0, 0.4, 0.4))))
    assert_hardly_moved(before, handed_over(pressure + 0.001 * peak))
    assert_hardly_moved(before, handed_over(np.pad(pressure, border), np.pad(targets, border[2:])))


def test_the_band_that_is_heard_has_no_step():
    image, targets = formed("forearm"), recording("forearm").truth["targets"]
    losses = [image.image_losses._replace(lost_length=length) for length in (0.147, 0.153)]
    assert losses[0].hears_bulk != losses[1].hears_bulk
    assert_hardly_moved(*(figures(replace(image, image_losses=one), targets) for one in losses))


def test_what_is_heard_beside_the_slice_follows_a_later_frame():
    first, tint = replace(formed("mouse"), pulse_energy=1.0), np.array([1.2, 1.1, 1.1, 1.0, 0.9])
    second = replace(first, pressure=first.pressure * tint.reshape(5, 1, 1, 1))
    earlier, later = (prepare(frame, qpat.Settings(), get_backend("cpu")) for frame in (first, second))
    before = ScanModel.of(earlier)
    besides = [model.artefacts["the slice's thickness"].mean for model in (before, _model_under(before, later))]
    assert besides[1].sum(axis=1) / besides[0].sum(axis=1) == pytest.approx(tint, rel=0.01)


def test_an_image_that_may_have_lost_its_fading_is_read_both_ways():
    given = replace(scan("mouse", 60).measurement, specimen="mouse", pulse_energy=1.0)
    slow = ndimage.gaussian_filter(given.pressure, (0, 0, 4, 4))
    images = [replace(given, pressure=given.pressure - share * slow) for share in np.linspace(0, 1, 201)]
    probabilities = np.array([lost_fading_of(image).probability for image in images])
    assert (probabilities[0], probabilities[-1]) == (0, 1) and abs(np.diff(probabilities)).max() < 0.3

    doubtful = abs(probabilities - 0.5).argmin()
    weighed, kept, lost = (qpat.reconstruct(images[doubtful], fading=word) for word in (None, "kept", "lost"))
    p, inside = probabilities[doubtful], given.mask
    assert weighed.absorption == pytest.approx(kept.absorption ** (1 - p) * lost.absorption**p)
    difference = np.log(lost.absorption[:, inside] / kept.absorption[:, inside])
    assert np.all(weighed.absorption_uncertainty[:, inside] ** 2 >= np.minimum(p * (1 - p) * difference**2, 4) - 1e-9)
    mixed = (1 - p) * kept.oxygen_saturation + p * lost.oxygen_saturation
    assert np.median(abs(weighed.oxygen_saturation - mixed)[inside]) < 0.03
    assert warned(weighed, "--fading lost") and not warned(kept, "--fading lost")


def test_a_wide_tube_that_shades_itself_keeps_its_saturation():
    nm = np.array([700.0, 730, 760, 800, 850])
    x, y = 0.03 * (np.indices((81, 81)) - 40)
    gel, tube, (oxy, deoxy) = np.hypot(x, y) < 1.1, np.hypot(x - 0.5, y) < 0.15, haemoglobin_spectra(nm)
    images = []
    for blood, water, scattering in zip(0.2 * oxy + 0.8 * deoxy, absorption_of("water", nm), 8000 / nm):
        mu = np.where(tube, blood, water)
        images.append(mu * qpat.solve_fluence(mu, 1 / (3 * (mu + scattering)), "all", 0.03, mask=gel, boundary="robin"))
    noisy = images + np.random.default_rng(0).normal(0, 1e-3 * np.max(images), np.shape(images))
    keys = {"wavelengths": nm, "pulse_energy": 1.0, "specimen": "phantom", "calibrated": False}
    row = qpat.reconstruct(qpat.Measurement(noisy, 0.03, mask=gel, **keys)).table(tube)[0]
    assert row["raw_oxygen_saturation"] > 0.5 and row["oxygen_saturation"] == pytest.approx(0.2, abs=0.06)


def test_a_bright_point_at_every_wavelength_is_no_hot_pixel():
    pressure = np.ones((3, 1, 40, 40))
    pressure[:, 0, 20, 20] = 400, 900, 200
    given = qpat.Measurement(pressure, 0.02, wavelengths=[700, 800, 850])
    assert without_hot_pixels(given) is given


@pytest.mark.parametrize(
    ("phantom", "settings", "unused"),
    [
        ("sharp", {"sparsity_weight": 1}, "sparsity_weight"),
        ("sharp", {"method": "sqh", "shape": "nodes", "max_iterations": 1}, "shape"),
        ("sharp", {"method": "sqh", "sparsity_weight": 1, "max_iterations": 1}, None),
        ("mouse", {"initial_diffusion": 0.03, "tolerance": 0.1}, "initial_diffusion, tolerance"),
        ("mouse", {"regularisation": 2}, None),
    ],
)
def test_a_setting_that_is_not_used_is_named(phantom, settings, unused):
    result = qpat.reconstruct(scan(phantom, 30).measurement, **settings)
    assert warned(result, f"does not use {unused}.") if unused else not warned(result, "does not use")


@pytest.mark.parametrize("added", [{"icg": 6.0}, {"melanin": 0.008}])
def test_what_is_not_blood_is_marked_and_has_no_saturation(added):
    mouse = plain_subject("mouse", 0)
    stained = mouse._replace(body=mouse.body.changed(lambda tissue: tissue._replace(**added), ["gut"]))
    simulation = qpat.simulate(stained, 60)
    given = replace(simulation.measurement, labels=simulation.truth["targets"], label_names=ORGANS, pulse_energy=1.0)
    result = qpat.reconstruct(given)
    rows = result.table()[::5]
    assert [row["is_blood"] for row in rows] == [name != "gut" for name in ORGANS]
    assert (rows[3]["oxygen_saturation_low"], rows[3]["oxygen_saturation_high"]) == (0, 1)
    assert warned(result, "'gut' is not that of blood") and "gut (not blood)" in str(result.table())
    assert all(row["is_blood"] for row in qpat.reconstruct(given, chromophores=list(added)).table())


@pytest.mark.parametrize(
    ("order", "energies", "words"),
    [(1, 1.0, None), (-1, 1.0, "wavelengths in the reverse order"), (1, [0.8, 1.2, 1.0, 0.85, 1.1], "already divided")],
)
def test_wavelengths_or_energies_that_fit_better_another_way_are_named(order, energies, words):
    given = scan("tubes", 50).measurement
    result = qpat.reconstruct(replace(given, pressure=given.pressure[::order], pulse_energy=energies))
    assert warned(result, words) if words else not warned(result, "more like blood")


@pytest.mark.parametrize(("odd", "share"), [(0, 0.5), (1, 0.7), (3, 1.4)])
def test_one_pulse_that_differs_from_its_log_is_named(odd, share):
    given = scan("tubes", 50).measurement
    pressure = given.pressure.copy()
    pressure[odd] *= share
    result = qpat.reconstruct(replace(given, pressure=pressure, pulse_energy=1.0))
    assert warned(result, f"the pulse at {given.wavelengths[odd]:g} nm had")


def test_water_beyond_900_nm_is_matchers():
    assert absorption_of("water", np.array([930, 940, 970])) == pytest.approx([0.132, 0.203, 0.506], rel=0.01)


def test_blood_beyond_its_measured_table_has_a_wide_interval():
    given = scan("layered", 24).measurement
    two = replace(given, pressure=given.pressure[[2, 4]], wavelengths=[755, 1064])
    sds = [
        np.median(qpat.reconstruct(one).oxygen_saturation_uncertainty)
        for one in (two, replace(two, wavelengths=[755, 1000]))
    ]
    assert sds[0] > 0.05 > sds[1]


def test_a_high_bands_clipped_noise_is_not_taken_for_vessels():
    x, depth = 0.0125 * np.indices((240, 160)) - np.reshape([0, 0.2], (2, 1, 1))
    speckle = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal((5, 240, 160)), (0, 3, 3))
    image = 0.01 * np.exp(speckle / speckle.std()) + 30 * (abs(depth - 0.02) < 0.02)
    for across, down in ((0.8, 0.3), (1.5, 0.5), (2.2, 0.8)):
        image += 10 * np.exp(-3 * down) * (np.hypot(x - across, depth - down) < 0.09)
    image *= np.exp(
        ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((240, 160)), 4) * 14 * (image < 0.3)
    )
    keys = {"wavelengths": [700, 730, 760, 800, 850], "pulse_energy": 1, "specimen": "limb", "image_method": "model"}
    losses = qpat.ImageLosses(lost_length=0.03, all_round=False)
    result = qpat.reconstruct(qpat.Measurement(image[:, None], 0.0125, mask=depth > 0, image_losses=losses, **keys))
    assert result.choices["vessels"] < 12
