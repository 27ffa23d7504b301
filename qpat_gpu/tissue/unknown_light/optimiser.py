"""Minimise the sum of the terms by Gauss-Newton steps. Near a point each term is |r + J step|² / 2, so a step solves

    (sum of JᵀJ) step = −(sum of Jᵀ r)

by preconditioned conjugate gradients, and a line search shortens it until the objective falls.
"""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.solvers.conjugate_gradients import truncated_cg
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
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, brightness_and_colour

# Tuned for speed on simulated scans.
INNER_RTOL, INNER_STEPS = 0.05, 12
LONGEST_STEP = 0.8  # in any log fluence
HALVINGS = 6


class WeightCurvature(NamedTuple):
    """Each term's Gauss-Newton Hessian and gradient by the weights, while the cells follow them."""

    changes: Point  # that a unit step of each weight makes, with the weights as a leading axis
    hessians: Array  # (terms, weights, weights)
    gradients: Array  # (terms, weights)


class Descent(NamedTuple):
    objective: float
    fall: float  # 0 if the line search found no lower point
    inner_iterations: int
    predicted_fall: float  # under the whole step


def size_of_change(scene: Scene, before: Point, after: Point) -> float:
    """The root mean square change of log absorption below the skin, with each cell weighted by the energy that it
    absorbs. Else a vessel that is still moving would be lost among the many cells of the bulk."""
    weights = scene.xp.exp(after.log_absorption + after.log_fluence) * scene.below_skin
    return float(((after.log_absorption - before.log_absorption) ** 2 * weights).sum() / weights.sum()) ** 0.5


class _NormalEquations:
    """About one point. A step is one vector: the cells' steps (images × cells), and then the weights' steps."""

    def __init__(self, scene: Scene, terms: list[Term], point: Point, transport: Transport) -> None:
        self._scene, self._shape, self._cells = scene, point.log_absorption.shape, point.log_absorption.size
        self.image = ModelImage(scene, point)
        self.energy_share = energy_share_at(scene, point.log_absorption)
        self.tangent = Tangent(scene, transport, point, self.energy_share)
        self._terms = [term.linearise(point, self.image) for term in terms]

        self._following = self._cells_following_weights()
        self.curvature = self._weight_curvature(self.tangent.of_weights(self._following))
        self._changes = [part.reshape(len(part), -1) for part in self.curvature.changes]
        self._inverse_hessian = scene.xp.linalg.inv(self.curvature.hessians.sum(axis=0))
        outside = 1 - scene.tissue
        self._brightness_diagonal = sum(term.brightness_diagonal for term in self._terms) + outside
        self._colour_diagonal = sum(term.colour_diagonal for term in self._terms) + outside

    def _cells_following_weights(self) -> Array:
        """(weights, images, cells): the cells' steps that keep the image as it is, and keep dark cells at the bulk.

        With those included, a weight's step is nearly independent of the cells', which preconditions the equations.
        """
        xp, parameters = self._scene.xp, self._scene.parameters
        following = self.image.change(Point(0.0, 0.0, xp.eye(parameters.size)))
        following *= -self.energy_share / (self.image.absorbed + TINY)
        following[parameters.log_bulk.span] += parameters.log_bulk.modes[..., None] * (1 - self.energy_share)
        return following

    def _weight_curvature(self, changes: Point) -> WeightCurvature:
        def hessian_and_gradient(term: Linearisation) -> tuple[Array, Array]:
            jacobian = term.apply(changes).reshape(len(changes.weights), -1)
            return jacobian @ jacobian.T, jacobian @ term.residual.reshape(-1)

        hessians, gradients = zip(*self._scene.backend.each(hessian_and_gradient, self._terms))
        return WeightCurvature(changes, self._scene.xp.stack(hessians), self._scene.xp.stack(gradients))

    def _split(self, step: Array) -> tuple[Array, Array]:
        return step[: self._cells].reshape(self._shape), step[self._cells :]

    def change_of_point(self, step: Array) -> Point:
        cell_step, weight_step = self._split(step)
        by_cells = self.tangent.of_cells(cell_step)
        return Point(*(part + (weight_step @ rows).reshape(part.shape) for part, rows in zip(by_cells, self._changes)))

    def whole_cell_step(self, step: Array) -> Array:
        """The cells' own step, and that by which they follow the weights."""
        cell_step, weight_step = self._split(step)
        return cell_step + (weight_step @ self._following.reshape(len(weight_step), -1)).reshape(self._shape)

    def _transposed(self, residuals: list[Array]) -> Array:
        """The sum of Jᵀ residual over the terms."""
        xp = self._scene.xp
        gradient = Point(xp.zeros(self._shape), xp.zeros(self._shape), xp.zeros(self._scene.parameters.size))
        for term, residual in zip(self._terms, residuals):
            term.add_gradient(residual, gradient)
        by_weights = sum(rows @ part.reshape(-1) for part, rows in zip(gradient, self._changes))
        return xp.concatenate([self.tangent.to_cells(gradient).reshape(-1), by_weights])

    def _times_hessian(self, step: Array) -> Array:
        change = self.change_of_point(step)
        return self._transposed([term.apply(change) for term in self._terms])

    def _precondition(self, gradient: Array) -> Array:
        """By the Hessian's diagonal for the cells, and by its exact block for the weights."""
        by_cells, by_weights = self._split(gradient)
        brightness, colour = brightness_and_colour(by_cells)
        cell_step = brightness / self._brightness_diagonal + colour / self._colour_diagonal
        return self._scene.xp.concatenate([cell_step.reshape(-1), self._inverse_hessian @ by_weights])

    def solve(self) -> tuple[Array, int, float]:
        """The step, the iterations that it took, and the fall that it should bring."""
        downhill = -self._transposed([term.residual for term in self._terms])
        check_interval = self._scene.backend.check_interval
        step, iterations = truncated_cg(
            self._times_hessian, self._precondition, downhill, INNER_RTOL, INNER_STEPS, check_interval
        )
        return step, iterations, float(downhill @ step) / 2


class Optimiser:
    def __init__(self, scene: Scene, terms: list[Term], point: Point, transport: Transport) -> None:
        self.scene, self.terms, self.point, self.transport = scene, terms, point, transport
        self.curvature: WeightCurvature | None = None
        """At the start of the last step."""
        self._update_scales()

    def _update_scales(self) -> None:
        image, contrast_slope = ModelImage(self.scene, self.point), 0.0
        for term in self.terms:
            term.update_scales(self.point, image, contrast_slope)
            contrast_slope = contrast_slope + term.contrast_slope

    def objective(self, point: Point) -> float:
        image = ModelImage(self.scene, point)
        return float(sum(term.cost(point, image) for term in self.terms))

    def update_transport(self) -> None:
        """Bring the diffusion and the slice's loss up to date. The image stays, if the new light can give it."""
        scene, point = self.scene, self.point
        transport = transport_at(scene, point)
        energy_share = energy_share_at(scene, point.log_absorption)
        trial = solve_point(scene, transport, point.log_absorption, point.weights, energy_share, point.log_fluence)
        largest_rise = float((trial.log_absorption - point.log_absorption).max())
        if not largest_rise < LONGEST_STEP / 2:  # or is NaN
            trial = solve_point(scene, transport, point.log_absorption, point.weights)
        self.point, self.transport = trial, transport
        self._update_scales()

    def _trial(self, equations: _NormalEquations, cell_step: Array, change: Point, length: float) -> Point:
        """The point after `length` times the step.

        Visible cells move so that the image changes exactly as the linearisation predicts. The misfit is so tight
        that the second-order error would otherwise allow only short steps.
        """
        xp, image, energy_share = self.scene.xp, equations.image, equations.energy_share
        weight_step = length * change.weights
        reweighted = ModelImage(self.scene, self.point._replace(weights=self.point.weights + weight_step))
        predicted_image = image.values + length * image.change(change)
        wanted_energy = xp.maximum(predicted_image - reweighted.background, image.absorbed / 4)

        exact = xp.log(wanted_energy / reweighted.absorbed + TINY) - (1 - energy_share) * length * change.log_fluence
        linear = (length * cell_step).clip(-2 * LONGEST_STEP, 2 * LONGEST_STEP)
        return equations.tangent.moved(energy_share * exact + (1 - energy_share) * linear, weight_step)

    def step(self, then_update_scales: bool = True) -> Descent:
        equations = _NormalEquations(self.scene, self.terms, self.point, self.transport)
        self.curvature = equations.curvature
        step, inner_iterations, predicted_fall = equations.solve()
        cell_step, change = equations.whole_cell_step(step), equations.change_of_point(step)

        before = self.objective(self.point)
        largest_change = float(abs(change.log_fluence * equations.energy_share).max())
        length = min(1.0, LONGEST_STEP / (largest_change + TINY))
        for _ in range(HALVINGS):
            trial = self._trial(equations, cell_step, change, length)
            # An absorber that nears the end of its light darkens far faster than predicted, and hardly recovers.
            predicted_fluence = self.point.log_fluence + length * change.log_fluence
            shortfall = float((equations.energy_share * (predicted_fluence - trial.log_fluence)).max())
            if shortfall < LONGEST_STEP / 2 and (after := self.objective(trial)) < before:
                self.point = trial
                if then_update_scales:
                    self._update_scales()
                return Descent(after, before - after, inner_iterations, predicted_fall)
            length /= 2
        return Descent(before, 0.0, inner_iterations, predicted_fall)
