"""Nearby tissue is alike, except across edges: two places differ by texture, or else by anything.

A wrong light tilts the absorption, and so makes places differ that were alike. The cost of an edge does not grow with
its height, so it pulls no contrast down. The texture's size at each distance is learnt from the image.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.beliefs import TAILS
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term, split, weigher

DISTANCES = beliefs.TEXTURE_LENGTH * 2.0 ** np.arange(-2, 3)
THINNING = 4  # one cell in this many starts a pair of each distance and direction


class Likeness(Term):
    def __init__(self, scene: Scene, sample: Sample) -> None:
        from scipy import sparse

        super().__init__(scene, sample)
        cells, lattice, upload = scene.cells, scene.cells.lattice, scene.xp.asarray
        usable = cells.inner & scene.observed.seen & (sample.labels >= 0)
        nodes = np.flatnonzero(usable)
        index, pairs = np.unravel_index(nodes, lattice.shape), list[np.ndarray]()
        turn = sum((axis + 1) * layer for axis, layer in enumerate(index))
        for axis, (layers, spacing) in enumerate(zip(lattice.shape, lattice.spacing)):
            for lag in np.unique(np.rint(DISTANCES / spacing).clip(1).astype(int)):
                first = nodes[(index[axis] + lag < layers) & ((turn + len(pairs)) % THINNING == 0)]
                second = first + lag * lattice.strides[axis]
                kept = usable[second] & (sample.labels[first] == sample.labels[second])
                pairs.append(np.stack([first, second, 0 * first + len(pairs)])[:, kept])
        first, second, kinds = np.concatenate(pairs, axis=1)
        self._first, self._second, self._kinds = upload(first), upload(second), upload(kinds)
        self._members = upload(1.0 * (np.arange(len(pairs))[:, None] == kinds))
        self._count = cells.samples * THINNING / len(pairs)
        signs, columns = np.repeat([-1.0, 1.0], len(first)), np.tile(np.arange(len(first)), 2)
        ends = sparse.csr_matrix((signs, (np.r_[first, second], columns)), (lattice.size, len(first)))
        self._signed, self._ends = (
            scene.backend.sparse.csr_matrix((upload(m.data), upload(m.indices), upload(m.indptr)), m.shape)
            for m in (ends, abs(ends))
        )
        self._least, self._most = (upload(np.square(v))[:, None] for v in (beliefs.LEAST_TEXTURE, beliefs.MOST_TEXTURE))
        self._variances: Array = None

    @property
    def applies(self) -> bool:
        return len(self._first) > 0

    def _differences(self, values: Array) -> Array:
        return self.xp.take(values, self._second, -1) - self.xp.take(values, self._first, -1)

    def _squares(self, point: Point) -> Array:
        brightness, colour = split(self._differences(point.absorption))
        return self.xp.stack([brightness[0] ** 2, (colour**2).sum(axis=0)])

    def _odds(self, squares: Array) -> tuple[Array, Array]:
        """That a pair lies within one tissue, and the factor by which Student's tails lower its pull if it does."""
        xp, images, variances = self.xp, self.scene.images, self._variances
        stretch = 1 + (squares / variances).sum(axis=0) / TAILS
        brightness, colour = (xp.maximum(edge / own**0.5, 1) for edge, own in zip(beliefs.EDGE, variances))
        return brightness * colour ** min(images - 1, 2) * stretch ** (-(TAILS + images) / 2), (
            1 + images / TAILS
        ) / stretch

    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        """By expectation-maximisation, from the largest texture down."""
        xp, squares, noise = self.xp, self._squares(point), self.scene.variances
        noise = noise[:, self._first] + noise[:, self._second]
        each = xp.stack([squares[0], squares[1] / max(self.scene.images - 1, 1)])
        self._variances = self._most + noise
        for _ in range(4):
            odds, pull = self._odds(squares)
            clear = odds / (1 + odds) / self._variances**2
            fitted = (clear * (pull * each - noise)) @ self._members.T / (clear @ self._members.T + TINY)
            self._variances = xp.minimum(xp.maximum(fitted, self._least), self._most)[:, self._kinds] + noise
        odds, pull = self._odds(squares)
        return self._ends @ (self._count * odds / (1 + odds) * pull * (squares / self._variances).sum(axis=0)) / 2

    def cost(self, point: Point, image: Image) -> Array:
        return -self._count * self.xp.log1p(self._odds(self._squares(point))[0]).sum()

    def expand(self, point: Point, image: Image) -> Expansion:
        odds, pull = self._odds(self._squares(point))
        brightness, colour = self._count * odds / (1 + odds) * pull / self._variances
        weighed = weigher(brightness, colour, self.scene.images)

        def apply(step: Point) -> Array:
            return weighed(self._differences(step.absorption))

        def add_gradient(values: Array, out: Point) -> None:
            out.absorption[:] += (self._signed @ weighed(values).T).T

        return Expansion(
            apply(point), apply, add_gradient, (self._ends @ brightness / self.scene.images, self._ends @ colour)
        )
