"""Preconditioned conjugate gradients, batched over right-hand sides, whose scalars stay on the device."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite

from qpat_gpu.backend import Array, array_module, backend_of
from qpat_gpu.backend.fusion import fused
from qpat_gpu.errors import ConvergenceError

MAX_ITERATIONS = 500
# Below this share of the largest value, rounding hides a node's own error.
DARKEST_RESOLVED = 1e-11
TINY = 1e-300


def _nodewise_error(x: Array, correction: Array) -> Array:
    xp = array_module(x)
    size = xp.abs(x)
    size += DARKEST_RESOLVED * size.max() + TINY
    xp.divide(correction, size, out=size)
    return xp.maximum(size.max(), -size.min())


def failure_message(iterations: int, reached: float, rtol: float) -> str:
    return (
        f"The linear solve did not converge: after {iterations} iterations its relative residual is {reached:.1e}, "
        f"and {rtol:.1e} was asked for. Check the coefficients for extreme values, or loosen the tolerance."
    )


def conjugate_gradients(
    apply_into: Callable[[Array, Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    rtol: float,
    start: Array | None = None,
    nodewise_rtol: float | None = None,
    max_iterations: int | None = None,
) -> tuple[Array, int]:
    """Solve A x = b for each row of b, which is overwritten. Returns x and the number of iterations.

    A row stops when |b - A x| <= rtol |b|. With `nodewise_rtol` it goes on until the preconditioned residual, which
    estimates the error, is also below that share of x at every node. Raises ConvergenceError otherwise.

    `apply_into(x, out)` sets out = A x and returns x . A x. The preconditioner and the search direction are in single
    precision; x and the residual are in double, so the answer is too.
    """
    backend = backend_of(b)
    xp, kernels = backend.xp, backend.kernels
    limit = MAX_ITERATIONS if max_iterations is None else max_iterations
    norm2 = kernels.dot(b, b)
    target = rtol**2 * norm2 + TINY
    x, r, q = xp.zeros(b.shape), b, xp.zeros(b.shape)
    if start is not None:
        xp.multiply(start, (norm2 > 0)[:, None], out=x)
        apply_into(x, q)
        r -= q
    p, scaled_r = xp.zeros(b.shape, xp.float32), xp.empty(b.shape, xp.float32)
    # Scaling keeps the single-precision copy in range, whatever the units.
    scale = 1 / xp.sqrt((norm2 if start is None else kernels.dot(r, r)) + TINY)
    rr = kernels.advance(xp.zeros(len(b)), scale, p, q, x, r, scaled_r)
    ones, rz, previous, factor = xp.ones((4, len(b)))
    for iteration in range(limit + 1):
        z = None
        if iteration % backend.check_interval == 0 or iteration == limit:
            excess = float((rr / target).max())
            if excess <= 1 and nodewise_rtol is not None:
                z = precondition(scaled_r)
                errors = xp.stack([_nodewise_error(x[row], z[row]) for row in range(len(b))]) / scale / nodewise_rtol
                excess = float(errors.max())
                target = xp.where(errors > 1, rr / (4 * xp.maximum(errors, 1) ** 2), target) + TINY
            if excess <= 1:
                return x, iteration
            if iteration == limit or not isfinite(excess):
                break
        z = precondition(scaled_r) if z is None else z
        previous, rz = rz, kernels.dot(scaled_r, z, previous)
        kernels.redirect(kernels.quotient(rz, previous, ones, rr, target, factor), z, p)
        curvature = apply_into(p, q)
        rr = kernels.advance(
            kernels.quotient(rz, curvature, scale, rr, target, factor), scale, p, q, x, r, scaled_r, rr
        )
    reached = float(xp.sqrt((rr / (norm2 + TINY)).max()))
    raise ConvergenceError(failure_message(iteration, reached, rtol))


@fused
def _along(x: Array, r: Array, p: Array, q: Array, rz: Array, pq: Array) -> tuple[Array, Array]:
    """x and its residual, after the best step along p. q is A p."""
    step = rz / (pq + TINY)
    return x + step * p, r - step * q


@fused
def _next_direction(z: Array, p: Array, qz: Array, pq: Array) -> Array:
    """Polak and Ribière's ratio tolerates an operator and a preconditioner that are only nearly linear."""
    return z - qz / (pq + TINY) * p


def truncated_cg(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    rtol: float,
    max_iterations: int,
    check_interval: int = 1,
) -> tuple[Array, int]:
    """Improve on x = 0 for one system until the preconditioned residual's norm falls by `rtol` or the budget is spent.

    For Newton steps, which any iterate serves; the caller judges convergence by its own objective.
    Where each product is itself a few solves, one look at a scalar per iteration costs nothing.
    """
    backend = backend_of(b)

    def dot(first: Array, second: Array) -> Array:
        if first.ndim == 1:
            return first @ second
        return backend.kernels.dot(first.reshape(1, -1), second.reshape(1, -1))[0]

    x, r = backend.xp.zeros_like(b), b
    p = precondition(r)
    rz = dot(r, p)
    target = rtol**2 * rz
    for iteration in range(max_iterations):
        if iteration % check_interval == 0 and not float(rz - target) > 0:
            return x, iteration
        q = apply(p)
        pq = dot(p, q)
        x, r = _along(x, r, p, q, rz, pq)
        z = precondition(r)
        rz, p = dot(r, z), _next_direction(z, p, dot(q, z), pq)
    return x, max_iterations
