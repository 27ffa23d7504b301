"""What should not move the answer, and what is not blood."""

from dataclasses import replace

import numpy as np
import pytest

import qpat_gpu as qpat
from qpat_gpu.blood.spectra import absorption_of
from qpat_gpu.inputs.hot_pixels import without_hot_pixels
from qpat_gpu.phantoms.bodies.mice import ORGANS
from qpat_gpu.phantoms.errors import target_medians
from tests.support import plain_subject, scan, warned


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


def test_water_beyond_900_nm_is_matchers():
    assert absorption_of("water", np.array([930, 940, 970])) == pytest.approx([0.132, 0.203, 0.506], rel=0.01)
