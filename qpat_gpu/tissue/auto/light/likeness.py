"""The prior that nearby tissue is alike, except across edges: a pair of nodes differs by texture, or by anything.

A wrong light tilts the absorption, and so makes places differ that were alike. Differences in brightness (the mean
over the images) and in colour (the rest) have scales of their own, at each distance, which are learnt from the image.
"""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.scene import Scene

LEAST_TRUST = 0.3
HESSIAN_PAIRS = 700  # per direction: the slopes are smooth, and a sample of the pairs sums them well


class Weights(NamedTuple):
    """Each is (directions, nodes): a pair is a node and its partner in one direction and distance."""

    likely: Array  # near 1 for a pair within one tissue, and 0 across an edge
    brightness: Array
    colour: Array


class Likeness:
    """Works on `nodes`, the visible tissue below the skin. Only nodes of one label are paired, and none of -1."""

    def __init__(self, scene: Scene, trust: np.ndarray, labels: np.ndarray) -> None:
        grid, lattice, upload = scene.grid, scene.grid.lattice, scene.backend.xp.asarray
        self._xp, visible = scene.backend.xp, trust > min(LEAST_TRUST, trust.max() / 2)
        deep = visible & (grid.depth > objective.SKIN_DEPTH)
        nodes = np.flatnonzero(deep if deep.sum() > visible.sum() / 4 else visible)
        number, index = np.full(lattice.size, -1), np.unravel_index(nodes, lattice.shape)
        number[nodes] = np.arange(len(nodes))
        partners = []
        for axis, (layers, spacing) in enumerate(zip(lattice.shape, lattice.spacing)):
            for lag in sorted({max(round(distance / spacing), 1) for distance in objective.PAIR_DISTANCES}):
                other = np.where(index[axis] + lag < layers, nodes + lag * lattice.strides[axis], nodes)
                alike = (other != nodes) & (labels[other] == labels[nodes]) & (labels[nodes] >= 0)
                partners.append(np.where(alike, number[other], -1))
        paired = np.array(partners) >= 0
        cell = prod(np.minimum(np.divide(lattice.spacing, objective.TEXTURE_LENGTH), 1))
        self.host_nodes, self.nodes = nodes, upload(nodes)
        self._partners = upload(np.where(paired, partners, np.arange(len(nodes))))
        self._count = upload(paired * cell / len(paired))
        """How much of an independent sample each pair is."""
        behind = np.tile(np.arange(len(nodes)), (len(paired), 1))
        direction, first = np.nonzero(paired)
        has_behind = np.zeros(paired.shape)
        behind[direction, np.array(partners)[paired]], has_behind[direction, np.array(partners)[paired]] = first, 1
        self._behind, self._has_behind = (
            upload(behind + len(nodes) * np.arange(len(paired))[:, None]),
            upload(has_behind),
        )
        self._noise: Array = None
        self.samples: Array = None
        """How much of an independent sample of texture each node is."""
        most = upload(np.square(objective.MOST_TEXTURE))[:, None, None]
        self._most, self.scales2 = most, most + upload(np.zeros((len(paired), 1)))
        """(brightness and colour, directions, 1)"""

    def _squares(self, values: Array) -> tuple[Array, Array]:
        differences = values[:, self._partners] - values[:, None]
        mean = differences.mean(axis=0)
        return mean**2, ((differences - mean) ** 2).sum(axis=0)

    def _variances(self, images: int) -> tuple[Array, Array]:
        return self.scales2[0] + self._noise / images, self.scales2[1] + self._noise

    def _odds(self, squares: tuple[Array, Array], images: int) -> tuple[Array, Array]:
        """That a pair lies within one tissue, and the factor by which Student's tails lower its pull if it does."""
        xp, tails, (brightness, colour) = self._xp, objective.TEXTURE_TAILS, self._variances(images)
        stretch = 1 + (squares[0] / brightness + squares[1] / colour) / tails
        narrower = (objective.EDGE[0] ** 2 / brightness) ** 0.5 * xp.maximum(objective.EDGE[1] ** 2 / colour, 1) ** (
            min(images - 1, 2) / 2
        )
        return xp.maximum(narrower, 1) * stretch ** (-(tails + images) / 2), (1 + images / tails) / stretch

    def at_nodes(self, pairs: Array) -> Array:
        """The sum over each node's pairs. A node is at most one other's partner in each direction, so this gathers."""
        return (pairs + pairs.reshape(-1)[self._behind] * self._has_behind).sum(axis=0)

    def learn(self, values: Array, noise2: Array) -> Weights:
        """Fit the scales to `values` (images, nodes), whose noise has this variance, by expectation-maximisation."""
        xp, images = self._xp, len(values)
        self._noise, squares = noise2 + noise2[self._partners], self._squares(values)
        each = xp.stack([squares[0], squares[1] / max(images - 1, 1)])
        noise, least = (
            xp.stack([self._noise / images, self._noise]),
            xp.asarray(np.square(objective.LEAST_TEXTURE))[:, None, None],
        )
        for round_ in range(3):
            odds, pull = self._odds(squares, images)
            alike = self._count * odds / (1 + odds)
            if round_ < 2:
                clear = alike / (self.scales2 + noise) ** 2
                fitted = (clear * (pull * each - noise)).sum(axis=2, keepdims=True) / (
                    clear.sum(axis=2, keepdims=True) + 1e-30
                )
                self.scales2 = xp.minimum(xp.maximum(fitted, least), self._most)
        weights = Weights(alike, *(alike * pull / variance for variance in self._variances(images)))
        # Where tissue is more alike than the least texture, or than the noise allows, its differences count for less.
        shown = (weights.brightness * squares[0] + weights.colour * squares[1]).sum(axis=1) / (
            images * alike.sum(axis=1) + 1e-30
        )
        self.samples = self.at_nodes(alike * xp.minimum(shown, 1)[:, None]) / 2
        return weights

    def cost(self, values: Array) -> Array:
        return -(self._count * self._xp.log1p(self._odds(self._squares(values), len(values))[0])).sum()

    def forces(self, values: Array, weights: Weights) -> Array:
        """Each pair's derivative by its second node's values, as (images, directions, nodes)."""
        differences = values[:, self._partners] - values[:, None]
        mean = differences.mean(axis=0)
        return weights.brightness * mean / len(values) + weights.colour * (differences - mean)

    def node_gradients(self, forces: Array, slopes: Array) -> Array:
        """For slopes (nodes, images, unknowns), the gradient of the pairs that start at each node."""
        pulls = self._xp.moveaxis(forces, 0, -1)[..., None]
        return sum(pull * (slopes[partners] - slopes) for pull, partners in zip(pulls, self._partners))

    def gradient(self, forces: Array) -> Array:
        """By the values, as (images, nodes)."""
        received = forces.reshape(len(forces), -1)[:, self._behind] * self._has_behind
        return (received - forces).sum(axis=1)

    def hessian(self, weights: Weights, slopes: Array) -> Array:
        """Gauss and Newton's, for slopes (nodes, images, unknowns)."""
        xp, (nodes, images, unknowns) = self._xp, slopes.shape
        flat = slopes.reshape(nodes, -1)
        roots = xp.sqrt(xp.stack([weights.brightness, weights.colour]))[..., None]
        brightness = colour = 0.0
        stride = 1 + nodes // HESSIAN_PAIRS
        for direction, partners in enumerate(self._partners):
            some = slice(direction % stride, None, stride)
            differences = flat[partners[some]]
            differences -= flat[some]
            scaled = differences * roots[0, direction, some]
            brightness = brightness + scaled.T @ scaled
            if images > 1:
                differences *= roots[1, direction, some]
                colour = colour + differences.T @ differences
        centring = xp.asarray(np.kron(np.eye(images) - 1 / images, np.ones((unknowns, unknowns))))
        return stride * (brightness / images**2 + colour * centring)
