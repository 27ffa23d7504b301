"""The forward problem against analytic solutions, with its convergence rates."""

import numpy as np
import pytest
from scipy import special

import qpat_gpu as qpat
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.solvers.lattice import Lattice

MU, D = 0.4, 0.05
DECAY = np.sqrt(MU / D)


def grid(*shape, side=2.0):
    points = np.meshgrid(*(np.linspace(-side / 2, side / 2, n) for n in shape), indexing="ij")
    return np.stack(points), [side / (n - 1) for n in shape]


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def robin_constants(refractive_index):
    """The extrapolation length 2 A D, and the factor on the entering energy."""
    reflection = effective_reflection(refractive_index)
    return 2 * D * (1 + reflection) / (1 - reflection), 4 / (1 - reflection)


def test_haskells_reflection():
    assert [effective_reflection(n) for n in (1, 1.33, 1.4)] == pytest.approx([0, 0.431, 0.493], abs=1e-3)


@pytest.mark.parametrize("face_mean", ["arithmetic", "harmonic"])
@pytest.mark.parametrize("cells", [(12, 8), (6, 8, 4)])
def test_second_order_convergence_to_a_manufactured_solution(backend, face_mean, cells):
    errors = []
    for factor in (2, 4, 8):
        points, spacing = grid(*(factor * n + 1 for n in cells))
        x, y = points[:2]
        # With u = exp(x + y² + z / 2), mu = div(D grad u) / u.
        exact, slope2 = np.exp(x + y**2 + points[2:].sum(axis=0) / 2), 1 + 4 * y**2 + (len(cells) - 2) / 4
        diffusion = 1 + np.sin(x + y) / 3
        absorption = diffusion * (slope2 + 2) + np.cos(x + y) / 3 * (1 + 2 * y)
        found = qpat.solve_fluence(
            absorption, diffusion, exact[None], spacing, face_mean=face_mean, backend=backend.name
        )
        errors.append(np.abs(found[0] / exact - 1).max())
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


def slab(nodes, backend, **options):
    """Lit at x = -1, and so wide that its middle is one-dimensional."""
    mask = np.ones((nodes, 5), bool)
    fluence = qpat.solve_fluence(
        MU, D, "x-", (2 / (nodes - 1), 1e3), mask=mask, boundary="robin", backend=backend.name, **options
    )
    return np.linspace(0, 2, nodes), fluence[0, :, 2]


def slab_solution(depth, decay, length, at_front, at_back=0.0):
    """The solution of u'' = decay² u with u - length u' = at_front, and u + length u' = at_back at depth 2."""
    rates = np.array([-decay, decay])
    return np.exp(np.outer(depth, rates)) @ np.linalg.solve(
        [1 - length * rates, (1 + length * rates) * np.exp(2 * rates)], [at_front, at_back]
    )


@pytest.mark.parametrize("transverse_decay", [0.0, 1.7])
def test_a_robin_slab_converges_at_second_order(backend, transverse_decay):
    errors = []
    for nodes in (41, 81, 161):
        depth, found = slab(nodes, backend, transverse_decay=transverse_decay)
        exact = slab_solution(depth, np.hypot(DECAY, transverse_decay), *robin_constants(1.37))
        errors.append(np.abs(found / exact - 1).max())
    assert orders(errors) == pytest.approx([2, 2], abs=0.1) and errors[-1] < 1e-3


def test_a_collimated_beam_on_a_slab(backend):
    total, (length, _) = 1 / (3 * D), robin_constants(1.0)
    size = (total - MU) / (MU - D * total**2)
    depth, found = slab(801, backend, collimated=True, refractive_index=1.0)
    ends = -size * (1 + length * total), -size * (1 - length * total) * np.exp(-2 * total)
    exact = (1 + size) * np.exp(-total * depth) + slab_solution(depth, DECAY, length, *ends)
    assert found == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize(("shape", "tolerance"), [((161, 141), 0.01), ((61, 57, 53), 0.02)])
def test_a_disk_and_a_sphere_through_a_mask(backend, shape, tolerance):
    points, spacing = grid(*shape, side=2.2)
    radius, (length, gain) = np.linalg.norm(points, axis=0), robin_constants(1.37)
    bessel = (
        (special.iv, special.ivp)
        if len(shape) == 2
        else (special.spherical_in, lambda n, z: special.spherical_in(n, z, True))
    )
    exact = gain * bessel[0](0, DECAY * radius) / (bessel[0](0, DECAY) + length * DECAY * bessel[1](0, DECAY))
    found = qpat.solve_fluence(MU, D, "all", spacing, mask=radius < 1, boundary="robin", backend=backend.name)[0]
    assert found[radius < 0.9] == pytest.approx(exact[radius < 0.9], rel=tolerance)
    assert not found[radius >= 1].any()


def test_a_dirichlet_disk_with_an_angular_light(backend):
    (x, y), spacing = grid(121, 121, side=2.2)
    radius = np.hypot(x, y)
    exact = special.iv(0, DECAY * radius) + special.iv(1, DECAY * radius) * np.cos(np.arctan2(y, x))
    found = qpat.solve_fluence(MU, D, exact[None], spacing, mask=radius < 1, backend=backend.name)[0]
    assert found[radius < 1] == pytest.approx(exact[radius < 1], rel=2e-3)


@pytest.mark.parametrize(("shape", "area"), [((81, 71), 2 * np.pi), ((51, 47, 45), 4 * np.pi)])
def test_curved_surfaces_have_their_true_area(shape, area):
    points, spacing = grid(*shape, side=2.3)
    geometry = Geometry(Lattice(shape, tuple(spacing)), np.linalg.norm(points, axis=0) < 1)
    assert sum(facets.area.sum() for facets in geometry.facets) * np.prod(spacing) == pytest.approx(area, rel=0.015)


def test_separate_pieces_do_not_share_light(backend):
    mask = np.zeros((30, 20), bool)
    mask[2:12, 2:18] = mask[16:28, 2:18] = True
    mask[20:23, 8:11] = False
    light = np.zeros((1, 30, 20))
    light[:, 14:] = 1
    found = qpat.solve_fluence(MU, D, light, 0.1, mask=mask, boundary="robin", backend=backend.name)[0]
    assert np.abs(found[:14]).max() < 1e-9 and found[14:][mask[14:]].min() > 0.1


def test_lights_in_words():
    given = {"pressure": np.ones((2, 21, 11)), "spacing": 0.1}
    beam, face = qpat.Measurement(**given, illumination=["y-,width=0.4,centre=0.5,strength=3", "x+"]).illumination
    assert beam[[3, 5, 7], 0] == pytest.approx([1.5, 3, 1.5]) and not beam[:, 1:].any()
    assert face[-1].all() and not face[:-1].any()
    for words in ("z-", "all,width=1", "x-,width=-1", "x-,colour=2"):
        with pytest.raises(qpat.InputError, match="light"):
            qpat.Measurement(**given, illumination=[words, "all"])
