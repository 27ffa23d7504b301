import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.linalg import spsolve

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend, to_host
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import LightModel, Optics
from qpat_gpu.light.operator import LightField
from qpat_gpu.solvers import conjugate_gradients
from qpat_gpu.solvers.assembled import assemble
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.solvers.multigrid import Multigrid


def blobs(shape, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), min(shape) / 14) > 0


def field(
    backend, shape, spacing, absorption, diffusion, solver="multigrid", mask=None, boundary="dirichlet", **options
):
    lattice = Lattice(shape, spacing)
    lights = np.stack([np.ones(lattice.size), np.linspace(0.1, 1, lattice.size)])
    model = LightModel(Geometry(lattice, mask), lights, Optics(boundary, solver=solver), backend)
    maps = (backend.xp.asarray(np.broadcast_to(value, shape).reshape(-1).copy()) for value in (absorption, diffusion))
    return LightField(model, *maps, **options)


@pytest.mark.parametrize("solver", ["multigrid", "sparse", "auto"])
@pytest.mark.parametrize(("shape", "spacing"), [((91, 78), (0.02, 0.03)), ((25, 22, 19), (0.08, 0.1, 0.11))])
@pytest.mark.parametrize("boundary", ["dirichlet", "robin"])
def test_each_node_agrees_with_superlu_even_in_the_dark(backend, solver, shape, spacing, boundary):
    mask = np.ones(shape, bool)
    mask[:3, :5] = mask[6:8, 3:5] = False
    problem = shape, spacing, 2.0, np.where(blobs(shape), 0.002, 0.006)
    reference = field(get_backend("cpu"), *problem, "multigrid", mask, boundary)
    stencil, source = reference._discretise()
    exact, free = spsolve(assemble(stencil).tocsc(), source.T).T, reference.model.free
    found = to_host(field(backend, *problem, solver, mask, boundary).fluence)
    assert exact[:, free].min() < 1e-6
    assert np.abs(found[:, free] / exact[:, free] - 1).max() < 1e-4


@pytest.mark.parametrize(
    ("shape", "spacing", "contrast", "most"),
    [
        ((100, 67), (0.02, 0.02), 1, 18),
        ((402, 391), (0.005, 0.005), 1, 18),
        ((402, 391), (0.005, 0.005), 1000, 90),
        ((300, 41), (0.005, 0.05), 1, 22),
        ((50, 47, 44), (0.04, 0.04, 0.04), 1000, 70),
        ((64, 60, 9), (0.03, 0.03, 0.2), 1, 22),
    ],
)
def test_multigrid_holds_up(backend, shape, spacing, contrast, most):
    solved = field(backend, shape, spacing, 0.1, np.where(blobs(shape), 0.01 * contrast, 0.01), edge_width=0.0)
    assert solved.solver.iterations <= most


def test_the_cycle_is_symmetric_and_positive(backend):
    shape = (150, 131)
    solved = field(backend, shape, (0.02, 0.02), 0.1, np.where(blobs(shape), 1, 1e-3))
    noise = np.random.default_rng(0).standard_normal((4, solved.model.lattice.size)).astype("f4")
    vectors = backend.xp.asarray(noise) * solved.model.free
    products = to_host(vectors).astype(float) @ to_host(Multigrid(solved.stencil)(vectors)).T
    assert np.abs(products - products.T).max() < 1e-4 * products.max() and np.linalg.eigvalsh(products).min() > 0


def test_a_warm_start_saves_iterations(backend):
    problem = backend, (80, 70), (0.02, 0.02)
    cold = field(*problem, 0.1, 0.01)
    assert field(*problem, 0.1, 0.01, start=cold.fluence).solver.iterations == 0
    assert field(*problem, 0.1000001, 0.01, start=cold.fluence).solver.iterations <= cold.solver.iterations - 4


def test_a_dark_light_in_a_batch_stays_zero(backend):
    lights = np.stack([np.ones((40, 30)), np.zeros((40, 30))])
    found = qpat.solve_fluence(0.1, 0.01, lights, 0.05, solver="multigrid", backend=backend.name)
    assert found[0].min() > 0 and not found[1].any()


def test_a_solve_that_fails_says_so(backend, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 3)
    with pytest.raises(qpat.ConvergenceError, match="did not converge: after 3 iterations"):
        field(backend, (80, 70), (0.02, 0.02), 0.1, 0.01)


def test_a_problem_beyond_memory_is_refused_with_the_estimate(backend):
    huge = np.broadcast_to(1.0, (2000, 2000, 2000))
    with pytest.raises(qpat.TooLargeError, match=r"needs about \d+\.\d GB"):
        qpat.solve_fluence(huge, 0.1, "all", 0.1, backend=backend.name)
    with pytest.raises(qpat.TooLargeError):
        qpat.simulate("volume", 3000)


@pytest.mark.parametrize("sides", [5, 16, 37])
def test_many_right_hand_sides_at_once_match_each_alone(sides):
    rng, lattice = np.random.default_rng(sides), Lattice((13, 22), (1.0, 1.0))
    weights = rng.uniform(0.5, 2, (2, lattice.size)) * lattice.links(np.ones(lattice.size, bool))
    solver = LinearSolver(Stencil(lattice, weights, rng.uniform(0.01, 1, lattice.size)), "direct")
    b = rng.normal(size=(sides, lattice.size))
    assert solver.solve(b, 0) == pytest.approx(np.vstack([solver.solve(row[None], 0) for row in b]), rel=1e-9)
