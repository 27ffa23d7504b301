"""The default method where the light, the scanner and the tissue are not ideal."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.signal import hilbert

import qpat_gpu as qpat
from qpat_gpu.phantoms.errors import region_errors, target_medians
from qpat_gpu.phantoms.flaws import FLAWS, flawed_scan
from qpat_gpu.result.regions import raw_saturation
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.noise import correlated_noise
from tests.support import errors, first_light, plain_subject, recording, scan, warned


def held(result, truth, name="absorption"):
    low, high = result.interval(name)
    return ((low <= truth[name]) & (truth[name] <= high))[..., truth.get("mask", result.mask)].mean()


@pytest.mark.parametrize(
    ("kind", "flawed", "limits"),
    [
        ("rods", False, [14]),
        ("rods", True, [20]),
        ("mouse", False, [12, 2.5]),
        ("mouse", True, [20, 3.5]),
        ("forearm", False, [18, 2.5]),
    ],
)
def test_one_image_under_an_unknown_light(backend, kind, flawed, limits):
    simulation = qpat.simulate(plain_subject(kind, 2), flawed=flawed)
    result = qpat.reconstruct(simulation.measurement, backend=backend.name)
    assert result.converged and np.all(np.less(region_errors(vars(result), simulation.truth)[: len(limits)], limits))
    own_variance = np.median(result.absorption_uncertainty[..., result.mask]) ** 2 - priors.processed_image_sd**2
    assert held(result, simulation.truth) > 0.6 and own_variance < 0.25**2
    assert kind == "rods" or held(result, simulation.truth, "oxygen_saturation") > 0.6


def test_worn_signals_give_the_contrast_and_intervals_that_hold_the_level():
    simulation = recording("rods", flawed=True)
    result = qpat.reconstruct(simulation.signals)
    true, rows = (
        target_medians(simulation.truth["absorption"], simulation.truth["targets"]),
        result.table(simulation.truth["targets"]),
    )
    ratios = np.array([row["absorption"] for row in rows]) / true
    assert abs(ratios - 1).max() < 0.5
    assert np.ptp(ratios) < 0.2 * ratios.mean() and result.speed_of_sound and result.notes
    assert all(row["absorption_low"] < value < row["absorption_high"] for row, value in zip(rows, true.flat))
    assert np.std(result.traces["unexplained"]) < 0.3 * np.std(result.traces["measured"])


@pytest.mark.parametrize("kind", ["forearm", "forearm-linear"])
def test_under_a_probe_the_saturation_is_far_better_than_plain_unmixing(kind):
    simulation = qpat.simulate(plain_subject(kind, 2), signals=True)
    result = qpat.reconstruct(simulation.signals)
    plain = vars(result) | {"oxygen_saturation": raw_saturation(result)}
    assert region_errors(vars(result), simulation.truth)[1] < min(3.5, 0.6 * region_errors(plain, simulation.truth)[1])
    assert any("hears only edges" in warning for warning in result.warnings) == (kind == "forearm-linear")
    assert not any("was given as" in warning for warning in result.warnings)


def test_a_mask_that_is_a_node_off_and_a_stated_light_that_is_wrong_do_no_harm():
    simulation = scan("rods", seed=2)
    given = simulation.measurement
    changes = [{"mask": move(given.mask)} for move in (ndimage.binary_dilation, ndimage.binary_erosion)]
    for change in [*changes, {"illumination": "all"}]:
        assert region_errors(vars(qpat.reconstruct(replace(given, **change))), simulation.truth)[0] < 14


def test_a_dye_is_not_forced_into_the_spectra_of_blood():
    def spread(simulation):
        keys = {"wavelengths": [700, 760, 800, 850], "scattering_slope": 0}
        grey = replace(simulation.measurement, pressure=np.stack([simulation.measurement.pressure] * 4), **keys)
        absorption = qpat.reconstruct(grey).absorption[:, simulation.truth["targets"] > 0].mean(axis=1)
        return np.ptp(absorption) / absorption.mean()

    assert np.median([spread(scan("rods", seed=seed)) for seed in range(5)]) < 0.05


def test_the_bulks_absorption_fixes_the_level_and_the_fading_gives_the_scattering():
    def error(simulation):
        bulk = np.median(simulation.truth["absorption"][simulation.truth["mask"]])
        known = {"background_scattering": None, "beam_height": None, "background_absorption": bulk}
        return region_errors(vars(qpat.reconstruct(replace(simulation.measurement, **known))), simulation.truth)[0]

    assert np.median([error(qpat.simulate("rods", seed=seed, flawed=True)) for seed in range(5)]) < 30


@pytest.mark.parametrize(("flaw", "limits"), list(zip(FLAWS, [(14, 5), (8, 3), (5, 2), (8, 5), (5, 3)])))
def test_one_flaw_at_a_time(backend, flaw, limits):
    simulation = flawed_scan(flaw, seed=3)
    result = qpat.reconstruct(simulation.measurement, backend=backend.name)
    assert np.all(np.less(errors(result, simulation.truth), limits)) and held(result, simulation.truth) > 0.6
    assert flaw not in ("pulses", "uneven") or result.choices["light"] == "corrected"


def test_one_calibrated_image_corrects_its_light_against_uniform_regions():
    simulation = scan("paper1", 60, 0.02)
    wrong = simulation.measurement.illumination[:1] * np.exp(0.2 * np.cos(np.pi * np.indices((61, 61))[1] / 30))
    result = qpat.reconstruct(first_light(simulation.measurement, illumination=wrong / np.exp(0.1)), prior_exponent=1)
    assert result.choices["light"] == "corrected" and errors(result, simulation.truth)[1] < 5


def test_a_small_faint_inclusion_is_kept():
    simulation = scan("paper5", noise=0.1)
    tumour = simulation.truth["absorption"] == 0.7
    assert np.median(qpat.reconstruct(simulation.measurement).absorption[tumour]) == pytest.approx(0.7, rel=0.1)


def test_correlated_noise_is_told_from_texture():
    rng = np.random.default_rng(0)
    texture, first, second = (
        field / field.std() for field in ndimage.gaussian_filter(rng.standard_normal((3, 120, 110)), (0, 1.5, 1.5))
    )
    tissue = np.exp(0.3 * texture)
    assert correlated_noise(tissue * (1 + 0.04 * first), tissue * (1 + 0.04 * second)) == pytest.approx(
        (0.04, 0, 1.5), rel=0.2, abs=0.008
    )
    assert correlated_noise(*tissue * rng.normal(1, 0.04, (2, 120, 110))) is None


def envelope(image):
    return np.abs(hilbert(np.gradient(image, axis=-1), axis=-1))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda image: 20 * np.log10(np.maximum(image / image.max(), 1e-4)) + 80, "as in dB"),
        (envelope, "envelope"),
        (lambda image: 1.0 * (ndimage.uniform_filter(image, 3) > 0.02 * image.max()), "is clipped"),
    ],
)
def test_what_is_no_absorbed_energy_never_passes_silently(change, words):
    given = qpat.simulate("rods", 70, seed=1, additive_noise=2e-3).measurement
    assert not warned(qpat.reconstruct(given), words)
    assert warned(qpat.reconstruct(replace(given, pressure=change(given.pressure), beam_height=None)), words)


def test_stating_less_never_narrows_the_intervals():
    def widths(signals):
        result = qpat.reconstruct(signals)
        spreads = result.absorption_shared_uncertainty, result.oxygen_saturation_shared_uncertainty
        return np.array([np.median(spread[..., result.mask]) for spread in spreads])

    stated = qpat.simulate(plain_subject("mouse", 0), 70, signals=True).signals
    bare = replace(stated, element_height=None, elevation_focus=None)
    least = 0.9 * widths(stated)
    assert (widths(replace(stated, specimen=None)) > least).all() and (widths(bare) > least).all()
    assert (widths(replace(bare, acoustic_model="slice")) < widths(bare)).all()


def test_heavy_water_that_is_not_stated_is_named():
    signals = qpat.simulate(plain_subject("forearm", 0), 100, signals=True).signals
    assert warned(qpat.reconstruct(replace(signals, coupling_speed=None)), "--coupling-speed")


def test_a_doubtful_level_asks_only_for_what_was_not_given():
    given = qpat.simulate("rods", 70, additive_noise=2e-3).measurement
    badly_explained = qpat.ImageLosses(slow_error=0.5)
    for specimen in (None, "phantom"):
        result = qpat.reconstruct(replace(given, image_losses=badly_explained, specimen=specimen))
        (doubt,) = (warning for warning in result.warnings if "hardly tell" in warning)
        assert ("--specimen" in doubt) == (specimen is None)


def test_a_handheld_image_under_a_haze_says_that_it_cannot_be_trusted():
    simulation = qpat.simulate(plain_subject("forearm", 0), 100, flawed=True)
    result = qpat.reconstruct(simulation.measurement)
    assert warned(result, "under a haze") and held(result, simulation.truth) > 0.6


def test_a_resumed_search_for_the_light_ends_where_it_would_have(tmp_path):
    measurement, kept = qpat.simulate("rods", 70).measurement, {"checkpoint": tmp_path / "c", "checkpoint_seconds": 0}
    assert not qpat.reconstruct(measurement, max_iterations=2, **kept).converged
    resumed, whole = qpat.reconstruct(measurement, resume=True, **kept), qpat.reconstruct(measurement)
    assert resumed.iterations == whole.iterations and qpat.percent_error(resumed.absorption, whole.absorption) < 1e-6
