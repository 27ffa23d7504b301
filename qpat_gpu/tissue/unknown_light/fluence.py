"""The fluence u of each image, and how it follows the absorption μa and the weights.

    −div(d grad u) + (3 μs′ μa + d B²) u = 0

This is the diffusion equation over the bulk's diffusion coefficient: d is the local one over the bulk's, μs′ is the
bulk's reduced scattering, and B² is what a 2D slice loses across its plane.

Where an image is visible, it fixes the absorbed energy μa u. Steps that changed μa and the light apart would zigzag
along that constraint. So there a step changes μa u, and elsewhere μa; `energy_share` goes from 1 to 0 between the two.
With μa u given, the equation is linear in u, and μa follows by a division. The objective stays the same.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.solvers.stack import StackSolver
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.cells import CELL_SIZE, Cells
from qpat_gpu.tissue.unknown_light.scene import Scene

RTOL = 1e-9
STEP_RTOL = 1e-4  # for a direction, which the line search checks
DIMMEST = 1e-9  # of the brightest fluence; a solve cannot tell less from nothing


class Point(NamedTuple):
    """A point in the space of the unknowns; or a step from one, or a gradient at one."""

    log_absorption: Array  # (..., images, cells)
    log_fluence: Array  # (..., images, cells)
    weights: Array  # (..., weights)


class Transport(NamedTuple):
    """The coefficients that depend only weakly on the unknowns. They are taken from the last estimate."""

    diffusion: Array  # d, as (images, cells)
    slice_loss: Array  # d B², as (images, cells)
    surface_conductance: Array  # (images, surface cells): between each and the light outside it


def streaming_factor(absorption: Array, scattering: Array) -> Array:
    """Diffusion's fluence inside a strong absorber over photon transport's: 1 + 0.15 sqrt(μa / (μa + μs′))."""
    return 1 + priors.streaming_loss * (absorption / (absorption + scattering)) ** 0.5


def shading_factor(absorption: Array, scattering: Array, cells: Cells) -> Array:
    """The fluence on coarse cells over that inside an absorber, whose own shadow they blur.

    A blur of variance σ² adds σ²/2 ∇²u to u, and ∇²u = 3 μs′ μa u. Cells of size h blur the absorbed energy, and
    the interpolation between them blurs the light: σ² is about h²/2, as measured on simulated vessels.
    `streaming_factor` was tuned on cells of the usual size, and so holds their share of this.
    """
    blur_variance = max(max(cells.lattice.spacing) ** 2 - CELL_SIZE**2, 0) / 2
    return 1 + blur_variance / 2 * 3 * scattering * absorption.clip(None, priors.strong_absorption)


def opacity(scene: Scene, log_absorption: Array) -> Array:
    """(cells,): near 1 in an absorber below the skin that takes all the light that reaches it, and else near 0."""
    return soft_step(scene.xp.exp(log_absorption.mean(axis=0)) * scene.below_skin, priors.opaque_absorption)


def energy_share_at(scene: Scene, log_absorption: Array) -> Array:
    """(cells,). An opaque cell cannot absorb more than it does, so its absorbed energy is no good variable."""
    return scene.visible * (1 - opacity(scene, log_absorption))


@fused
def _face_conductance(face_weights: Array, first_diffusion: Array, second_diffusion: Array) -> Array:
    return face_weights * (first_diffusion + second_diffusion) / 2


def _solver(scene: Scene, surface_conductance: Array, diffusion: Array, sinks: Array) -> StackSolver:
    """For −div(diffusion grad u) + sink u = source, in each image."""
    leaks = scene.xp.zeros(sinks.shape)
    leaks[:, scene.surface] = surface_conductance
    face_conductance = _face_conductance(
        scene.face_weights, diffusion[:, None], scene.xp.take(diffusion, scene.next_cells, 1)
    )
    return StackSolver(scene.cells.lattice, face_conductance, scene.tissue * sinks + leaks, leaks, scene.linear_solver)


@fused
def _relative_diffusion(absorption: Array, bulk: Array, scattering: Array, exponent: float, below_skin: Array) -> Array:
    return 1 / ((absorption / bulk) ** exponent + below_skin * absorption / scattering)


def transport_at(scene: Scene, point: Point) -> Transport:
    """Under a Gaussian beam of SD s across the slice, B² = 1 / (s² + 2 a).

    The beam widens as it diffuses, and its middle then loses less. a is the mean of ∫ d dt over the light's paths to a
    cell, which is v / u, where v solves the diffusion equation with the source d u.
    """
    xp, parameters, beliefs = scene.xp, scene.parameters, scene.beliefs
    absorption = xp.exp(point.log_absorption)
    scattering = xp.exp(parameters.log_scattering.at(point.weights))[:, None]
    bulk = xp.exp(parameters.log_bulk.at(point.weights))[:, None]

    diffusion = _relative_diffusion(absorption, bulk, scattering, beliefs.scattering_exponent, scene.below_skin)
    extrapolation_length = scene.robin_factor / (3 * scattering)
    surface_conductance = scene.surface_area / (extrapolation_length + scene.surface_depth)
    beam_sd = beliefs.slice.beam_sd
    if beam_sd is None:
        return Transport(diffusion, diffusion * beliefs.slice.loss, surface_conductance)

    fluence = xp.exp(point.log_fluence.mean(axis=0)) * scene.tissue
    mean_diffusion = diffusion.mean(axis=0, keepdims=True)
    sink = 3 * (scattering * absorption).mean(axis=0) + mean_diffusion / (2 * beam_sd**2)
    solver = _solver(scene, surface_conductance.mean(axis=0), mean_diffusion, sink)
    widening = abs(solver.solve(mean_diffusion * fluence, RTOL)) / (fluence + DIMMEST * fluence.max())
    return Transport(diffusion, diffusion / (beam_sd**2 + 2 * widening), surface_conductance)


class _Coefficients(NamedTuple):
    per_absorption: Array  # 3 μs′, with the factors for the skin and for the organs
    slice_loss: Array
    source: Array  # (images, surface cells)


@fused
def _loss_rates(
    everywhere: Array, in_skin: Array, of_slice: Array, skin: Array, tissue: Array, slice_loss: Array
) -> tuple[Array, Array]:
    """The first three arguments are those of `Parameters.log_losses`."""
    return 3 * np.exp(everywhere + in_skin * skin) * tissue, slice_loss * np.exp(of_slice) * tissue


def _coefficients(scene: Scene, transport: Transport, weights: Array) -> _Coefficients:
    log_losses = scene.log_losses.at(weights).T[..., None]
    source = transport.surface_conductance * scene.xp.exp(scene.parameters.log_light.at(weights))
    per_absorption, slice_loss = _loss_rates(*log_losses, scene.skin, scene.tissue, transport.slice_loss)
    return _Coefficients(per_absorption, slice_loss, source)


@fused
def _split_absorption(log_absorption: Array, energy_share: Array, log_fluence: Array) -> tuple[Array, Array]:
    """The absorbed energy that is held fixed, and the absorption that is."""
    absorption = np.exp(log_absorption)
    return energy_share * absorption * np.exp(log_fluence), (1 - energy_share) * absorption


@fused
def _sinks_and_sources(
    per_absorption: Array, slice_loss: Array, fixed_absorption: Array, fixed_energy: Array
) -> tuple[Array, Array]:
    return per_absorption * fixed_absorption + slice_loss, -per_absorption * fixed_energy


@fused
def _logs(fluence: Array, dimmest: Array, energy: Array, absorption: Array, starved: Array) -> tuple[Array, Array]:
    """Of the whole absorption and of the fluence. `starved` is 0 or NaN."""
    fluence = np.maximum(fluence, dimmest)
    return np.log(energy / fluence + absorption) + starved, np.log(fluence)


def _point_and_solver(
    scene: Scene,
    transport: Transport,
    log_absorption: Array,
    weights: Array,
    energy_share: Array,
    log_fluence_before: Array,
) -> tuple[Point, StackSolver]:
    xp = scene.xp
    coefficients = _coefficients(scene, transport, weights)
    fixed_energy, fixed_absorption = _split_absorption(log_absorption, energy_share, log_fluence_before)

    sinks, sources = _sinks_and_sources(*coefficients[:2], fixed_absorption, fixed_energy)
    sources[:, scene.surface] += coefficients.source

    solver = _solver(scene, transport.surface_conductance, transport.diffusion, sinks)
    fluence = solver.solve(sources, RTOL)
    dimmest = DIMMEST * abs(fluence).max(axis=1, keepdims=True)
    nan_if_starved = xp.where((fluence < -dimmest).any(), float("nan"), 0.0)
    log_absorption, log_fluence = _logs(fluence, dimmest, fixed_energy, fixed_absorption, nan_if_starved)
    return Point(log_absorption, log_fluence, weights), solver


def solve_point(
    scene: Scene,
    transport: Transport,
    log_absorption: Array,
    weights: Array,
    energy_share: Array = 0.0,
    log_fluence_before: Array = 0.0,
) -> Point:
    """The point with these weights that obeys the diffusion equation.

    Where `energy_share` is 0, its absorption is the given one. Where it is 1, it absorbs as much energy as the given
    one did under `log_fluence_before`. If the light is too weak for that, its absorption is NaN.
    """
    return _point_and_solver(scene, transport, log_absorption, weights, energy_share, log_fluence_before)[0]


@fused
def _log_changes(change: Array, per_fluence: Array, cell_step: Array, energy_share: Array) -> tuple[Array, Array]:
    """δ log μa and δ log u, from δu."""
    log_fluence = change * per_fluence
    return cell_step - energy_share * log_fluence, log_fluence


@fused
def _share_afterwards(energy_share: Array, log_absorption_before: Array, log_absorption: Array) -> Array:
    """That which leaves the fixed part of the absorption, (1 − share) μa, as it was."""
    return 1 - (1 - energy_share) * np.exp(log_absorption_before - log_absorption)


@fused
def _flows(
    log_absorption: Array, log_fluence: Array, per_absorption: Array, slice_loss: Array, skin: Array, tissue: Array
) -> tuple[Array, ...]:
    """1 / u in the tissue; and minus what is absorbed, absorbed in the skin, and lost across the slice."""
    fluence = np.exp(log_fluence)
    absorbed = per_absorption * np.exp(log_absorption) * fluence
    return tissue / fluence, -absorbed, -absorbed * skin, -slice_loss * fluence


@fused
def _by_fluence(by_log_absorption: Array, by_log_fluence: Array, energy_share: Array, per_fluence: Array) -> Array:
    return (by_log_fluence - energy_share * by_log_absorption) * per_fluence


class Tangent:
    """How `point` changes, to first order, under a step s of the cells and a step of the weights.

        A δu = −absorbed × (s + δ log(3 μs′)) − lost × δ log B² + source × δ log light
        δ log u = δu / u        δ log μa = s − energy_share × δ log u

    A is the matrix of `solve_point`, absorbed is 3 μs′ μa u, and lost is d B² u. A is symmetric, so the transpose needs
    no other. `solver` is A's, if the caller has it.
    """

    def __init__(
        self, scene: Scene, transport: Transport, point: Point, energy_share: Array, solver: StackSolver | None = None
    ) -> None:
        self._scene, self._transport, self.point, self.energy_share = scene, transport, point, energy_share
        per_absorption, slice_loss, self._source = _coefficients(scene, transport, point.weights)
        self._per_fluence, *inflows = _flows(*point[:2], per_absorption, slice_loss, scene.skin, scene.tissue)
        self._by_cells, self._by_losses = inflows[0], scene.xp.stack(inflows, 1)

        if solver is None:
            sinks = (1 - energy_share) * per_absorption * scene.xp.exp(point.log_absorption) + slice_loss
            solver = _solver(scene, transport.surface_conductance, transport.diffusion, sinks)
        self._solver = solver

    @classmethod
    def keeping_energy(cls, scene: Scene, transport: Transport, before: Point) -> Tangent:
        """At the point that absorbs as much energy under this transport as `before` did. One matrix serves both."""
        share, logs = energy_share_at(scene, before.log_absorption), before.log_absorption
        point, solver = _point_and_solver(scene, transport, logs, before.weights, share, before.log_fluence)
        return cls(scene, transport, point, _share_afterwards(share, logs, point.log_absorption), solver)

    def batches(self, steps: int) -> list[slice]:
        """Of so many steps, whose changes may be found side by side."""
        return self._scene.backend.batches(steps) if self._solver.serves_several_threads else [slice(0, steps)]

    def change(self, cell_step: Array, weight_step: Array) -> Point:
        """The steps are (..., images, cells) and (..., weights)."""
        scene = self._scene
        inflow = self._by_cells * cell_step
        inflow += (scene.log_losses.change(weight_step)[..., None, :] @ self._by_losses)[..., 0, :]
        inflow[..., scene.surface] += self._source * scene.parameters.log_light.change(weight_step)
        fluence_change = self._solver.solve(inflow, STEP_RTOL)
        log_absorption, log_fluence = _log_changes(fluence_change, self._per_fluence, cell_step, self.energy_share)
        return Point(log_absorption, log_fluence, weight_step)

    def transposed(self, gradient: Point) -> tuple[Array, Array]:
        """The transpose of `change`: the gradient by the cells' step, and by the weights'."""
        scene, by_weights = self._scene, gradient.weights.copy()
        adjoint = self._solver.solve(_by_fluence(*gradient[:2], self.energy_share, self._per_fluence), STEP_RTOL)
        scene.log_losses.add_gradient(self._by_losses @ adjoint[..., None], by_weights)
        scene.parameters.log_light.add_gradient(self._source * adjoint[:, scene.surface], by_weights)
        return gradient.log_absorption + self._by_cells * adjoint, by_weights

    def moved(self, cell_step: Array, weight_step: Array) -> Point:
        """The exact point after a finite step."""
        point = self.point
        log_absorption, weights = point.log_absorption + cell_step, point.weights + weight_step
        return solve_point(self._scene, self._transport, log_absorption, weights, self.energy_share, point.log_fluence)
