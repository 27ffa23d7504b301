"""Where the fit starts, and stays if the data say little: the image over the usual light of such a specimen."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.tissue.beliefs import STRONG_ABSORBER, TEXTURE_LENGTH
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Medium, Point, medium_at, solved, strength
from qpat_gpu.tissue.fit.scene import Scene

RISES = ((np.arange(9) / 4) ** 2).tolist()  # of the log light
MOST_DIMMED = 0.003  # of the cells that are seen


def _likeliest_light(scene: Scene, logs: np.ndarray) -> np.ndarray:
    """The light's weights, for a log light (images, surface) that is off by about a half at each cell."""
    light = scene.host_unknowns.light
    rows = light.loadings.reshape(len(light.loadings), -1)
    return np.linalg.solve(rows @ rows.T + scene.images * np.eye(len(rows)), rows @ (logs - light.mean).reshape(-1))


def first_point(scene: Scene) -> tuple[Point, Medium]:
    """From too much light the fit descends smoothly, and from too little it may not find its way. So the light is
    raised until what the image absorbs leaves most of the fluence that the bulk alone would have."""
    xp, cells, observed, unknowns = scene.xp, scene.cells, scene.observed, scene.host_unknowns
    weights, absorption = np.zeros(unknowns.size), scene.unknowns.bulk.mean[:, None] + 0 * scene.values
    level = np.hypot(np.maximum(observed.values - observed.haze.level, 0), observed.white[:, None])
    shallow = (cells.inner + 1e-3 * cells.tissue) * observed.seen * np.exp(-cells.depth.clip(0) / TEXTURE_LENGTH)
    bright = cells.smoothed(np.log(level), shallow + 1e-6 * cells.tissue, 2 * TEXTURE_LENGTH)[:, scene.host_surface]
    weights[unknowns.light.span] = _likeliest_light(scene, bright - unknowns.bulk.mean[:, None])
    point = Point(absorption, 0 * absorption, xp.asarray(weights))
    for _ in range(2):
        medium = medium_at(scene, point)
        point = solved(scene, medium, absorption, xp.asarray(weights))
    image = Image(scene, point)
    excess = np.log(level / to_host(image.absorbed))
    counted = cells.inner & observed.seen if (cells.inner & observed.seen).any() else cells.tissue
    if observed.hears_bulk:
        excess = np.median(excess[:, counted], axis=1, keepdims=True)
    else:
        excess = np.quantile(excess[:, counted], 3 / 4, axis=1, keepdims=True) + unknowns.bulk.mean.mean() - 1
    weights[unknowns.light.span] = _likeliest_light(scene, unknowns.light.at(weights) + excess)
    point, gain = (
        solved(scene, medium, absorption, xp.asarray(weights)),
        _likeliest_light(scene, unknowns.light.mean + 1),
    )
    ratio, start = xp.log(xp.asarray(level) / Image(scene, point).light), point
    for rise in RISES:
        brighter = weights.copy()
        brighter[unknowns.light.span] += rise * gain
        divided = xp.where(scene.seen, ratio - rise, absorption).clip(None, np.log(4 * STRONG_ABSORBER))
        held = scene.seen * (1 - strength(scene, divided))
        trial = solved(scene, medium, divided, xp.asarray(brighter), held, point.fluence + rise)
        if not float(abs(trial.absorption).max()) < np.inf:
            continue
        dimmed = (trial.fluence < point.fluence + rise - 1 / 2) | (strength(scene, trial.absorption) > 1 / 2)
        start = trial
        if float((scene.seen * dimmed).sum() / (scene.images * scene.seen.sum() + 1)) < MOST_DIMMED:
            break
    return start, medium
