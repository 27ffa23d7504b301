"""A later frame under the light that an earlier one settled. Only the tissue changes, so one linear solve gives it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.beliefs import EDGE
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Medium, Point, solved, strength
from qpat_gpu.tissue.fit.observed import Observed, in_colour_of_depth, on_cells
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.state import Choices


class Reference(NamedTuple):
    """What a finished fit leaves for later frames. On the host."""

    cells: Cells
    observed: Observed
    unit: float
    point: Point
    medium: Medium
    variances: np.ndarray
    level: Choices
    point_spread: float


def observed_again(reference: Reference, images: np.ndarray, energies_stated: bool) -> tuple[Observed, float]:
    """The reference's noise and haze with this frame's values, and the factor that those were divided by.

    With no pulse energies, the laser's drift is taken from the tissue just below the skin.
    """
    cells, observed = reference.cells, reference.observed
    values, present, _ = on_cells(cells, images)
    shallow = observed.seen & present.all(axis=0) & (cells.depth <= np.median(cells.depth[cells.tissue]) / 2)
    ratios = values[:, shallow].mean(axis=0) / observed.values[:, shallow].mean(axis=0)
    drift = 1.0 if energies_stated or not shallow.any() or np.median(ratios) <= 0 else float(np.median(ratios))
    return in_colour_of_depth(
        cells, observed._replace(values=np.where(present, values / drift, observed.values))
    ), drift


def followed(scene: Scene, point: Point, medium: Medium) -> Point:
    """Tissue that is too dark to see changes as the deep tissue that can be seen."""
    xp, image = scene.xp, Image(scene, point)
    change = xp.log(xp.maximum((scene.values - image.haze) / image.absorbed, 1 / 4**2))
    weights = scene.seen * scene.deep / (scene.variances[0] + EDGE[1] ** 2)
    absorption = point.absorption + xp.where(scene.seen, change, (change @ weights / (weights.sum() + TINY))[:, None])
    held = scene.seen * (1 - strength(scene, absorption))
    # Where the old light cannot give all that this frame absorbs, less of that is held.
    for share in (1.0, 3 / 4, 1 / 2):
        trial = solved(scene, medium, absorption, point.weights, share * held, point.fluence)
        if float(abs(scene.seen * (trial.fluence - point.fluence)).max() + 0 * trial.absorption.sum()) < 2 * EDGE[0]:
            return trial
    return solved(scene, medium, absorption, point.weights)
