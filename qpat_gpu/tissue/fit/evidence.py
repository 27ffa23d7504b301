"""How well the fit knows its weights, and what the level rests on. All of it is read from the objective's curvature."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.fit.optimiser import Optimiser
from qpat_gpu.tissue.fit.terms import Term


class Level(NamedTuple):
    """Of the mean log absorption of the tissue that can be seen."""

    spread: float
    shares: dict[str, float]  # of its precision, by evidence
    disagreement: float  # between these, in standard deviations
    variances: Array  # (2, cells): of each cell's log absorption, in brightness and along the colour of saturation


def strain(optimiser: Optimiser, term: Term) -> float:
    """What a term costs the others: by how much they would fall if it let go."""
    assert optimiser.curvatures is not None
    matrices, gradients = map(to_host, optimiser.curvatures[1:])
    own = optimiser.terms.index(term)
    return float(gradients[own] @ np.linalg.solve(matrices.sum(axis=0) - matrices[own], gradients[own]) / 2)


def weigh_evidence(optimiser: Optimiser, colour: np.ndarray) -> Level:
    """`colour` is the unit vector over the images along which a change of saturation lies."""
    assert optimiser.curvatures is not None
    scene, xp, (columns, *parts) = optimiser.scene, optimiser.scene.xp, optimiser.curvatures
    matrices, gradients = map(to_host, parts)
    seen = scene.inner * (scene.seen + 1e-6)
    brightness = columns.absorption.mean(axis=1)
    slopes = to_host(brightness @ seen / seen.sum())
    root = np.linalg.inv(np.linalg.cholesky(matrices.sum(axis=0)))
    direction = root.T @ (root @ slopes)
    variance = float(slopes @ direction) + TINY
    names = np.array([term.evidence for term in optimiser.terms])
    shares = {
        str(name): float(direction @ matrices[names == name].sum(axis=0) @ direction) / variance for name in names
    }
    pulls = gradients @ direction
    squares = sum(
        (pulls[names == name].sum() - share * pulls.sum()) ** 2 / (share + 0.01) for name, share in shares.items()
    )
    disagreement = float(np.sqrt(squares / variance / 2))
    widening = float(np.clip(disagreement, 1, 4))
    moves = [xp.asarray(root) @ part for part in (brightness, xp.asarray(colour) @ columns.absorption)]
    variances = xp.stack([(move**2).sum(axis=0) for move in moves]) * widening
    return Level(variance**0.5 * widening**0.5, shares, disagreement, variances)
