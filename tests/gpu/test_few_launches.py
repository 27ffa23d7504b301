"""What lets a card do much in one launch: fused formulas, and the whole solve of a small grid."""

from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import qpat_gpu as qpat
from qpat_gpu.backend import get_backend, to_host
from qpat_gpu.backend.fusion import IN_C, fused
from qpat_gpu.backend.gpu import kernels as gpu_kernels
from qpat_gpu.backend.gpu.launcher import cuda_source
from qpat_gpu.solvers import conjugate_gradients
from qpat_gpu.solvers.assembled import assemble
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.multigrid import shapes_of_levels
from qpat_gpu.solvers.stack import StackSolver
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import prepare
from qpat_gpu.tissue.unknown_light.solver import UnknownLightSolver
from qpat_gpu.tissue.unknown_light.terms.base import student_weight
from tests.gpu import stand_in
from tests.gpu.host_build import Sanitized, SanitizerReport, elementwise_function
from tests.gpu.strict_array import counts, used
from tests.gpu.test_cuda_source import nvrtc_log, open_with
from tests.support import RECONSTRUCTIONS, scan


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_each_fused_operation_is_numpys(cupy, dtype):
    @fused
    def every_operation(a, b, number, flag):
        given = {np.where: (flag, a, number), np.maximum: (np.log(a - 1), b), np.minimum: (np.log(a - 1), b)}
        return (a**2, *(f(*given.get(f) or (a, b)[: f.nin]) for f in IN_C))

    rng = np.random.default_rng(0)
    a, b, flag = (rng.uniform(0.1, 2, shape).astype(dtype) for shape in ((3, 40), (40,), (3, 1)))
    flag = 1 * (flag > 1).astype(dtype)
    on_card = every_operation(*map(cupy.asarray, (a, b)), 3, cupy.asarray(flag))
    assert counts["launches"] == 1 and counts["operations"] == 0
    with np.errstate(invalid="ignore"):
        for found, expected in zip(map(to_host, on_card), every_operation(a, b, 3, flag), strict=True):
            assert found.dtype == dtype and np.allclose(found, expected, rtol=1e-5, atol=1e-6, equal_nan=True)


@pytest.mark.parametrize("mistake", [np.sin, np.sum, lambda a: a if a > 0 else -a])
def test_what_cannot_be_fused_is_refused(cupy, mistake):
    with pytest.raises(TypeError, match="A fused function cannot"):
        fused(lambda a: mistake(a))(cupy.ones(3))


def test_a_changed_prior_reaches_the_kernels(cupy):
    usual = float(student_weight(cupy.ones(1))[0])
    with priors.changed(student_degrees=1.0):
        assert float(student_weight(cupy.ones(1))[0]) == 0.5 != usual
    assert float(student_weight(cupy.ones(1))[0]) == usual


def test_nvrtc_compiles_the_formulas_of_a_whole_run(cupy):
    stand_in.formulas.clear()
    qpat.form_image(RECONSTRUCTIONS["auto, from signals"]()[0], backend="gpu")
    qpat.reconstruct(scan("mouse", 30).measurement, backend="gpu", max_iterations=1)
    numbered = [(*formula[:3], f"formula{k}") for k, formula in enumerate(stand_in.formulas)]
    assert len(numbered) > 20
    nvrtc_log("\n".join(f"__device__ {elementwise_function(*formula)}" for formula in numbered), 80)


def test_a_straight_arrays_width_is_averaged_on_the_card_too(cupy):
    nodes = {"grid": (21, 8), "spacing": 0.005, "origin": (-0.05, 0.1)}
    signals = qpat.Signals(np.eye(8, 200), "line,pitch=0.06", 4e7, element_width=0.05, **nodes)
    on_cpu, on_gpu = (qpat.acoustic_operator(signals, backend) for backend in ("cpu", "gpu"))
    image = np.random.default_rng(0).random(21 * 8)
    assert on_gpu.T @ (on_gpu @ image) == pytest.approx(on_cpu.T @ (on_cpu @ image), rel=1e-9)
    assert ("cupyx.scipy.sparse.csr_matrix.__matmul__", 2, ()) in used


def test_an_element_of_a_vector_is_a_view(cupy):
    vector = cupy.zeros(3)
    element = vector[1]
    vector += 2
    assert float(element) == 2


def solve_error(backend, shape, spacing=None, rows=(2,)):
    """Of random stencils with holes and a leaky border, against SuperLU."""
    rng, lattice = np.random.default_rng(0), Lattice(shape, spacing or (1.0,) * len(shape))
    inside = rng.random(lattice.size) > 0.1
    weights = rng.uniform(0.1, 1, (3, len(shape), lattice.size)) * lattice.links(inside)
    weights /= np.square(lattice.spacing)[:, None]
    leaks = inside * (lattice.collect(*[1.0 * lattice.links(inside)] * 2) < 2 * len(shape)) * rng.random((3, 1))
    shunts, b = leaks + 0.01 * inside, 1e-20 * inside * rng.standard_normal((*rows, 3, lattice.size))
    b[..., 1, :] *= np.arange(np.prod(rows)).reshape(*rows, 1) > 0  # one light is dark

    upload = backend.xp.asarray
    found = to_host(StackSolver(lattice, *map(upload, (weights, shunts, leaks))).solve(upload(b.copy()), 1e-10))
    errors = []
    for k in range(3):
        matrix = assemble(Stencil(lattice, weights[k], shunts[k]))[inside][:, inside]
        expected = spsolve(matrix.tocsc(), b[..., k, inside].reshape(-1, inside.sum()).T).T
        errors.append(abs(found[..., k, inside] - expected).max() / abs(expected).max())
    return max(errors)


GRIDS = [((37, 23), None), ((1, 9), None), ((7, 5, 9), None), ((20, 33), (1.0, 3.0))]


@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_a_stack_is_solved_in_one_launch_and_few_iterations(cupy, monkeypatch, shape, spacing):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 40)
    assert solve_error(get_backend("gpu"), shape, spacing) < 1e-8
    assert counts["launches"] == 1 and counts["waits"] == 2  # for the residuals, and for the answer


@pytest.mark.parametrize("rows", [(2,), (11,)])
@pytest.mark.parametrize(("shape", "spacing"), GRIDS)
def test_the_cpu_solves_the_same_stacks(shape, spacing, rows):
    assert solve_error(get_backend("cpu"), shape, spacing, rows) < 1e-8


def test_a_small_solve_that_fails_says_so(cupy, monkeypatch):
    monkeypatch.setattr(conjugate_gradients, "MAX_ITERATIONS", 2)
    with pytest.raises(qpat.ConvergenceError, match="after 2 iterations"):
        solve_error(get_backend("gpu"), (37, 23))


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
def test_the_small_solve_is_clean_under_the_sanitizers(monkeypatch, build_folder, sanitizer):
    assert f"#define LEVEL_FIELDS {gpu_kernels.LEVEL_FIELDS}\n" in cuda_source()
    backend = open_with(monkeypatch, partial(Sanitized, sanitizer, build_folder))
    for shape in ((5, 4), (3, 2, 3)):
        x, reached = small_solve(backend, shape)
        assert np.isfinite(to_host(x)).all() and float(reached.max()) < 0.1


def small_solve(backend, shape):
    """Two iterations, since each barrier of real threads is slow."""
    lattice, xp = Lattice(shape, (1.0,) * len(shape)), backend.xp
    weights, ones = xp.asarray(1.0 * lattice.links(np.ones(lattice.size, bool))[None]), xp.ones((1, lattice.size))
    return backend.kernels.solve_small(shapes_of_levels(lattice), weights, ones, ones / 2, ones.copy(), 1e-9, 2)


def test_a_missing_barrier_in_the_small_solve_is_caught(monkeypatch, build_folder):
    build = partial(Sanitized, "thread", build_folder)
    backend = open_with(monkeypatch, build, "p[i] : 0);\n        __syncthreads();", "p[i] : 0);")
    with pytest.raises(SanitizerReport, match="data race"):
        small_solve(backend, (5, 4))


def test_a_step_of_the_tissue_stays_within_its_budget(cupy):
    solver = UnknownLightSolver(prepare(scan("mouse", 30).measurement, qpat.Settings(), get_backend("gpu")))
    counts.clear()
    inner_iterations = solver.optimiser.step().inner_iterations
    assert counts["launches"] + counts["operations"] < 800 + 180 * inner_iterations


def test_opening_a_card_announces_the_first_compiling(monkeypatch, library, tmp_path, caplog):
    monkeypatch.setenv("CUPY_CACHE_DIR", str(tmp_path / "kernels"))
    for is_first in (True, False):
        caplog.clear()
        stand_in.install(monkeypatch, library)
        get_backend("gpu")
        assert ("Compiling" in caplog.text) == is_first
