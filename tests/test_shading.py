"""A vessel's shading of itself, against photon transport; and the saturation that follows, against the truth."""

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.blood.shading import shading_length
from qpat_gpu.phantoms.bodies.limbs import MUSCLE
from qpat_gpu.phantoms.vessel import fluence_in_vessel, vessel_spectrum

NM = np.array([700.0, 730, 760, 800, 850, 900])


@pytest.mark.parametrize(("radius", "depth", "scattering"), [(0.05, 0.3, 8), (0.1, 0.25, 14), (0.15, 0.6, 8)])
@pytest.mark.parametrize("blood", [2, 8])
def test_the_shading_is_that_of_photon_transport(radius, depth, scattering, blood):
    tissue = 0.12
    shaded, clear = (fluence_in_vessel(mu, tissue, scattering, 2 * radius, depth) for mu in (blood, tissue))
    length = shading_length(radius, depth, scattering, np.sqrt(3 * tissue * scattering))
    assert shaded / clear == pytest.approx(1 / (1 + length * (blood - tissue)), rel=0.08)


@pytest.mark.parametrize("diameter", [0.1, 0.3])
def test_a_vessel_under_photons_shows_its_change_in_full(diameter):
    true = np.array([0.45, 0.97])
    spectra = [vessel_spectrum(level, diameter, 0.4, MUSCLE, NM) for level in true]
    rows = qpat.fit_spectra(spectra, NM, specimen="limb", depth=0.4, diameter=diameter)
    found, plain = (np.array([row[f"{kind}oxygen_saturation"] for row in rows]) for kind in ("", "raw_"))
    assert found == pytest.approx(true, abs=0.08) and np.ptp(found) > 0.85 * np.ptp(true) > np.ptp(plain)
