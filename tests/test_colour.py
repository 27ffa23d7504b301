"""The light's colour on its way: regions' spectra, water, images without their fading, and dim tissue."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

import qpat_gpu as qpat
from qpat_gpu.blood.spectra import absorption_of, haemoglobin_spectra
from qpat_gpu.cli.main import main
from qpat_gpu.io.region_spectra import read_region_spectra
from qpat_gpu.phantoms.errors import region_errors
from tests.support import recording, scan, warned

NM = np.array([700.0, 730, 760, 800, 850, 900])
SKIN = (NM / 700) ** -3.5


def at_depth(saturation, toward_cope=1.0):
    """Blood half a cm down in muscle, under the light of a half space."""
    oxy, deoxy = haemoglobin_spectra(NM, toward_cope)
    muscle = 0.03 * (0.65 * oxy + 0.35 * deoxy) + 0.6 * absorption_of("water", NM)
    return (deoxy + saturation * (oxy - deoxy)) * np.exp(-0.5 * np.sqrt(3 * muscle * 8 * 800 / NM))


@pytest.mark.parametrize("saturation", [0.45, 0.7, 0.97])
@pytest.mark.parametrize("toward_cope", [0.0, 1.0])
def test_a_spectrum_gives_its_saturation_through_water(saturation, toward_cope):
    seen = at_depth(saturation, toward_cope) * np.exp(-6 * absorption_of("water", NM))
    (row,) = qpat.fit_spectra([seen], NM, specimen="limb", water_path=6, depth=0.5, diameter="0.1mm")
    assert row["oxygen_saturation_low"] < saturation < row["oxygen_saturation_high"]
    assert row["oxygen_saturation"] == pytest.approx(saturation, abs=0.07)
    (unsized,) = qpat.fit_spectra([seen], NM, specimen="limb", water_path=6, depth=0.5)
    assert unsized["is_blood"] and unsized["oxygen_saturation_low"] < saturation < unsized["oxygen_saturation_high"]


def test_only_a_prior_that_is_asked_for_draws_the_answer():
    def found(**keys):
        rows = qpat.fit_spectra([at_depth(level) for level in (0.8, 0.88)], NM, depth=0.5, diameter=0.02, **keys)
        return np.array([row["oxygen_saturation"] for row in rows])

    assert np.array_equal(found(), found(prior="even")) and np.diff(found()) == pytest.approx(0.08, abs=0.02)
    assert np.all(found(prior="venous") < found()) and np.all(found() < found(prior="arterial"))


def test_noise_widens_the_interval_until_the_region_is_too_dim():
    spectrum = at_depth(0.7)
    rows = qpat.fit_spectra([spectrum] * 3, NM, noise=spectrum.mean() * np.array([0, 0.1, 0.5]))
    widths = [row["oxygen_saturation_high"] - row["oxygen_saturation_low"] for row in rows]
    assert widths[0] < widths[1] < widths[2] == 1 and [row["is_blood"] for row in rows] == [True, True, False]
    assert "too dim" in rows[2]["warning"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"diameter": 3}, "3mm"),
        ({"diameter": [0.1, 0.2]}, "region"),
        ({"noise": [1, 2]}, "noise"),
        ({"prior": "x"}, "even"),
    ],
)
def test_a_bad_option_of_a_spectrum_is_named(keys, message):
    with pytest.raises(qpat.InputError, match=message):
        qpat.fit_spectra([at_depth(0.7)], NM, **keys)


def test_the_skins_echo_is_fitted_beside_the_blood():
    artery = at_depth(0.97) / at_depth(0.97).mean()
    (row,) = qpat.fit_spectra([artery + 0.8 * SKIN], NM, specimen="limb", skin=[12 * SKIN])
    assert row["raw_oxygen_saturation"] < 0.8 and row["oxygen_saturation"] > 0.9


def test_a_spectrum_that_is_not_blood_is_said_to_be_so():
    with pytest.warns(qpat.QpatWarning, match="not that of blood"):
        (row,) = qpat.fit_spectra([np.exp(-(((NM - 790) / 50) ** 2)) + 0.05], NM)
    assert (row["is_blood"], row["oxygen_saturation_low"], row["oxygen_saturation_high"]) == (False, 0, 1)


@pytest.mark.parametrize(
    "text",
    [
        "ROI,700 nm,760 nm,850 nm,area\nArtery,700,800,950,3\nVein,1.5,2.5,3.5,4\n",
        "Exported\n\nWavelength;Artery;Vein\n700;700;1,5\n760;800;2,5\n850;950;3,5\n",
        "Artery,nm,Vein\n-,nm,-\n700,700,1.5\n800,760,2.5\n950,850,3.5\n",
    ],
)
def test_spectra_come_from_a_table_either_way_round(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text(text)
    found = read_region_spectra(Path("t.csv"))
    assert found.names == ["Artery", "Vein"] and found.wavelengths.tolist() == [700, 760, 850]
    assert found.spectra.tolist() == [[700, 800, 950], [1.5, 2.5, 3.5]]
    assert main(["spectra", "t.csv", "--out", "r.csv"]) == 0 and "Artery" in Path("r.csv").read_text()


def test_stated_water_changes_nothing_but_the_images():
    dry = replace(scan("mouse", 50).measurement, pulse_energy=1.0)
    loss = np.exp(-8 * absorption_of("water", dry.wavelengths))[:, None, None, None]
    wet = replace(dry, pressure=dry.pressure * loss, water_path=8)
    right, found, unstated = (qpat.reconstruct(one) for one in (dry, wet, replace(wet, water_path=None)))
    off = [np.median(abs(one.oxygen_saturation - right.oxygen_saturation)[right.mask]) for one in (found, unstated)]
    assert off[0] < 0.01 < off[1] / 2 and np.array_equal(found.pressure, wet.pressure)


@pytest.mark.parametrize("form", ["signed", "envelope"])
def test_an_image_without_its_fading_keeps_its_vessels_and_claims_no_level(form):
    simulation = scan("forearm", 140)
    given, truth = replace(simulation.measurement, specimen="limb", pulse_energy=1.0), simulation.truth
    edges = given.pressure - ndimage.gaussian_filter(given.pressure, (0, 0, 3, 3))
    images = edges if form == "signed" else ndimage.gaussian_filter(abs(edges), (0, 0, 1, 1)) + 1e-9
    result = qpat.reconstruct(replace(given, pressure=images), **{"fading": "lost"} if form == "envelope" else {})
    assert result.choices["lost_fading"] == form and warned(result, "lost its fading")
    assert region_errors(vars(result), truth)[1] < 10
    assert np.median(result.visibility[:, truth["targets"] > 0]) > 0.5 > np.median(result.visibility[:, result.mask])


def test_dim_tissue_has_a_share_from_its_neighbours_and_a_wider_interval():
    simulation = recording("mouse")
    result = qpat.reconstruct(simulation.signals)
    between = ndimage.binary_dilation(simulation.truth["targets"] > 0, iterations=8)
    between &= ~ndimage.binary_dilation(simulation.truth["targets"] > 0, iterations=4)
    spleen, dim = (result.table(inside)[0] for inside in (simulation.truth["targets"] == 3, between))
    widths = [row["oxygen_saturation_high"] - row["oxygen_saturation_low"] for row in (spleen, dim)]
    assert spleen["neighbour_share"] < 0.1 and dim["neighbour_share"] > 0.3 and widths[1] > 1.5 * widths[0]
