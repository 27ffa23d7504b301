"""Several stencils on one lattice, solved side by side: one for each image of a scan."""

from __future__ import annotations

from qpat_gpu.backend import Array, backend_of
from qpat_gpu.errors import ConvergenceError
from qpat_gpu.solvers import conjugate_gradients
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.solvers.multigrid import shapes_of_levels


class StackSolver:
    """`weights` are (stencils, axes, nodes), and `shunts` and `leaks` (stencils, nodes); see `Stencil`.

    On a card, a small grid is solved in one launch, by a block of threads for each stencil and right-hand side.
    """

    def __init__(self, lattice: Lattice, weights: Array, shunts: Array, leaks: Array, kind: str = "auto") -> None:
        self._backend = backend = backend_of(shunts)
        self._lattice, self._stencils = lattice, (weights, shunts, leaks)
        self._in_one_launch = kind in ("auto", "multigrid") and lattice.size <= backend.one_launch_nodes
        if not self._in_one_launch:
            self._solvers = backend.each(lambda *own: LinearSolver(Stencil(lattice, *own), kind, True), *self._stencils)

    @property
    def serves_several_threads(self) -> bool:
        """Multigrid has one set of buffers."""
        return not self._in_one_launch and self._solvers[0].kind == "direct"

    def solve(self, b: Array, rtol: float) -> Array:
        """x with |b − A x| ≤ rtol |b|, for each row of b (..., stencils, nodes). b is overwritten."""
        if self._in_one_launch:
            return self._solve_in_one_launch(b, rtol)

        def solve_one(number: int, solver: LinearSolver) -> None:
            own = b[..., number, :]
            rows = self._backend.xp.ascontiguousarray(own).reshape(-1, own.shape[-1])
            own[...] = solver.solve(rows, rtol).reshape(own.shape)

        self._backend.each(solve_one, range(len(self._solvers)), self._solvers)
        return b

    def _solve_in_one_launch(self, b: Array, rtol: float) -> Array:
        levels, limit = shapes_of_levels(self._lattice), conjugate_gradients.MAX_ITERATIONS
        x, residuals = self._backend.kernels.solve_small(levels, *self._stencils, b, rtol, limit)
        if not (reached := float(residuals.max())) <= rtol:
            raise ConvergenceError(conjugate_gradients.failure_message(limit, reached, rtol))
        return x
