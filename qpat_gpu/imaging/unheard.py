"""Edges that face no detector are not heard, and an image without them has streaks. Total variation restores them.

Its pull is a small share of the local brightness. So it hardly moves what the signals determine, at any depth, and
step by step it settles what they leave open.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.acoustics.grid import Grid
from qpat_gpu.backend import Array, array_module
from qpat_gpu.solvers.lattice import Lattice

PULL = 0.03  # per step
LEVEL_WIDTH = 4.0  # nodes
EDGE = 1.0  # a jump of this share of the level is pulled half as hard
FLOOR = 0.003
DUAL_STEPS = 2


class FewEdges:
    """The proximal map, by Chambolle's projection. Each call goes on from the last, and all the rows share edges."""

    def __init__(self, grid: Grid) -> None:
        self._lattice, self._flow = Lattice(grid.shape, tuple(grid.spacing.tolist())), None

    def __call__(self, images: Array) -> Array:
        xp, lattice = array_module(images), self._lattice
        sizes = xp.abs(images).mean(axis=1, keepdims=True) + np.float32(1e-30)
        images = images / sizes
        mean = images.mean(axis=0)
        links = lattice.links(xp.ones(lattice.size, bool))
        floor = FLOOR * mean.max()
        level = xp.exp(lattice.blur(xp.log(xp.maximum(mean, 0) + floor), LEVEL_WIDTH, "nearest"))
        jump = xp.sqrt(((lattice.differences(mean) * links) ** 2).sum(axis=0))
        reach = (PULL * level / (1 + jump / (EDGE * level))).astype(np.float32)
        if self._flow is None:
            self._flow = xp.zeros((len(images), *links.shape), np.float32)

        def moved() -> Array:
            return images + xp.stack([lattice.collect(flow, -flow) for flow in self._flow])

        for _ in range(DUAL_STEPS):
            flow = self._flow + xp.stack([lattice.differences(row) * links for row in moved()]) / (4 * lattice.ndim)
            self._flow = flow / xp.maximum(xp.sqrt((flow**2).sum(axis=1).mean(axis=0)) / reach, 1)
        return (moved() * sizes).astype(np.float32)
