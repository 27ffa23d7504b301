"""The fluence v of each image, and how it follows the absorption m and the weights.

    -div(d grad v) + (3 scattering m + d B²) v = 0

d is the diffusion over the bulk's, and B² the slice's loss. Where an image is clear it fixes the product m v, and steps
that change m and the light apart would zigzag. So a step changes that product in a share `held` of each cell, and the
absorption in the rest. The absorption then follows from one linear solve, and the objective is the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue.beliefs import STREAMING, STRONG_ABSORBER
from qpat_gpu.tissue.fit.scene import Scene

RTOL = 1e-9
DIMMEST = 1e-9  # of the brightest fluence; a solve cannot tell less from nothing


class Point(NamedTuple):
    """An estimate, a change of one, or a gradient. The maps are logarithms, as (..., images, cells)."""

    absorption: Array
    fluence: Array
    weights: Array


class Medium(NamedTuple):
    """What the equation takes from the last estimate."""

    diffusion: Array  # (images, cells), over the bulk's
    loss: Array
    escape: Array  # the conductance between each cell of the surface and the light outside it


def streaming(absorption: Array, scattering: Array) -> Array:
    """By how much the light inside a strong absorber is below diffusion's."""
    return 1 + STREAMING * (absorption / (absorption + scattering)) ** 0.5


def strength(scene: Scene, absorption: Array) -> Array:
    """Near 1 in a strong absorber below the skin.
    It takes all the light that reaches it, so no more can be held there."""
    power = (scene.xp.exp(absorption.mean(axis=0)) * scene.inner / STRONG_ABSORBER) ** 4
    return power / (1 + power)


def _solver(scene: Scene, escape: Array, diffusion: Array, sink: Array) -> LinearSolver:
    lattice, leak = scene.cells.lattice, scene.xp.zeros(len(sink))
    leak[scene.surface] = escape
    weights = scene.faces * (diffusion + lattice.ahead(diffusion)) / 2
    return LinearSolver(Stencil(lattice, weights, scene.tissue * sink + leak, leak), scene.solver, True)


def medium_at(scene: Scene, point: Point) -> Medium:
    """A Gaussian beam widens with the path that its light has come, and its middle then loses less."""
    xp, unknowns, slice_ = scene.xp, scene.unknowns, scene.stated.slice
    absorption, scattering = xp.exp(point.absorption), xp.exp(unknowns.scattering.at(point.weights))[:, None]
    relative = (absorption / xp.exp(unknowns.bulk.at(point.weights))[:, None]) ** scene.stated.exponent
    diffusion = 1 / (relative + scene.inner * absorption / scattering)
    escape = scene.area / (scene.resistance / (3 * scattering.mean()) + scene.surface_depth)
    if slice_.beam is None:
        return Medium(diffusion, diffusion * slice_.loss, escape)
    fluence, mean = xp.exp(point.fluence.mean(axis=0)) * scene.tissue, diffusion.mean(axis=0)
    solver = _solver(scene, escape, mean, 3 * (scattering * absorption).mean(axis=0) + mean / (2 * slice_.beam**2))
    widening = abs(solver.solve((mean * fluence)[None], RTOL)[0]) / (fluence + DIMMEST * fluence.max())
    return Medium(diffusion, diffusion / (slice_.beam**2 + 2 * widening), escape)


def _coefficients(scene: Scene, medium: Medium, weights: Array) -> tuple[Array, Array, Array]:
    """The factor on the absorption, the slice's loss, and the source at the surface."""
    xp, unknowns = scene.xp, scene.unknowns
    common = unknowns.scattering.at(weights) + unknowns.fading.at(weights)
    factor = 3 * xp.exp(common[:, None] + unknowns.skin.at(weights)[:, None] * scene.skin)
    loss = medium.loss * xp.exp(unknowns.slice_loss.at(weights))[:, None]
    return factor * scene.tissue, loss * scene.tissue, medium.escape * xp.exp(unknowns.light.at(weights))


def solved(
    scene: Scene, medium: Medium, absorption: Array, weights: Array, held: Array = 0.0, before: Array = 0.0
) -> Point:
    """The point with these weights whose absorption is `absorption` where nothing is `held`. Where all is, it
    absorbs as
    much light as that would under the log fluence `before`. If the light is too weak for that, the point has NaN."""
    xp, (factor, loss, entering) = scene.xp, _coefficients(scene, medium, weights)
    own = xp.exp(absorption)
    absorbed = held * own * xp.exp(before)
    sinks, sources = factor * (1 - held) * own + loss, -factor * absorbed
    sources[:, scene.surface] += entering

    def solve(diffusion: Array, sink: Array, source: Array) -> Array:
        return _solver(scene, medium.escape, diffusion, sink).solve(source[None], RTOL)[0]

    rows = scene.backend.each(solve, medium.diffusion, sinks, sources)
    fluence = xp.stack(rows)
    least = DIMMEST * abs(fluence).max(axis=1, keepdims=True)
    starved = xp.where((fluence < -least).any(), float("nan"), 0.0)
    fluence = xp.maximum(fluence, least)
    return Point(xp.log(absorbed / fluence + (1 - held) * own) + starved, xp.log(fluence), weights)


class Tangent:
    """The changes of `point` under small steps of the cells (images, cells) and of the weights."""

    def __init__(self, scene: Scene, medium: Medium, point: Point, held: Array) -> None:
        self._scene, self._medium, self._point, self._held, xp = scene, medium, point, held, scene.xp
        factor, self._loss, self._entering = _coefficients(scene, medium, point.weights)
        self._fluence, absorbing = xp.exp(point.fluence), factor * xp.exp(point.absorption)
        self._absorbed = absorbing * self._fluence
        self._solvers = scene.backend.each(
            partial(_solver, scene, medium.escape), medium.diffusion, (1 - held) * absorbing + self._loss
        )

    def _solve(self, sources: Array) -> Array:
        return self._scene.xp.concatenate([one.solve(b[None], RTOL) for one, b in zip(self._solvers, sources)])

    def of_cells(self, step: Array) -> Point:
        fluence = self._solve(-self._absorbed * step) / self._fluence
        return Point(step - self._held * fluence, fluence, 0 * self._point.weights)

    def to_cells(self, gradient: Point) -> Array:
        """The transpose of `of_cells`."""
        by_fluence = (gradient.fluence - self._held * gradient.absorption) * self._scene.tissue / self._fluence
        return gradient.absorption - self._absorbed * self._solve(by_fluence)

    def of_weights(self, carried: Array) -> Point:
        """One change for each weight, which takes the cells along by its row of `carried`."""
        scene, xp, unknowns = self._scene, self._scene.xp, self._scene.unknowns
        fluence = xp.zeros(carried.shape)

        def fill(row: int) -> None:
            sources, absorbed = -self._absorbed[row] * carried[:, row], self._absorbed[row]
            sources[unknowns.light.span, scene.surface] += unknowns.light.loadings[:, row] * self._entering[row]
            for quantity, sink in (
                (unknowns.scattering, absorbed),
                (unknowns.fading, absorbed),
                (unknowns.skin, absorbed * scene.skin),
                (unknowns.slice_loss, self._loss[row] * self._fluence[row]),
            ):
                sources[quantity.span] -= quantity.loadings[:, row, None] * sink
            felt = scene.felt[row]
            fluence[felt, row] = self._solvers[row].solve(sources[felt], RTOL) / self._fluence[row]

        scene.backend.each(fill, range(scene.images))
        return Point(carried - self._held * fluence, fluence, xp.eye(len(carried)))

    def moved(self, cells: Array, weights: Array) -> Point:
        point = self._point
        return solved(
            self._scene, self._medium, point.absorption + cells, point.weights + weights, self._held, point.fluence
        )
