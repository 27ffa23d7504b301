"""Minimise the sum of the terms by Gauss-Newton steps, each solved by preconditioned conjugate gradients."""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.solvers.conjugate_gradients import truncated_cg
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Medium, Point, Tangent, medium_at, solved, strength
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms import Expansion, Term
from qpat_gpu.tissue.fit.terms.base import split

INNER_RTOL, INNER_STEPS = 0.1, 8
LONGEST_STEP = 0.8  # in any logarithm
HALVINGS = 6


class Curvatures(NamedTuple):
    """Of each term by the weights, with the cells following them."""

    columns: Point  # the change that each weight makes
    matrices: Array  # (terms, weights, weights)
    gradients: Array  # (terms, weights)


class Step(NamedTuple):
    value: float
    fall: float
    inner_iterations: int


class Optimiser:
    def __init__(self, scene: Scene, terms: list[Term], point: Point, medium: Medium) -> None:
        self.scene, self.terms, self.point, self.medium = scene, terms, point, medium
        self.curvatures: Curvatures | None = None
        self._learn()

    def _learn(self) -> None:
        image, tension = Image(self.scene, self.point), 0.0
        for term in self.terms:
            tension = tension + term.learn(self.point, image, tension)

    def value(self, point: Point) -> float:
        image = Image(self.scene, point)
        return float(sum(term.cost(point, image) for term in self.terms))

    def _held(self) -> Array:
        return self.scene.seen * (1 - strength(self.scene, self.point.absorption))

    def refresh(self) -> None:
        """Bring the diffusion and the slice's loss up to date."""
        scene, point, held = self.scene, self.point, self._held()
        medium = medium_at(scene, point)
        trial = solved(scene, medium, point.absorption, point.weights, held, point.fluence)
        # The absorption is kept instead if the light that it takes cannot be.
        if not float((trial.absorption - point.absorption).max()) < LONGEST_STEP / 2:
            trial = solved(scene, medium, point.absorption, point.weights)
        self.point, self.medium = trial, medium
        self._learn()

    def _gradient(self, expansions: list[Expansion], values: list[Array]) -> Point:
        total = Point(*map(self.scene.xp.zeros_like, self.point))
        for expansion, value in zip(expansions, values):
            expansion.add_gradient(value, total)
        return total

    def _expand_weights(self, image: Image, expansions: list[Expansion], tangent: Tangent, held: Array) -> Array:
        """Sets `curvatures`. Returns how each weight takes the cells along:
        the image stays, and dark cells stay bulk."""
        xp, size = self.scene.xp, self.scene.unknowns.size
        carried = image.change(Point(0.0, 0.0, xp.eye(size)))
        carried *= -held / (image.absorbed + TINY)
        bulk = self.scene.unknowns.bulk
        carried[bulk.span] += bulk.loadings[..., None] * (1 - held)
        columns = tangent.of_weights(carried)

        def products(expansion: Expansion) -> Array:
            rows = expansion.apply(columns).reshape(size, -1)
            return xp.concatenate([rows @ rows.T, (rows @ expansion.residual.reshape(-1))[None]])

        both = xp.stack(self.scene.backend.each(products, expansions))
        self.curvatures = Curvatures(columns, both[:, :-1], both[:, -1])
        return carried

    def step(self) -> Step:
        scene, xp, point, image = self.scene, self.scene.xp, self.point, Image(self.scene, self.point)
        expansions = [term.expand(point, image) for term in self.terms]
        held = self._held()
        tangent, shape, count = Tangent(scene, self.medium, point, held), point.absorption.shape, point.absorption.size
        carried = self._expand_weights(image, expansions, tangent, held).reshape(-1, count)
        assert self.curvatures is not None
        columns = [part.reshape(len(part), -1) for part in self.curvatures.columns]
        inverse = xp.linalg.inv(self.curvatures.matrices.sum(axis=0))
        stiffness = [sum(each.stiffness[k] for each in expansions) + 1 - scene.tissue for k in (0, 1)]

        def change(step: Array) -> Point:
            own = tangent.of_cells(step[:count].reshape(shape))
            return Point(*(part + (step[count:] @ more).reshape(part.shape) for part, more in zip(own, columns)))

        def pulled_back(values: list[Array]) -> Array:
            total = self._gradient(expansions, values)
            by_weights = sum(more @ part.reshape(-1) for part, more in zip(total, columns))
            return xp.concatenate([tangent.to_cells(total).reshape(-1), by_weights])

        def curvature(step: Array) -> Array:
            moved = change(step)
            return pulled_back([expansion.apply(moved) for expansion in expansions])

        def precondition(force: Array) -> Array:
            brightness, colour = split(force[:count].reshape(shape))
            return xp.concatenate(
                [(brightness / stiffness[0] + colour / stiffness[1]).reshape(-1), inverse @ force[count:]]
            )

        downhill = -pulled_back([expansion.residual for expansion in expansions])
        step, inner = truncated_cg(
            curvature, precondition, downhill, INNER_RTOL, INNER_STEPS, scene.backend.check_interval
        )
        cells, moved = (step[:count] + step[count:] @ carried).reshape(shape), change(step)
        brighter = image.change(moved)
        before, length = self.value(point), min(1.0, LONGEST_STEP / (float(abs(moved.fluence * held).max()) + TINY))
        for _ in range(HALVINGS):
            # The image is to change just as predicted, or the tight misfit would allow only short steps.
            there = Image(scene, point._replace(weights=point.weights + length * moved.weights))
            wanted = xp.maximum(image.values + length * brighter - there.haze, image.absorbed / 4)
            exact = xp.log(wanted / there.absorbed + TINY) - (1 - held) * length * moved.fluence
            linear = (length * cells).clip(-2 * LONGEST_STEP, 2 * LONGEST_STEP)
            trial = tangent.moved(held * exact + (1 - held) * linear, length * moved.weights)
            # An absorber that nears the end of its light darkens far faster than predicted, and hardly recovers.
            shortfall = float((held * (point.fluence + length * moved.fluence - trial.fluence)).max())
            if shortfall < LONGEST_STEP / 2 and (value := self.value(trial)) < before:
                self.point = trial
                self._learn()
                return Step(value, before - value, inner)
            length /= 2
        return Step(before, 0.0, inner)
