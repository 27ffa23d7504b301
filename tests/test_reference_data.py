"""Data that this project did not make. The folder is not distributed, and these tests skip without it."""

import os
from pathlib import Path

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.phantoms.paper import PUBLISHED_ERRORS
from tests.support import ROOT, errors

DATA = Path(os.environ.get("QPAT_REFERENCE_DATA", ROOT.parent / "shared"))
pytestmark = pytest.mark.skipif(not (DATA / "cases").is_dir(), reason="needs the reference data (QPAT_REFERENCE_DATA)")

TARGETS = {f"paper{case}_noise{noise}": figures for (case, noise), figures in PUBLISHED_ERRORS.items()}
TARGETS |= {"ellipses": (10, 2), "blurred": (12, 7), "smooth": (3, 3), "scatterer": (10, 2), "vessels": (10, 8)}
TARGETS |= {"disk": (5, 4), "uncalibrated": (8, 8), "volume": (5, 3)}


def case(name):
    return qpat.load(DATA / f"cases/{name}.npz"), dict(np.load(DATA / f"cases/{name}.truth.npz"))


@pytest.mark.parametrize("name", TARGETS)
def test_cases_from_other_forward_models(name):
    measurement, truth = case(name)
    assert np.all(np.less_equal(errors(qpat.reconstruct(measurement), truth), TARGETS[name]))


def test_oxygen_saturation_in_the_vessels():
    measurement, truth = case("oxygen")
    error = np.abs(qpat.reconstruct(measurement).oxygen_saturation - truth["oxygen_saturation"])
    assert error[truth["vessels"]].mean() < 0.015


@pytest.mark.parametrize("name", ["disk", "volume", "oxygen"])
def test_the_true_coefficients_explain_the_data_to_their_noise(name):
    measurement, truth = case(name)
    mask, maps = (
        measurement.geometry.mask,
        [truth[k].reshape(-1, *measurement.grid)[0] for k in ("absorption", "diffusion")],
    )
    keys = {k: getattr(measurement, k) for k in ("illumination", "spacing", "mask", "boundary", "refractive_index")}
    image = measurement.grueneisen * maps[0] * qpat.solve_fluence(*maps, **keys, face_mean="harmonic")
    bright = mask & (image > 0.03 * image.max())
    assert np.sqrt(np.mean((measurement.images[0][bright] / image[bright] - 1) ** 2)) < 0.035


@pytest.mark.parametrize("name", ["1", "5", "13"])
def test_monte_carlo_cylinders(name):
    path, x = DATA / f"public/cylinders/T.5.{name}_mean.npz", 0.05 * (np.arange(60) - 29.5)
    radius, truth = np.hypot(x[:, None], x), dict(np.load(path))
    known = {"mask": radius < 1.3, "background_scattering": 0.3 * truth["mus"], "transverse_decay": 1.7}
    result = qpat.reconstruct(qpat.load(path, spacing=0.05, calibrated=False, **known))
    assert np.median(result.absorption[radius < 1.1]) == pytest.approx(truth["mua"].item(), rel=0.2)


def test_real_files_of_other_programs():
    simpa = qpat.load(DATA / "public/simpa/CompletePipelineExample_4711.hdf5")
    assert (simpa.grid, simpa.spacing, simpa.length_unit, *simpa.wavelengths) == ((192, 125), (0.2, 0.2), "mm", 850)
    assert any("not diffuse" in message for message in qpat.reconstruct(simpa).warnings)
    with pytest.raises(qpat.InputError, match="signals, not images"):
        qpat.load(DATA / "public/simpa/CompletePipelineExample_4711_ipasc.hdf5")
    assert qpat.load(DATA / "public/simpa/simpa_layout.hdf5").images.shape == (2, 1, 6, 4, 8)
    assert qpat.load(DATA / "public/simpa/simpa_layout.hdf5", variable="reconstructed_data").spacing == (0.25, 0.25)
    assert qpat.load(DATA / "public/patato/patato_layout.hdf5").spacing == pytest.approx((0.025 / 9, 0.02 / 7))
    assert qpat.load(DATA / "public/matlab/EXAMPLE_shepp_logan.mat", spacing=1).grid == (472, 472)
