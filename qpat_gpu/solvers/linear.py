"""Choose and set up a solver for a stencil."""

from __future__ import annotations

from qpat_gpu.backend import Array, backend_of
from qpat_gpu.errors import ConvergenceError, InputError
from qpat_gpu.solvers.assembled import assemble
from qpat_gpu.solvers.conjugate_gradients import TINY, conjugate_gradients, truncated_cg
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.multigrid import Multigrid

SOLVERS = ("auto", "multigrid", "sparse", "direct")
# The 2D grids up to which a factorisation measures faster than multigrid, for a few solves and for dozens.
DIRECT_NODES_FEW_SOLVES = 20_000
DIRECT_NODES_MANY_SOLVES = 40_000
# Where contrasts are so strong that multigrid takes dozens of cycles, the factor's memory sets the limit.
DIRECT_NODES_STIFF = 80_000
# A relative error and the most iterations, on a slice. For a volume, one cycle is all that pays.
APPROXIMATELY = (0.01, 15)


class LinearSolver:
    """Set up once, solve often. Right-hand sides are rows, and are zero outside the problem."""

    def __init__(self, stencil: Stencil, kind: str = "auto", many_solves: bool = False, is_stiff: bool = False) -> None:
        backend, lattice = backend_of(stencil.shunt), stencil.lattice
        factorise = backend.factorise if lattice.ndim == 2 else None
        if kind not in SOLVERS:
            raise InputError(f"Unknown solver {kind!r}; choose one of {', '.join(SOLVERS)}.")
        if kind == "direct" and factorise is None:
            raise InputError("The direct solver takes 2D grids on the CPU only; use the solver 'auto' or 'multigrid'.")
        if kind == "auto":
            most_nodes = DIRECT_NODES_MANY_SOLVES if many_solves else DIRECT_NODES_FEW_SOLVES
            small = lattice.size <= (DIRECT_NODES_STIFF if is_stiff else most_nodes)
            kind = "direct" if factorise and small else "multigrid"
        self.kind = kind
        self.iterations = 0
        self._backend = backend
        self._stencil = stencil
        self._matrix = assemble(stencil) if kind == "sparse" else None
        if factorise and kind == "direct":
            self._inverse = factorise(lattice.shape, stencil.weights, stencil.shunt)
        else:
            self._inverse = Multigrid(stencil)

    def solve(self, b: Array, rtol: float, start: Array | None = None, nodewise_rtol: float | None = None) -> Array:
        """x with |b - A x| <= rtol |b| for each row; see `conjugate_gradients`. b may be overwritten."""
        if self.kind == "direct":
            x = self._inverse(b)
            if not self._backend.xp.isfinite(x.sum()):
                raise ConvergenceError("The direct solve did not converge to finite values. Check the coefficients.")
            return x
        product = self._stencil.apply_into if self._matrix is None else self._sparse_product
        x, iterations = conjugate_gradients(product, self._inverse, b, rtol, start, nodewise_rtol)
        self.iterations += iterations
        return x

    def approximate(self, b: Array) -> Array:
        """A⁻¹ b for one row, closely enough to precondition with: the answer must not depend on the solver."""
        if self.kind == "direct":
            return self._inverse(b)
        xp = self._backend.xp
        size = xp.abs(b).max() + TINY

        def cycle(residual: Array) -> Array:
            return self._inverse(residual.astype(xp.float32)).astype(xp.float64)

        if self._stencil.lattice.ndim == 3:
            return cycle(b / size) * size
        return truncated_cg(self._stencil, cycle, b / size, *APPROXIMATELY, self._backend.check_interval)[0] * size

    def _sparse_product(self, x: Array, out: Array) -> Array:
        for row in range(len(x)):
            out[row] = self._matrix @ x[row].astype(out.dtype)
        return self._backend.kernels.dot(x, out)
