"""Photon transport against published values, closed forms and diffusion."""

import numpy as np
import pytest
from scipy import integrate

import qpat_gpu as qpat
from qpat_gpu.backend.cpu import threads
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.photons import PhotonTransport
from qpat_gpu.light.sources import PhotonSource, surface_source
from qpat_gpu.solvers.lattice import Lattice

MU, SCATTERING = 0.2, 10.0
D = 1 / (3 * (MU + SCATTERING))


def through_slab(backend, thickness, absorption, scattering, g, index, photons=400_000, diffuse=False):
    """One unit of energy enters the low x face of a slab with no sides. The coefficients are one per wavelength."""
    geometry = Geometry(Lattice((21, 3), (thickness / 20, 1e5)))
    maps = (np.outer(values, np.ones(63)) for values in (absorption, np.multiply(scattering, 1 - g)))
    pencil = PhotonSource(np.array([[0.501, 1.5, 0.5]]), np.zeros((1, 3)), np.eye(3)[:1], np.ones(1), diffuse)
    return PhotonTransport(geometry, *maps, g, index, backend).follow(pencil, photons, np.random.default_rng(0))


def by_photons(*arguments, **options):
    return qpat.solve_fluence(*arguments, **{"boundary": "robin", "transport": "monte-carlo", **options})


def disk(nodes, radius=0.9):
    x = np.linspace(-1, 1, nodes)
    return np.hypot(x[:, None], x) / radius, x[1] - x[0]


def test_van_de_hulsts_slab(backend):
    """Multiple Light Scattering (1980), table 35: an optical thickness of 2, an albedo of 0.9, and g = 0.75."""
    escaped = through_slab(backend, 0.02, [10], [90], 0.75, 1.0, 2_000_000).escaped[0]
    assert escaped[:2] == pytest.approx([0.09739, 0.66096], abs=7e-4)


def test_giovanellis_half_space_with_a_refractive_surface(backend):
    """Optica Acta 2, 153 (1955): 0.2600 is reflected, with the 4% that the surface turns away at once."""
    escaped = through_slab(backend, 1.0, [10], [90], 0.0, 1.5, 1_000_000).escaped[0]
    assert 0.04 + 0.96 * escaped[0] == pytest.approx(0.2600, abs=1.2e-3)


def test_without_scattering_light_obeys_beer_and_fresnel(backend):
    one_way, mirrored = np.exp(-0.5), (0.5 / 2.5) ** 2
    transmitted = one_way * (1 - mirrored) / (1 - (one_way * mirrored) ** 2)
    escaped = through_slab(backend, 1.0, [0.5], [0], 0.0, 1.5).escaped[0]
    assert escaped[:2] == pytest.approx([transmitted * mirrored * one_way, transmitted], abs=2e-3)


def test_diffuse_light_enters_by_lamberts_law(backend):
    transmitted = integrate.quad(lambda cosine: 2 * cosine * np.exp(-0.5 / cosine), 0, 1)[0]
    escaped = through_slab(backend, 1.0, [0.5], [0], 0.0, 1.0, diffuse=True).escaped[0]
    assert escaped[1] == pytest.approx(transmitted, abs=2e-3)


def test_wavelengths_on_one_path_get_what_each_would_alone(backend):
    absorption, scattering = np.array([0.1, 2.0, 0.5]), np.array([30.0, 10.0, 18.0])
    together = through_slab(backend, 0.5, absorption, scattering, 0.5, 1.4, 600_000)
    for k in range(3):
        alone = through_slab(backend, 0.5, absorption[[k]], scattering[[k]], 0.5, 1.4, 300_000)
        assert together.escaped[k] == pytest.approx(alone.escaped[0], abs=4e-3)
        assert together.fluence[k] == pytest.approx(alone.fluence[0], rel=0.03)


def test_more_wavelengths_than_one_path_takes(backend):
    absorption = np.linspace(0.1, 2, 19)
    escaped = through_slab(backend, 1.0, absorption, 0 * absorption, 0.0, 1.0, 100_000).escaped
    assert escaped[:, 1] == pytest.approx(np.exp(-absorption), abs=5e-3)


@pytest.mark.parametrize("collimated", [False, True])
@pytest.mark.parametrize("index", [1.0, 1.4])
def test_what_enters_is_absorbed_or_leaves(backend, index, collimated):
    rng, (radius, spacing) = np.random.default_rng(1), disk(21)
    geometry = Geometry(Lattice((21, 21, 9), (spacing, spacing, 0.15)), np.repeat(radius[..., None] < 1, 9, 2))
    absorption, scattering = rng.uniform(0.1, 2, (2, 21 * 21 * 9)), rng.uniform(2, 10, (2, 21 * 21 * 9))
    medium = PhotonTransport(geometry, absorption, scattering, 0.5, index, backend)
    source = surface_source(geometry, np.ones(21 * 21 * 9), medium.normals, collimated)
    fluence, escaped = medium.follow(source, 200_000, rng)
    absorbed = (absorption * fluence) @ geometry.volume * spacing**2 * 0.15
    assert source.energies.sum() == pytest.approx(2 * np.pi * 0.9 * (1.2 + 0.9), rel=0.03)
    assert absorbed + escaped.sum(axis=1) == pytest.approx(source.energies.sum(), rel=5e-3)


@pytest.mark.parametrize(("collimated", "index"), [(False, 1.0), (False, 1.37), (True, 1.0), (True, 1.37)])
def test_at_depth_it_is_diffusion_in_the_same_unit(backend, collimated, index):
    problem = MU, D, "x-", (0.05, 1.0, 1.5)
    options = {"mask": np.ones((41, 9, 7), bool), "collimated": collimated, "refractive_index": index}
    diffusion = qpat.solve_fluence(*problem, boundary="robin", **options)
    photons = by_photons(*problem, photons=150_000, anisotropy=0.5, backend=backend.name, **options)
    ratios = np.divide(*(field[0, 8:32, 2:-2, 2:-2].mean(axis=(1, 2)) for field in (photons, diffusion)))
    assert ratios.mean() == pytest.approx(1, abs=0.08) and np.ptp(ratios) < 0.1


@pytest.mark.parametrize(
    "options", [{}, {"collimated": True}, {"transverse_decay": 1.5}, {"boundary": "dirichlet"}], ids=str
)
def test_a_masked_slice_is_a_prism_with_a_smooth_surface(backend, options):
    radius, spacing = disk(61)
    options = {"mask": radius < 1, "boundary": "robin", **options}
    diffusion = qpat.solve_fluence(MU, D, "all", spacing, **options)[0]
    photons = by_photons(MU, D, "all", spacing, photons=100_000, anisotropy=0.0, backend=backend.name, **options)[0]
    assert photons[radius < 0.7].mean() == pytest.approx(diffusion[radius < 0.7].mean(), rel=0.08)
    assert not photons[radius >= 1].any()


def test_a_seed_gives_one_answer_on_any_number_of_threads(monkeypatch):
    def fluence(count, seed):
        monkeypatch.setattr(threads, "available", lambda: count)
        return by_photons(MU, D, ["x-", "y+"], 0.05, mask=np.ones((15, 9, 7), bool), photons=20_011, seed=seed)

    assert np.array_equal(fluence(1, 5), fluence(2, 5)) and np.array_equal(fluence(1, 5), fluence(3, 5))
    assert not np.array_equal(fluence(1, 5), fluence(1, 6))


def test_light_leaves_a_speck_that_absorbs_nothing():
    mask = np.zeros((31, 31), bool)
    mask[2:12, 2:12] = mask[24, 24] = True
    assert np.isfinite(by_photons(0.0, D, np.ones((1, 31, 31)), 0.01, mask=mask, photons=2000)).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"photons": 0}, "photons"),
        ({"photons": 2.5}, "whole number"),
        ({"anisotropy": 1}, "between -1 and 1"),
        ({"seed": -1}, "seed"),
        ({"transport": "rays"}, "monte-carlo"),
        ({"absorption": 50}, "negative in places"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(qpat.InputError, match=message):
        by_photons(**{"absorption": MU, "diffusion": D, "illumination": np.ones((1, 5, 5)), "spacing": 0.1, **change})


def test_diffusion_warns_that_it_has_no_photons():
    with pytest.warns(qpat.QpatWarning, match="monte-carlo"):
        qpat.solve_fluence(MU, D, np.ones((1, 5, 5)), 0.1, photons=1000)
