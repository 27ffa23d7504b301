"""The fluence u of each image, and how it follows the absorption μa and the weights.

    −div(d grad u) + (3 μs′ μa + d B²) u = 0

This is the diffusion equation over the bulk's diffusion coefficient: d is the local one over the bulk's, μs′ is the
bulk's reduced scattering, and B² is what a 2D slice loses across its plane.

Where an image is visible, it fixes the absorbed energy μa u. Steps that changed μa and the light apart would zigzag
along that constraint. So there a step changes μa u, and elsewhere μa; `energy_share` goes from 1 to 0 between the two.
With μa u given, the equation is linear in u, and μa follows by a division. The objective stays the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver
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


def _linear_solver(scene: Scene, surface_conductance: Array, diffusion: Array, sink: Array) -> LinearSolver:
    """For −div(diffusion grad u) + sink u = source."""
    lattice = scene.cells.lattice
    leak = scene.xp.zeros(len(sink))
    leak[scene.surface] = surface_conductance
    face_conductance = scene.face_weights * (diffusion + lattice.ahead(diffusion)) / 2
    return LinearSolver(Stencil(lattice, face_conductance, scene.tissue * sink + leak, leak), scene.linear_solver, True)


def transport_at(scene: Scene, point: Point) -> Transport:
    """Under a Gaussian beam of SD s across the slice, B² = 1 / (s² + 2 a).

    The beam widens as it diffuses, and its middle then loses less. a is the mean of ∫ d dt over the light's paths to a
    cell, which is v / u, where v solves the diffusion equation with the source d u.
    """
    xp, parameters, beliefs = scene.xp, scene.parameters, scene.beliefs
    absorption = xp.exp(point.log_absorption)
    scattering = xp.exp(parameters.log_scattering.at(point.weights))[:, None]
    bulk = xp.exp(parameters.log_bulk.at(point.weights))[:, None]

    relative_scattering = (absorption / bulk) ** beliefs.scattering_exponent
    diffusion = 1 / (relative_scattering + scene.below_skin * absorption / scattering)
    extrapolation_length = scene.robin_factor / (3 * scattering)
    surface_conductance = scene.surface_area / (extrapolation_length + scene.surface_depth)
    beam_sd = beliefs.slice.beam_sd
    if beam_sd is None:
        return Transport(diffusion, diffusion * beliefs.slice.loss, surface_conductance)

    fluence = xp.exp(point.log_fluence.mean(axis=0)) * scene.tissue
    mean_diffusion = diffusion.mean(axis=0)
    sink = 3 * (scattering * absorption).mean(axis=0) + mean_diffusion / (2 * beam_sd**2)
    solver = _linear_solver(scene, surface_conductance.mean(axis=0), mean_diffusion, sink)
    widening = abs(solver.solve((mean_diffusion * fluence)[None], RTOL)[0]) / (fluence + DIMMEST * fluence.max())
    return Transport(diffusion, diffusion / (beam_sd**2 + 2 * widening), surface_conductance)


class _Coefficients(NamedTuple):
    per_absorption: Array  # 3 μs′, with the factors for the skin and for the organs
    slice_loss: Array
    source: Array  # (images, surface cells)


def _coefficients(scene: Scene, transport: Transport, weights: Array) -> _Coefficients:
    xp, parameters = scene.xp, scene.parameters
    everywhere = parameters.log_scattering.at(weights) + parameters.log_organ_scattering.at(weights)
    in_skin = parameters.log_skin_share.at(weights)[:, None] * scene.skin
    slice_loss = transport.slice_loss * xp.exp(parameters.log_slice_loss.at(weights))[:, None]
    return _Coefficients(
        per_absorption=3 * xp.exp(everywhere[:, None] + in_skin) * scene.tissue,
        slice_loss=slice_loss * scene.tissue,
        source=transport.surface_conductance * xp.exp(parameters.log_light.at(weights)),
    )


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
    xp = scene.xp
    coefficients = _coefficients(scene, transport, weights)
    absorption = xp.exp(log_absorption)
    fixed_energy = energy_share * absorption * xp.exp(log_fluence_before)
    fixed_absorption = (1 - energy_share) * absorption

    sinks = coefficients.per_absorption * fixed_absorption + coefficients.slice_loss
    sources = -coefficients.per_absorption * fixed_energy
    sources[:, scene.surface] += coefficients.source

    def solve(surface_conductance: Array, diffusion: Array, sink: Array, source: Array) -> Array:
        return _linear_solver(scene, surface_conductance, diffusion, sink).solve(source[None], RTOL)[0]

    fluence = xp.stack(scene.backend.each(solve, transport.surface_conductance, transport.diffusion, sinks, sources))
    dimmest = DIMMEST * abs(fluence).max(axis=1, keepdims=True)
    nan_if_starved = xp.where((fluence < -dimmest).any(), float("nan"), 0.0)
    fluence = xp.maximum(fluence, dimmest)
    return Point(xp.log(fixed_energy / fluence + fixed_absorption) + nan_if_starved, xp.log(fluence), weights)


class Tangent:
    """How `point` changes, to first order, under a step s of the cells (images, cells) or a step of the weights.

        A δu = −3 μs′ μa u s        δ log u = δu / u        δ log μa = s − energy_share × δ log u

    A is the matrix of `solve_point`. It is symmetric, so the transpose needs no other.
    """

    def __init__(self, scene: Scene, transport: Transport, point: Point, energy_share: Array) -> None:
        self._scene, self._transport, self._point, self._energy_share = scene, transport, point, energy_share
        self._coefficients = _coefficients(scene, transport, point.weights)
        self._fluence = scene.xp.exp(point.log_fluence)
        absorption_sink = self._coefficients.per_absorption * scene.xp.exp(point.log_absorption)
        self._absorbed = absorption_sink * self._fluence

        sinks = (1 - energy_share) * absorption_sink + self._coefficients.slice_loss
        solver_for = partial(_linear_solver, scene)
        self._solvers = scene.backend.each(solver_for, transport.surface_conductance, transport.diffusion, sinks)

    def _solve(self, sources: Array) -> Array:
        solutions = [solver.solve(source[None], STEP_RTOL) for solver, source in zip(self._solvers, sources)]
        return self._scene.xp.concatenate(solutions)

    def of_cells(self, step: Array) -> Point:
        log_fluence = self._solve(-self._absorbed * step) / self._fluence
        return Point(step - self._energy_share * log_fluence, log_fluence, 0 * self._point.weights)

    def to_cells(self, gradient: Point) -> Array:
        """The transpose of `of_cells`."""
        by_log_fluence = gradient.log_fluence - self._energy_share * gradient.log_absorption
        adjoint = self._solve(by_log_fluence * self._scene.tissue / self._fluence)
        return gradient.log_absorption - self._absorbed * adjoint

    def of_weights(self, cell_steps: Array) -> Point:
        """The change under a unit step of each weight, which brings its own `cell_steps` (weights, images, cells)."""
        scene, xp, parameters = self._scene, self._scene.xp, self._scene.parameters
        log_fluence = xp.zeros(cell_steps.shape)

        def fill(image: int) -> None:
            absorbed, light = self._absorbed[image], parameters.log_light
            sources = -absorbed * cell_steps[:, image]
            sources[light.span, scene.surface] += light.modes[:, image] * self._coefficients.source[image]
            scaled_sinks = (
                (parameters.log_scattering, absorbed),
                (parameters.log_organ_scattering, absorbed),
                (parameters.log_skin_share, absorbed * scene.skin),
                (parameters.log_slice_loss, self._coefficients.slice_loss[image] * self._fluence[image]),
            )
            for parameter, sink in scaled_sinks:
                sources[parameter.span] -= parameter.modes[:, image, None] * sink
            acting = scene.weights_of_light[image]
            log_fluence[acting, image] = self._solvers[image].solve(sources[acting], STEP_RTOL) / self._fluence[image]

        scene.backend.each(fill, range(scene.images))
        return Point(cell_steps - self._energy_share * log_fluence, log_fluence, xp.eye(len(cell_steps)))

    def moved(self, cell_step: Array, weight_step: Array) -> Point:
        """The exact point after a finite step."""
        point = self._point
        log_absorption, weights = point.log_absorption + cell_step, point.weights + weight_step
        return solve_point(self._scene, self._transport, log_absorption, weights, self._energy_share, point.log_fluence)
