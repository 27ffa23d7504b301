"""Calibrating a scanner on a phantom: what is found, what it does to a scan, its file, and drift."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.cli.main import main
from qpat_gpu.inputs.calibration import LightPattern
from qpat_gpu.phantoms.errors import region_errors
from qpat_gpu.phantoms.lab import draw_lab
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.calibrated_light import moved_pattern
from tests.support import warned

pytestmark = pytest.mark.filterwarnings("ignore::qpat_gpu.QpatWarning")


@cache
def lab(name="lab", seed=1, **request):
    return draw_lab(name, Request(**{"cells": 70} | request), np.random.default_rng(seed))


@cache
def calibration(name="lab"):
    return qpat.calibrate(lab(name).phantom.measurement)


@cache
def heard():
    """Signals at the first and the last wavelength, and the phantom's calibration."""

    def two_wavelengths(signals):
        spectra = ("signals", "wavelengths", "pulse_energy", "background_absorption", "background_scattering")
        return replace(
            signals, **{key: getattr(signals, key)[::4] for key in spectra if np.ndim(getattr(signals, key))}
        )

    subject, phantom = (two_wavelengths(scan.signals) for scan in lab(signals=True, cells=60))
    return subject, phantom, qpat.calibrate(phantom)


def subject(name="lab", **keys):
    return replace(lab(name).subject.measurement, **{"calibration": calibration(name), "specimen": "mouse"} | keys)


def phantom(**factors):
    given = lab().phantom.measurement
    return replace(given, **{key: factor * getattr(given, key) for key, factor in factors.items()})


def disc(absorption, radius=1.0, light=1.0, seed=0):
    """Under an even light, by diffusion on a finer grid."""
    x, y = 0.02 * (np.indices((141, 141)) - 70)
    mask, mu = np.hypot(x, y) < radius, np.full(x.shape, absorption)
    optics = {"boundary": "robin", "mask": mask, "refractive_index": 1.03, "transverse_decay": 1.6}
    image = light * mask * mu * qpat.solve_fluence(mu, 1 / (3 * (mu + 10)), ["all"], 0.02, **optics)[0]
    image += np.random.default_rng(seed).normal(0, 1e-3 * image.max(), image.shape)
    keys = {"specimen": "phantom", "background_scattering": 10, "transverse_decay": 1.6, "pulse_energy": 1}
    return qpat.Measurement(image[::2, ::2], 0.04, mask=mask[::2, ::2], calibrated=False, **keys)


@pytest.mark.parametrize("name", ["lab", "lab-handheld"])
def test_the_colour_is_found_within_its_interval(name):
    found = calibration(name)
    error = np.log(found.colour / lab(name).phantom.truth["colour"])
    assert abs(error).max() < 0.025 and (abs(error) < 2 * found.whole_colour_sd).all() and not found.warnings
    assert found.pattern.under_probe == (name == "lab-handheld")


def test_the_gain_is_the_same_on_a_pale_phantom_and_on_a_dark_one():
    gains = [qpat.calibrate(replace(disc(mu, light=7), background_absorption=mu)).gain for mu in (0.1, 0.8)]
    assert gains[1] / gains[0] == pytest.approx(1, abs=0.08)


def test_the_gain_follows_the_scale_the_energy_and_the_grueneisen_parameter():
    found = qpat.calibrate(phantom(pressure=6, pulse_energy=2, grueneisen=1.5))
    assert found.gain / calibration().gain == pytest.approx(2) and found.colour == pytest.approx(calibration().colour)


def test_the_phantoms_own_uncertainty_is_part_of_the_calibrations():
    exact, rough = (qpat.calibrate(phantom(), uncertainty=share) for share in (0.0, 0.2))
    assert exact.gain_sd < 0.05 < 0.2 < rough.gain_sd and rough.colour_sd[0] > 2 * exact.colour_sd[0]


def test_it_mends_an_anaemic_mouse_under_a_tinted_light():
    truth = lab().subject.truth
    with_it, without = (qpat.reconstruct(subject(calibration=one)) for one in (calibration(), None))
    (absorption, points), before = (region_errors(vars(result), truth) for result in (with_it, without))
    assert absorption < min(20, before[0]) and points < 3 < 6 < before[1]
    assert with_it.choices["level_rests_on"]["the calibration"] > 0.1
    assert any("of the absorption's level" in note and "calibration" in note for note in with_it.notes)
    assert [any("rests on the logged" in note for note in one.notes) for one in (with_it, without)] == [False, True]


def test_it_mends_a_limb_under_a_probe():
    truth, given = lab("lab-handheld").subject.truth, subject("lab-handheld", specimen="limb")
    results = (qpat.reconstruct(one) for one in (given, replace(given, calibration=None)))
    (absorption, points), before = (region_errors(vars(result), truth) for result in results)
    assert absorption < min(20, before[0]) and points < 3 < before[1]


def test_it_gives_the_level_where_the_stated_scattering_is_wrong():
    """Without it, only the product of the two coefficients is known."""
    found = qpat.calibrate(replace(disc(0.3), background_absorption=0.3))
    unknown = replace(disc(0.15, seed=1), background_scattering=None, specimen="breast")
    row = qpat.reconstruct(replace(unknown, calibration=found)).table(1 * unknown.mask)[0]
    assert row["absorption"] == pytest.approx(0.15, rel=0.15) and row["absorption_low"] < 0.15 < row["absorption_high"]


def test_a_body_of_another_size_and_place_keeps_each_directions_share():
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    pattern = LightPattern(circle, 1 + np.cos(angles) / 2, 0.1, 2 * np.pi, under_probe=False)
    light, sd = moved_pattern(pattern, 1.5 * circle + [0.2, 0], 3 * np.pi)
    assert light == pytest.approx(pattern.light * 1.5 ** (priors.power_by_size - 1), rel=0.01)
    assert sd > 0.1 and moved_pattern(pattern, circle, 2 * np.pi)[1] == pytest.approx(0)


def test_under_a_probe_each_place_keeps_its_light():
    x = np.linspace(-2, 2, 60)
    pattern = LightPattern(np.column_stack([x, 0 * x]), np.exp(-(x**2)), 0.1, 4.0, under_probe=True)
    light, sd = moved_pattern(pattern, np.column_stack([x[15:], 0.5 + 0 * x[15:]]), 3.0)
    assert light == pytest.approx(pattern.light[15:], abs=0.01) and sd == pytest.approx(0.5 * priors.light_sd_per_shift)


def test_a_scan_in_another_unit_is_warned_of_and_not_forced():
    given = subject()
    usual, other = (qpat.reconstruct(replace(given, pulse_energy=energy)) for energy in (1, 1000))
    assert warned(other, "times the light that its calibration expects") and not warned(usual, "calibration")
    assert np.median(other.absorption[:, other.mask] / usual.absorption[:, usual.mask]) == pytest.approx(1, abs=0.7)


@pytest.mark.parametrize("factors", [{"background_absorption": 10}, {"background_scattering": 0.1}])
def test_a_phantom_that_is_not_as_stated_is_warned_of(factors):
    with pytest.warns(qpat.QpatWarning, match="does not fit its stated values"):
        found = qpat.calibrate(phantom(**factors))
    assert warned(qpat.reconstruct(subject(calibration=found)), "Of the calibration: The phantom does not fit")


def test_from_signals_even_twice_the_absorption_is_noticed():
    given = heard()[1]
    assert not heard()[2].warnings
    assert warned(qpat.calibrate(replace(given, background_absorption=2 * given.background_absorption)), "does not fit")


def test_a_phantom_with_rods_is_warned_of():
    rods = qpat.simulate("rods", 60).measurement
    assert warned(qpat.calibrate(replace(rods, background_absorption=0.2)), "not uniform")


def test_an_image_without_its_fading_gives_the_colour_alone():
    from scipy import ndimage

    given = phantom()
    found = qpat.calibrate(
        replace(given, pressure=given.pressure - ndimage.gaussian_filter(given.pressure, (0, 0, 8, 8)))
    )
    assert found.gain is None and warned(found, "lost its fading")
    assert found.colour == pytest.approx(calibration().colour, rel=0.05)
    assert "calibrated_level" not in qpat.reconstruct(subject(calibration=found)).choices


def test_several_phantoms_are_pooled_and_must_agree():
    both = qpat.calibrate([phantom(), phantom(pressure=1.1)])
    assert both.gain / calibration().gain == pytest.approx(1.1**0.5, rel=0.02) and not both.warnings
    assert calibration().gain_sd / 2**0.5 < both.gain_sd < calibration().gain_sd
    assert warned(qpat.calibrate([phantom(), phantom(pressure=2)]), "disagree on the gain")
    tilted = phantom(pulse_energy=np.linspace(0.8, 1.2, 5))
    assert warned(qpat.calibrate([phantom(), tilted]), "disagree on the light's colour")
    with pytest.raises(qpat.InputError, match="wavelengths differ"):
        qpat.calibrate([phantom(), phantom(wavelengths=1.02)])


def test_the_wavelengths_order_and_the_unit_of_length_do_not_matter():
    given, spectra = phantom(), ("pressure", "wavelengths", "pulse_energy")
    in_mm = {key: getattr(given, key)[::-1] / 10 for key in ("background_absorption", "background_scattering")}
    in_mm |= {"spacing": 10 * np.array(given.spacing), "beam_height": 10 * given.beam_height, "length_unit": "mm"}
    found = qpat.calibrate(replace(given, **in_mm, **{key: getattr(given, key)[::-1] for key in spectra}))
    assert found.colour == pytest.approx(calibration().colour) and found.gain == pytest.approx(calibration().gain)


@pytest.mark.parametrize(("of_phantom", "of_subject"), [(3, 3), (3, None), (None, 3)])
def test_the_water_is_never_counted_twice(of_phantom, of_subject):
    found = qpat.calibrate(replace(phantom(), water_path=of_phantom))
    usual, stated = qpat.reconstruct(subject()), qpat.reconstruct(subject(calibration=found, water_path=of_subject))
    assert np.median(abs(stated.oxygen_saturation - usual.oxygen_saturation)[usual.mask]) < 0.002


def test_other_wavelengths_are_interpolated_or_refused():
    assert warned(qpat.reconstruct(subject(wavelengths=[700, 730, 770, 800, 850])), "lacks the wavelengths 770 nm")
    with pytest.raises(qpat.InputError, match="says nothing of the wavelengths 920 nm"):
        subject(wavelengths=[700, 730, 760, 800, 920])


def test_another_kind_of_image_takes_only_the_colour():
    for other in (subject(image_method="model"), subject("lab-handheld", calibration=calibration())):
        result = qpat.reconstruct(other)
        assert warned(result, "another kind of image") and "the calibration" not in result.choices["level_rests_on"]


def test_energies_must_be_logged_for_the_phantom_if_they_are_for_the_subject():
    unlogged = qpat.calibrate(replace(phantom(), pulse_energy=None))
    with pytest.raises(qpat.InputError, match="made without"):
        subject(calibration=unlogged)
    widths = [
        np.median(qpat.reconstruct(one).oxygen_saturation_uncertainty[one.mask])
        for one in (subject(), subject(calibration=unlogged, pulse_energy=None))
    ]
    assert widths[1] > 1.05 * widths[0]


def test_signals_take_the_scanner_from_it(tmp_path):
    given, _, found = heard()
    np.save(tmp_path / "raw.npy", given.signals[:, 0])
    qpat.save_calibration(replace(found, scanner=found.scanner | {"delay": 2e-6}), tmp_path / "lab.toml")
    bare = qpat.load_signals(
        tmp_path / "raw.npy", wavelengths=[700, 850], length_unit="mm", calibration=tmp_path / "lab.toml"
    )
    assert bare.detectors == pytest.approx(10 * given.detectors, abs=1e-3) and bare.delay == 2e-6
    assert (bare.sampling_rate, bare.element_height) == pytest.approx((given.sampling_rate, 10 * given.element_height))
    assert "delay of 0.00 µs" in replace(bare, delay=0.0)._warnings[0]
    flags = ["--wavelengths", "700", "850", "--calibration", str(tmp_path / "lab.toml")]
    assert main(["inspect", str(tmp_path / "raw.npy"), *flags]) == 0


def test_from_signals_it_finds_the_channels_and_mends_the_saturation():
    given, reference, found = heard()
    louder = np.where(np.arange(256) == 100, 1.6, 1.0)[:, None]
    later = qpat.calibrate(replace(reference, signals=0.8 * louder * reference.signals, calibration=found))
    drift = {row["quantity"]: row for row in qpat.calibration_drift(found, later)}
    assert (
        drift["gain"]["change"] == pytest.approx(-20, abs=3)
        and "101" in drift["channels that failed or jumped"]["remark"]
    )
    assert [name for name, row in drift.items() if row["has_changed"]] == ["gain", "channels that failed or jumped"]
    result = qpat.reconstruct(replace(given, calibration=found))
    truth = lab(signals=True, cells=60).subject.truth
    errors = region_errors(vars(result), truth | {"absorption": truth["absorption"][::4]})
    assert errors[0] < 35 and errors[1] < 6


def test_another_scanner_is_refused_or_warned_of():
    given, _, found = heard()
    with pytest.raises(qpat.InputError, match="another scanner: it has 256 detectors"):
        replace(given, signals=given.signals[:, :, ::2], detectors=given.detectors[::2], calibration=found)
    with pytest.raises(qpat.InputError, match="another scanner: its detectors lie up to 4 mm"):
        replace(given, detectors=1.1 * given.detectors, calibration=found)
    other = replace(given, element_height=0.7, calibration=found)
    assert "another element_height" in other._warnings[0] and other.calibration.gain is None


def test_drift_of_the_colour_is_given_in_points():
    later = qpat.calibrate(phantom(pulse_energy=1 / np.linspace(0.92, 1.08, 5)))
    drift = {row["quantity"]: row for row in qpat.calibration_drift(calibration(), later)}
    assert drift["colour at 850 nm"]["change"] == pytest.approx(8, abs=0.5) and not drift["gain"]["has_changed"]
    assert 4 < drift["sO₂"]["change"] < 9 and drift["sO₂"]["has_changed"]
    assert "Nothing has changed" in qpat.calibration_drift(later, later).caption()


@pytest.mark.parametrize("ending", ["npz", "mat", "h5", "tif", "nii"])
def test_a_saved_scan_carries_its_calibration(tmp_path, ending):
    qpat.save_measurement(subject(), tmp_path / f"scan.{ending}")
    found = qpat.load(tmp_path / f"scan.{ending}").calibration
    assert found.colour == pytest.approx(calibration().colour, rel=1e-5) and found.gain_sd < 0.1


def test_its_file_keeps_everything(tmp_path):
    found = heard()[2]
    qpat.save_calibration(found, tmp_path / "lab.toml")
    again = qpat.load_calibration(tmp_path / "lab.toml")

    def values(one):
        own = {
            name: value for name, value in vars(one).items() if name[0] != "_" and name not in ("scanner", "pattern")
        }
        return own | one.scanner | one.pattern._asdict()

    assert values(again).keys() == values(found).keys()
    for name, value in values(found).items():
        assert values(again)[name] == (
            pytest.approx(value, rel=1e-5) if isinstance(value, float | np.ndarray) else value
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version = ", "format_version = 9", "Upgrade it"),
        ('qpat_kind = "calibration"', "", "not a calibration"),
        ("colour = [", "colour = [1, ", "colour has 6 values"),
        ("gain = ", "gain = -", "gain must be positive"),
        ("gain = ", "gian = ", "'gian' is no part"),
        ("tilt_sd", "#", "lacks its tilt_sd"),
        ("[pattern]", "[pattern", "damaged"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, message):
    qpat.save_calibration(calibration(), path := tmp_path / "lab.toml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(qpat.InputError, match=message):
        qpat.load_calibration(path)


@pytest.mark.parametrize(
    "table",
    [
        "nm,mua (1/cm),musp (1/cm)\n700,0.4,12\n900,0.2,8",
        "μs' [mm^-1];Wavelength;μa [mm^-1];μa SD\n0,8;900;0,02;1\n1,2;700;0,04;1",
        "wavelength,absorption,scattering,g\nnm,1/m,1/m,-\n700,40,6000,0.8\n900,20,8000,0.9",
        "lambda mus mu_s' mu_a\n700 99 12 0.4\n900 99 8 0.2",
    ],
)
def test_a_table_by_wavelength_states_the_coefficients(tmp_path, table):
    (tmp_path / "gel.csv").write_text(table, encoding="utf-8")
    np.savez(
        tmp_path / "scan.npz", pressure=np.ones((2, 1, 5, 6)), spacing=0.2, length_unit="mm", wavelengths=[800, 700]
    )
    scan = qpat.load(
        tmp_path / "scan.npz", background_absorption=tmp_path / "gel.csv", background_scattering=tmp_path / "gel.csv"
    )
    assert scan.background_absorption == pytest.approx([0.03, 0.04]) and scan.background_scattering == pytest.approx(
        [1, 1.2]
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("nm,mus\n700,99\n900,99", "may not be the reduced"),
        ("nm,musp\n750,9\n900,9", "and not 700"),
        ("nm,mua\n700,1\n900,1", "no column"),
    ],
)
def test_a_table_that_does_not_say_enough_is_refused(tmp_path, table, message):
    (tmp_path / "gel.csv").write_text(table)
    np.savez(tmp_path / "scan.npz", pressure=np.ones((2, 1, 5, 6)), spacing=0.02, wavelengths=[800, 700])
    with pytest.raises(qpat.InputError, match=message):
        qpat.load(tmp_path / "scan.npz", background_scattering=tmp_path / "gel.csv")


def test_the_command_takes_a_file_per_phantom_or_per_wavelength(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    given = phantom()
    qpat.save_measurement(given, "a.npz")
    qpat.save_measurement(given, "b.npz")
    spectra = ("pressure", "wavelengths", "pulse_energy", "background_absorption", "background_scattering")
    for k in range(5):
        qpat.save_measurement(replace(given, **{key: getattr(given, key)[k] for key in spectra}), f"part{k}.npz")
    for files in (["a.npz", "b.npz"], [f"part{k}.npz" for k in range(5)]):
        assert main(["calibrate", *files, "--out", "lab.toml"]) == 0
        assert qpat.load_calibration("lab.toml").colour == pytest.approx(calibration().colour, rel=1e-3)
        assert (tmp_path / "lab.html").read_text(encoding="utf-8").count("<img") == 2 + (len(files) == 2)
    assert main(["calibrate", "a.npz", "--calibration", "lab.toml", "--out", "lab.toml"]) == 2
    assert "inputs are never replaced" in capsys.readouterr().err
    qpat.save_measurement(subject(calibration=None), "mouse.npz")
    assert main(["calibrate", "mouse.npz", "--out", "other.toml"]) == 2
    assert "--background-absorption" in capsys.readouterr().err


def test_a_batch_uses_it_and_runs_again_when_it_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qpat.save_measurement(subject(calibration=None), "mouse.npz")

    def run(used):
        qpat.save_calibration(used, "lab.toml")
        assert (
            main(["batch", "mouse.npz", "--calibration", "lab.toml", "--out", "out", "--compact", "--workers", "1"])
            == 0
        )
        with open("out/summary.csv", encoding="utf-8") as file:
            row = next(csv.DictReader(file))
        return row["status"], float(row["oxygen_saturation"])

    first, same, flat = map(run, (calibration(), calibration(), replace(calibration(), colour=np.ones(5))))
    assert (same[0], flat[0]) == ("skipped", "done") and abs(flat[1] - first[1]) > 0.05


def test_spectra_lose_their_tint():
    from qpat_gpu.blood.spectra import haemoglobin_spectra

    found = calibration()
    blood = np.array([0.6, 0.4]) @ haemoglobin_spectra(found.wavelengths)
    plain, tinted, mended = (
        qpat.fit_spectra(spectrum, found.wavelengths, calibration=used)[0]["oxygen_saturation"]
        for spectrum, used in ((blood, None), (blood * found.colour, None), (blood * found.colour, found))
    )
    assert mended == pytest.approx(plain, abs=0.01) and abs(tinted - plain) > 0.05


def test_a_volume_can_be_calibrated():
    def ball(absorption):
        radius = 0.06 * np.linalg.norm(np.indices((35, 35, 35)) - 17, axis=0)
        mask, mu = radius < 0.95, np.full(radius.shape, absorption)
        image = mask * mu * qpat.solve_fluence(mu, 1 / (3 * (mu + 10)), ["all"], 0.06, boundary="robin", mask=mask)
        return qpat.Measurement(image, [0.06] * 3, mask=mask, calibrated=False, specimen="phantom")

    found = qpat.calibrate(replace(ball(0.4), background_absorption=0.4, background_scattering=10))
    result = qpat.reconstruct(replace(ball(0.2), calibration=found, background_scattering=10))
    assert not found.warnings and np.median(result.absorption[result.mask]) == pytest.approx(0.2, rel=0.15)
