"""Minimise the sum of the terms by Gauss-Newton steps. Near a point each term is |r + J step|² / 2, so a step solves

    (sum of JᵀJ) step = −(sum of Jᵀ r)

by preconditioned conjugate gradients, and a line search shortens it until the objective falls.
"""

from __future__ import annotations

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.solvers.conjugate_gradients import truncated_cg
from qpat_gpu.tissue.unknown_light.cells_following import CellsFollowing
from qpat_gpu.tissue.unknown_light.fluence import (
    Point,
    Tangent,
    Transport,
    energy_share_at,
    solve_point,
    transport_at,
)
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import AtLastPoint, Term

# Tuned for speed on simulated scans.
INNER_RTOL, INNER_STEPS = 0.05, 12
LONGEST_STEP = 0.8  # in any log fluence
HALVINGS = 6
MAPS_PER_WEIGHT = 3  # that the curvature holds at its peak


class WeightCurvature(NamedTuple):
    """Each term's Gauss-Newton Hessian and gradient by the weights, while the cells follow them."""

    absorption_changes: Array  # (weights, images, cells): of its logarithm, under a unit step of each weight
    hessians: Array  # (terms, weights, weights)
    gradients: Array  # (terms, weights)


class Descent(NamedTuple):
    objective: float
    fall: float  # 0 if the line search found no lower point
    inner_iterations: int
    predicted_fall: float  # under the whole step
    inverse_hessian: Array  # by the weights, which preconditioned the step


@fused
def _weighted_squares(before: Array, log_absorption: Array, log_fluence: Array, counts: Array) -> tuple[Array, Array]:
    weights = np.exp(log_absorption + log_fluence) * counts
    return (log_absorption - before) ** 2 * weights, weights


def size_of_change(scene: Scene, before: Point, after: Point) -> float:
    """The root mean square change of log absorption below the skin, with each cell weighted by the energy that it
    absorbs. Else a vessel that is still moving would be lost among the many cells of the bulk."""
    squares, weights = _weighted_squares(before.log_absorption, *after[:2], scene.below_skin)
    return float(squares.sum() / weights.sum()) ** 0.5


@fused
def _over_diagonals(values: Array, brightness: Array, brightness_diagonal: Array, colour_diagonal: Array) -> Array:
    return brightness / brightness_diagonal + (values - brightness) / colour_diagonal


@fused
def _cell_step(
    wanted_energy: Array, reweighted_energy: Array, log_fluence_step: Array, linear_step: Array, energy_share: Array
) -> Array:
    """Visible cells reach the wanted energy exactly, and dark ones take the linear step."""
    exact = np.log(wanted_energy / reweighted_energy + TINY) - (1 - energy_share) * log_fluence_step
    linear = np.minimum(np.maximum(linear_step, -2 * LONGEST_STEP), 2 * LONGEST_STEP)
    return energy_share * exact + (1 - energy_share) * linear


class _NormalEquations:
    """About one point. A step is one vector: the cells' steps (images × cells), and then the weights' steps.

    The cells also follow the weights. A weight's step is then nearly independent of the cells', which preconditions
    the equations.
    """

    def __init__(self, scene: Scene, terms: list[Term], tangent: Tangent, image: ModelImage) -> None:
        point = tangent.point
        self._scene, self._shape, self._cells = scene, point.log_absorption.shape, point.log_absorption.size
        self.image, self.tangent = image, tangent
        self._resisting = [term.resists_weights for term in terms]
        self._terms = [term.linearise(point, self.image) for term in terms]

        self._of_cells = [term for term in self._terms if term.slopes is None]
        of_weights = [term for term in self._terms if term.slopes is not None]
        self._weight_slopes = scene.xp.concatenate([term.slopes for term in of_weights], axis=1)
        self._weight_residuals = scene.xp.concatenate([term.residual for term in of_weights])

        self._following = CellsFollowing(scene, tangent.energy_share, image)

    @cached_property
    def curvature(self) -> WeightCurvature:
        backend, xp, size = self._scene.backend, self._scene.xp, self._scene.parameters.size
        resisting, no_step = self._resisting, xp.zeros(self._shape)
        unit_steps, absorption_changes = xp.eye(size), xp.empty((size, *self._shape), np.float32)
        jacobians = {
            k: xp.empty((size, term.residual.size))
            for k, term in enumerate(self._terms)
            if resisting[k] and term.slopes is None
        }

        def fill_rows(some: slice) -> None:
            change = self.tangent.change(self._following.added_to(no_step, unit_steps[some]), unit_steps[some])
            absorption_changes[some] = change.log_absorption
            for k, jacobian in jacobians.items():
                jacobian[some] = self._terms[k].apply(change).reshape(len(change.weights), -1)

        def fill_term(k: int) -> None:
            term = self._terms[k]
            jacobian, residual = jacobians[k] if term.slopes is None else term.slopes, term.residual
            hessians[k], gradients[k] = jacobian @ jacobian.T, jacobian @ residual.reshape(-1)

        hessians, gradients = xp.zeros((len(resisting), size, size)), xp.zeros((len(resisting), size))
        backend.each(fill_rows, self.tangent.batches(size))
        backend.each(fill_term, np.flatnonzero(resisting).tolist())
        return WeightCurvature(absorption_changes, hessians, gradients)

    def _split(self, step: Array) -> tuple[Array, Array]:
        return step[: self._cells].reshape(self._shape), step[self._cells :]

    def whole_step(self, step: Array) -> tuple[Array, Array]:
        """The cells' own step with that by which they follow the weights; and the weights' step."""
        cell_step, weight_step = self._split(step)
        return self._following.added_to(cell_step, weight_step), weight_step

    def _transposed(self, residuals: list[Array], weight_residuals: Array) -> Array:
        """The sum of Jᵀ residual: over the terms that see the cells, and over all the others as one."""
        xp = self._scene.xp
        by_log_absorption, by_log_fluence = xp.zeros((2, *self._shape))
        gradient = Point(by_log_absorption, by_log_fluence, self._weight_slopes @ weight_residuals)
        for term, residual in zip(self._of_cells, residuals):
            term.add_gradient(residual, gradient)
        by_cells, by_weights = self.tangent.transposed(gradient)
        self._following.add_gradient(by_cells, by_weights)
        return xp.concatenate([by_cells.reshape(-1), by_weights])

    def _times_hessian(self, step: Array) -> Array:
        change = self.tangent.change(*self.whole_step(step))
        return self._transposed([term.apply(change) for term in self._of_cells], change.weights @ self._weight_slopes)

    def solve(self, inverse_hessian: Array) -> tuple[Array, int, float]:
        """The step, the iterations that it took, and the fall that it should bring.

        It is preconditioned by the Hessian's diagonal for the cells, and by the inverse of its block for the weights.
        """
        outside = 1 - self._scene.tissue
        diagonals = zip(*((term.brightness_diagonal, term.colour_diagonal) for term in self._of_cells))
        brightness_diagonal, colour_diagonal = (sum((d for d in own if d is not None), outside) for own in diagonals)

        def precondition(gradient: Array) -> Array:
            by_cells, by_weights = self._split(gradient)
            cell_step = _over_diagonals(by_cells, by_cells.mean(axis=0), brightness_diagonal, colour_diagonal)
            return self._scene.xp.concatenate([cell_step.reshape(-1), inverse_hessian @ by_weights])

        downhill = -self._transposed([term.residual for term in self._of_cells], self._weight_residuals)
        step, iterations = truncated_cg(self._times_hessian, precondition, downhill, INNER_RTOL, INNER_STEPS)
        return step, iterations, float(downhill @ step) / 2


class Optimiser:
    def __init__(self, scene: Scene, terms: list[Term], point: Point, transport: Transport) -> None:
        self.scene, self.terms, self.point, self.transport = scene, terms, point, transport
        self._image_at = AtLastPoint(partial(ModelImage, scene))
        self._tangent: Tangent | None = None
        self._equations: _NormalEquations | None = None
        scene.backend.expect_temporaries(MAPS_PER_WEIGHT * scene.parameters.size * point.log_absorption.nbytes)
        self.update_scales()

    @property
    def has_last_step(self) -> bool:
        return self._equations is not None

    @property
    def curvature(self) -> WeightCurvature:
        """At the start of the last step."""
        assert self._equations is not None
        return self._equations.curvature

    def forget_last_step(self) -> None:
        """Its curvature holds a map for each weight, which is most of the fit's memory."""
        self._equations = None

    def update_scales(self) -> None:
        image, contrast_slope = self._image_at(self.point), 0.0
        for term in self.terms:
            term.update_scales(self.point, image, contrast_slope)
            contrast_slope = contrast_slope + term.contrast_slope

    def objective(self, point: Point) -> float:
        image = self._image_at(point)
        return float(self.scene.xp.stack([term.cost(point, image) for term in self.terms]).sum())

    def update_transport(self) -> None:
        """Bring the diffusion and the slice's loss up to date. The image stays, if the new light can give it."""
        scene, point = self.scene, self.point
        self.forget_last_step()
        transport = transport_at(scene, point)
        self._tangent = Tangent.keeping_energy(scene, transport, point)
        trial = self._tangent.point
        largest_rise = float((trial.log_absorption - point.log_absorption).max())
        if not largest_rise < LONGEST_STEP / 2:  # or is NaN
            trial = solve_point(scene, transport, point.log_absorption, point.weights)
        self.point, self.transport = trial, transport
        self.update_scales()

    def _trial(self, equations: _NormalEquations, cell_step: Array, change: Point, length: float) -> Point:
        """The point after `length` times the step.

        Visible cells move so that the image changes exactly as the linearisation predicts. The misfit is so tight
        that the second-order error would otherwise allow only short steps.
        """
        xp, image, energy_share = self.scene.xp, equations.image, equations.tangent.energy_share
        weight_step = length * change.weights
        reweighted = ModelImage(self.scene, self.point._replace(weights=self.point.weights + weight_step))
        predicted_image = image.values + length * image.change(change)
        wanted_energy = xp.maximum(predicted_image - reweighted.background, image.absorbed / 4)

        steps = length * change.log_fluence, length * cell_step
        return equations.tangent.moved(
            _cell_step(wanted_energy, reweighted.absorbed, *steps, energy_share), weight_step
        )

    def _equations_here(self) -> _NormalEquations:
        scene, point, tangent = self.scene, self.point, self._tangent
        self._tangent = None
        self.forget_last_step()
        if tangent is None or tangent.point is not point:
            tangent = Tangent(scene, self.transport, point, energy_share_at(scene, point.log_absorption))
        return _NormalEquations(scene, self.terms, tangent, self._image_at(point))

    def step(self, inverse_hessian: Array = None) -> Descent:
        """`inverse_hessian` is that of an earlier step, if the point has moved little since."""
        self._equations = equations = self._equations_here()
        if inverse_hessian is None:
            inverse_hessian = self.scene.xp.linalg.inv(equations.curvature.hessians.sum(axis=0))
        step, inner_iterations, predicted_fall = equations.solve(inverse_hessian)
        cell_step, weight_step = equations.whole_step(step)
        change = equations.tangent.change(cell_step, weight_step)

        before, energy_share = self.objective(self.point), equations.tangent.energy_share
        largest_change = float(abs(change.log_fluence * energy_share).max())
        length = min(1.0, LONGEST_STEP / (largest_change + TINY))
        for _ in range(HALVINGS):
            trial = self._trial(equations, cell_step, change, length)
            # An absorber that nears the end of its light darkens far faster than predicted, and hardly recovers.
            predicted_fluence = self.point.log_fluence + length * change.log_fluence
            shortfall = float((energy_share * (predicted_fluence - trial.log_fluence)).max())
            if shortfall < LONGEST_STEP / 2 and (after := self.objective(trial)) < before:
                self.point = trial
                return Descent(after, before - after, inner_iterations, predicted_fall, inverse_hessian)
            length /= 2
        return Descent(before, 0.0, inner_iterations, predicted_fall, inverse_hessian)
