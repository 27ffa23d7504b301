"""The light solver and the pointwise search."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

import qpat_gpu as qpat
from benchmarks.timing import Shape, best_times, growth
from qpat_gpu.backend import get_backend
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.model import LightModel, Optics
from qpat_gpu.light.operator import LightField
from qpat_gpu.phantoms.paper import paper_phantom
from qpat_gpu.solvers.assembled import assemble
from qpat_gpu.solvers.lattice import Lattice
from qpat_gpu.tissue.sqh.costs import PaperCost
from qpat_gpu.tissue.sqh.hamiltonian import fused_search, tensor_search

RTOL = 1e-10


def heart_and_lungs(shape: Shape) -> dict[str, Any]:
    """The arguments of `solve_fluence` for the paper's case 3, whose D jumps by 167 to 1."""
    points = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    points = np.broadcast_arrays(*points)
    absorption, diffusion = paper_phantom(3, len(shape)).medium(points)
    lights, spacing = np.exp(np.stack(points[:2])), [2 / (n - 1) for n in shape]
    return {"absorption": absorption, "diffusion": diffusion, "illumination": lights, "spacing": spacing}


def peer_system(problem: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """The same equations as a matrix of the inner nodes. The peers are not charged for assembling it."""
    lattice = Lattice(problem["absorption"].shape, tuple(problem["spacing"]))
    model = LightModel(Geometry(lattice), problem["illumination"].reshape(2, -1), Optics(), get_backend("cpu"))
    field = LightField(model, problem["absorption"].reshape(-1), problem["diffusion"].reshape(-1))
    matrix = assemble(field.stencil)[model.free][:, model.free]
    return matrix, np.ascontiguousarray((matrix @ field.fluence[:, model.free].T).T)


def superlu(matrix: Any) -> Any:
    """With the ordering that suits a symmetric matrix, which is faster than the default."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def search(backend: str) -> None:
    rng, upload = np.random.default_rng(0), get_backend(backend).xp.asarray
    cost, penalty = PaperCost(0.03, 0.01, 0.01, 20.0, 1 / 300), 10.0
    terms = rng.uniform(0.01, 0.1, (5, 101**2)) * [[10], [-10], [1], [10], [1]]
    absorptions, diffusions = np.linspace(0.03, 1.03, 101), np.linspace(0.003, 0.1, 101)
    on_device = upload(absorptions), (diffusions[0], diffusions[-1]), upload(terms)
    calls = [
        lambda: tensor_search(cost, penalty, absorptions, diffusions, terms),
        lambda: fused_search(cost, penalty, *on_device),
    ]
    tensor, fused = best_times(backend, 3, *calls)
    fused = min(fused, *best_times(backend, 20, calls[1]))
    print(f"101² × 101²: NumPy tensor {tensor:.3f} s, fused {1e3 * fused:.2f} ms: {tensor / fused:.0f} times")


def _compare_solvers(backend: str, shape: Shape) -> None:
    import pyamg

    problem = heart_and_lungs(shape)
    matrix, sources = peer_system(problem)

    def with_pyamg() -> None:
        solver = pyamg.ruge_stuben_solver(matrix)
        for source in sources:
            solver.solve(source, tol=RTOL, accel="cg", maxiter=500)

    def ours() -> None:
        qpat.solve_fluence(**problem, rtol=RTOL, backend=backend)

    # SuperLU is left out in 3D, where its factors alone would take tens of gigabytes.
    peers = {"PyAMG": with_pyamg} | (
        {"SuperLU": lambda: superlu(matrix.tocsc()).solve(sources.T)} if len(shape) == 2 else {}
    )
    times = best_times(backend, 2, ours, ours, ours, *peers.values())
    own, others = min(times[:3]), ", ".join(f"{name} {seconds:.2f} s" for name, seconds in zip(peers, times[3:]))
    print(f"{shape}: solve_fluence {own:.3f} s, {others}: {min(times[3:]) / own:.1f} times")


def solver(backend: str) -> None:
    for shape in ((1003, 997), (103, 99, 97)):
        _compare_solvers(backend, shape)


def bandwidth(backend: str) -> None:
    """The stencil against the threaded update p = z + r p, which only streams memory."""
    chosen, shape = get_backend(backend), (257, 255, 253)
    xp, kernels, nodes = chosen.xp, chosen.kernels, prod(shape)
    weights, shunt, x, out = xp.ones((3, nodes)), xp.ones(nodes), xp.ones((2, nodes)), xp.ones((2, nodes))
    calls = lambda: kernels.apply(shape, weights, shunt, x, out), lambda: kernels.redirect(xp.ones(2), x, out)
    stencil, stream = best_times(backend, 8, *calls)
    stencil, stream = 8 * 8 * nodes / stencil / 1e9, 6 * 8 * nodes / stream / 1e9
    print(f"{shape}: stencil {stencil:.1f} GB/s, streaming {stream:.1f} GB/s: {stencil / stream:.0%}")


def scaling(backend: str) -> None:
    for shapes in ([(317, 315), (1003, 997)], [(1003, 997), (3171, 3153)], [(103, 99, 97), (221, 213, 210)]):
        problems = [heart_and_lungs(shape) for shape in shapes]
        calls: list[Any] = [lambda p=p: qpat.solve_fluence(**p, backend=backend) for p in problems]
        growth(f"solve in {len(shapes[0])}D", backend, [prod(shape) for shape in shapes], calls)
    for phantom in ("paper2", "smooth"):
        scans = [qpat.simulate(phantom, cells, refinement=2).measurement for cells in (100, 319)]
        calls = [lambda scan=scan: qpat.reconstruct(scan, backend=backend) for scan in scans]
        growth(f"auto on {phantom}", backend, [prod(scan.grid) for scan in scans], calls)
