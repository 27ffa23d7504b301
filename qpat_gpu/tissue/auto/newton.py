"""One Gauss-Newton step of the node-by-node fit, by preconditioned conjugate gradients on the normal equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.solvers.conjugate_gradients import truncated_cg
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue.auto.penalty import Penalty
from qpat_gpu.tissue.auto.unknowns import SCALARS, Unknowns
from qpat_gpu.tissue.model.forward import Prediction, normal_matrix, within_bounds
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.model_error import squared_fall
from qpat_gpu.tissue.model.priors import (
    EXPONENT_SPREAD,
    HELD,
    Quadratic,
    ScatteringPrior,
    given_values,
    staying_near,
    with_light,
)

FORCING = 0.01
DEPARTURE_MASS = 0.3
# By the number of axes. A slice can afford products so exact that multigrid ends where the direct solver does.
PRODUCT_ACCURACY = {2: 0.01, 3: 1.0}


class Step(NamedTuple):
    prediction: Prediction
    exponent: float
    fall: float  # of the objective
    iterations: int


def _scalar_prior(prediction: Prediction, scalars: np.ndarray, prior: ScatteringPrior) -> Quadratic:
    bulk = given_values(prediction.channel, scalars[:3]) + staying_near(prediction.channel, scalars[:3])
    exponent = np.array([[0, 0, 0, HELD**0.5 if prior.exponent_held else 1 / EXPONENT_SPREAD]])
    return Quadratic(np.pad(bulk.rows, ((0, 0), (0, 1))), bulk.targets) + Quadratic(
        exponent, exponent[:, 3] * (scalars[3] if prior.exponent_held else prior.exponent)
    )


class NewtonSystem:
    """The misfit and the penalty of one wavelength, expanded about `point`."""

    def __init__(
        self, point: Unknowns, prediction: Prediction, misfit: Misfit, penalty: Penalty, prior: ScatteringPrior
    ) -> None:
        model = prediction.channel.model
        xp, lattice = model.backend.xp, model.lattice
        self.point, self.prediction, self.misfit, self._xp = point, prediction, misfit, xp
        self._by_image, self.curvature = misfit.linearise(prediction.image)
        self.contrast = Stencil(lattice, penalty.contrast_faces, penalty.contrast_nodes)
        self.departure = Stencil(lattice, penalty.departure_faces, penalty.departure_nodes)
        scalar_prior = with_light(_scalar_prior(prediction, to_host(point.scalars), prior), prediction.channel)
        self.scalar_rows, self._scalar_targets = xp.asarray(scalar_prior.rows), xp.asarray(scalar_prior.targets)
        self._rtol = PRODUCT_ACCURACY[lattice.ndim] * prediction.product_rtol(self.curvature)

        # The scalars are coupled tightly, so they get an exact block of their own.
        root, units = xp.sqrt(self.curvature), xp.eye(len(point.few))[:SCALARS]
        columns = xp.stack([root * self.derivative(xp.concatenate([xp.zeros(2 * lattice.size), row])) for row in units])
        block = normal_matrix(prediction, root, columns, self._rtol) + self.scalar_rows.T @ self.scalar_rows
        self._scalar_inverse = xp.linalg.inv(block)

        def solver(stencil: Stencil, mass: Array) -> LinearSolver:
            return LinearSolver(Stencil(lattice, stencil.weights, stencil.shunt + mass), model.optics.solver, True)

        mass = (self.curvature * prediction.image**2).sum(axis=0)
        self._contrast_solver = solver(self.contrast, mass / (1 + prediction.channel.point_spread))
        # The data see scattering only through a smoothing. This mass is right where they and the penalty balance.
        stiffness = lattice.collect(penalty.departure_faces, penalty.departure_faces) / (2 * lattice.ndim)
        mass = DEPARTURE_MASS * point.leverage * xp.sqrt(stiffness * mass * squared_fall(model, prediction.fluence))
        self._departure_solver = None if prior.tied else solver(self.departure, mass)

    def derivative(self, vector: Array) -> Array:
        return self.prediction.derivative(self.point.derivative(vector), self._rtol)

    def adjoint(self, by_image: Array) -> Array:
        return self.point.adjoint(self.prediction.adjoint(by_image, self._rtol))

    def _penalty_gradient(self, vector: Array, targets: Array | float = 0.0) -> Array:
        x, rows = self.point.like(vector), self.scalar_rows
        parts = [self.contrast(x.contrast), self.departure(x.departure), (rows @ x.few - targets) @ rows]
        return self._xp.concatenate(parts)

    def _product(self, vector: Array) -> Array:
        return self.adjoint(self.curvature * self.derivative(vector)) + self._penalty_gradient(vector)

    def _precondition(self, vector: Array) -> Array:
        x, solver = self.point.like(vector), self._departure_solver
        departure = 0 * x.departure if solver is None else solver.approximate(x.departure[None])[0]
        contrast = self._contrast_solver.approximate(x.contrast[None])[0]
        return self._xp.concatenate([contrast, departure, self._scalar_inverse @ x.few])

    def solve(self, force: Array, forcing: float, most_iterations: int) -> tuple[Array, int]:
        return truncated_cg(self._product, self._precondition, force, forcing, most_iterations)

    def objective(self, x: Unknowns, prediction: Prediction) -> float:
        energy = (x.contrast * self.contrast(x.contrast)).sum() + (x.departure * self.departure(x.departure)).sum()
        energy += ((self.scalar_rows @ x.few - self._scalar_targets) ** 2).sum()
        return float(self.misfit.costs(prediction.image).sum() + energy / 2)

    def step(self, most_iterations: int) -> Step:
        channel = self.prediction.channel
        gradient = self.adjoint(self._by_image) + self._penalty_gradient(self.point.vector, self._scalar_targets)
        direction, iterations = self.solve(-gradient, FORCING, most_iterations)
        before = self.objective(self.point, self.prediction)
        length = 1 / max(1.0, float(abs(self.point.like(direction).scalars).max()))
        for _ in range(5):
            moved = self.point.moved(length * direction)
            trial = Prediction(channel, within_bounds(channel, moved.medium()), self.prediction.fluence)
            fall = before - self.objective(moved, trial)
            if fall > 0:
                return Step(trial, float(moved.exponent), fall, iterations)
            length /= 2.5
        return Step(self.prediction, float(self.point.exponent), 0.0, iterations)
