"""A fluence of the user's own: the image is divided by it, and all else follows as usual."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import qpat_gpu as qpat
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.cli.main import main
from tests.support import warned

WAVELENGTHS = np.array([700, 760, 850])
X, Y = 0.05 * np.indices((40, 31))
VESSEL = np.hypot(X - 1, Y - 0.7) < 0.25
OXY, DEOXY = haemoglobin_spectra(WAVELENGTHS)[..., None, None]
ABSORPTION = np.where(VESSEL, 0.9 * OXY + 0.1 * DEOXY, 0.05 * (0.6 * OXY + 0.4 * DEOXY))
FLUENCE = np.array([[3 * np.exp(-rate * Y), np.exp(-rate * X)] for rate in (3, 2.5, 2)])


def given(noise=0.0, **keys):
    pressure = 0.2 * ABSORPTION[:, None] * FLUENCE + noise * np.random.default_rng(0).standard_normal(FLUENCE.shape)
    known = {"wavelengths": WAVELENGTHS, "fluence": FLUENCE, "grueneisen": 0.2, "labels": 1 + VESSEL}
    return qpat.Measurement(pressure, 0.05, **known | keys)


def test_the_absorption_is_the_image_over_it_on_its_own_scale():
    result = qpat.reconstruct(given(pulse_energy=[1, 2, 3], calibrated=False))
    assert result.absorption == pytest.approx(ABSORPTION) and result.fluence == pytest.approx(FLUENCE)
    assert [row["oxygen_saturation"] for row in result.table()[::3]] == pytest.approx([0.6, 0.9], abs=0.01)
    assert result.warnings == [] and "pulse_energy, which was not applied" in result.notes[1]


def test_it_is_per_the_measurements_unit():
    in_mm = replace(given(), spacing=0.5, length_unit="mm", fluence=10 * FLUENCE)
    assert qpat.reconstruct(in_mm).absorption == pytest.approx(ABSORPTION / 10)


def test_noise_and_darkness_widen_the_intervals():
    fluence = np.where(X > 1.7, 0, FLUENCE)
    result = qpat.reconstruct(given(noise=1e-3, fluence=fluence))
    low, high = result.interval("absorption")
    assert ((low < ABSORPTION) & (high > ABSORPTION)).mean() > 0.88
    assert (high / low)[:, 10, 2].max() < 1.5 < 100 < (high / low)[:, -1].min() and warned(result, "Too little light")


@pytest.mark.parametrize("fluence", [FLUENCE[:, 0], -FLUENCE, 0 * FLUENCE, FLUENCE.swapaxes(2, 3)])
def test_a_fluence_that_does_not_fit_is_refused(fluence):
    with pytest.raises(qpat.InputError, match="fluence"):
        given(fluence=fluence)


def test_another_method_says_that_it_does_not_use_it():
    assert warned(qpat.reconstruct(given(), "fixed-point", max_iterations=1), "does not use the given one")


def test_it_comes_from_files_but_a_simulators_own_must_be_asked_for(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    qpat.save_measurement(given(), "ours.h5")
    assert qpat.load("ours.h5").fluence == pytest.approx(FLUENCE)
    as_matlab = {"p0": given().pressure[:, 0].transpose(1, 2, 0), "fluence": FLUENCE[:, 0].transpose(1, 2, 0)}
    savemat("mcx.mat", as_matlab | {"wavelengths": WAVELENGTHS, "spacing": 0.05, "gamma": 0.2})
    assert qpat.load("mcx.mat").fluence is None
    np.save("light.npy", FLUENCE[:, 0])
    for named in ("fluence", "mcx.mat:fluence", "light.npy"):
        assert (
            main(["reconstruct", "mcx.mat", "--fluence", named, "--out", "r.npz", *["--no-report"] * ("." in named)])
            == 0
        )
        assert qpat.load_result("r.npz").absorption == pytest.approx(ABSORPTION)
    assert "computed elsewhere" in (tmp_path / "r.html").read_text(encoding="utf-8")
