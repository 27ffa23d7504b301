"""Where the fit starts, and stays if the data say little: the image over the usual light of such a specimen."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import (
    Point,
    Transport,
    energy_share_at,
    opacity,
    solve_point,
    transport_at,
)
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene

LOG_RISES = ((np.arange(9) / 4) ** 2).tolist()  # of the light, tried in turn
DIMMED_LOG = 0.5  # a cell is dimmed if its log fluence is this far below that in the bulk alone
MOST_DIMMED_SHARE = 0.003  # of the visible cells
VESSEL_QUANTILE = 0.75  # of what is visible, in an image that shows nothing but vessels and sheets


def _light_weights_for(scene: Scene, log_light: np.ndarray) -> np.ndarray:
    """The ridge regression of a `log_light` (images, surface cells) on the light's modes."""
    light = scene.host_parameters.log_light
    modes = light.modes.reshape(len(light.modes), -1)
    normal_matrix = modes @ modes.T + scene.images * np.eye(len(modes))
    return np.linalg.solve(normal_matrix, modes @ (log_light - light.mean).reshape(-1))


def _bulk_under_usual_light(scene: Scene, signal: np.ndarray, log_bulk: Array) -> tuple[Point, Transport]:
    """That tissue, under the light that makes it as bright as the image: first in shape, and then in level."""
    xp, cells, visible, parameters = scene.xp, scene.cells, scene.model.visibility.visible, scene.host_parameters
    weights, light_span = np.zeros(parameters.size), parameters.log_light.span

    # The shape: the brightness just below the skin, over the bulk's absorption.
    closeness = np.exp(-cells.depth.clip(0) / priors.texture_length)
    shallow = (cells.below_skin + 1e-3 * cells.tissue) * visible * closeness + 1e-6 * cells.tissue
    log_light = cells.smoothed(np.log(signal) - to_host(log_bulk), shallow, 2 * priors.texture_length)
    weights[light_span] = _light_weights_for(scene, log_light[:, scene.host_surface])
    point = Point(log_bulk, xp.zeros(log_bulk.shape), xp.asarray(weights))
    for _ in range(2):
        transport = transport_at(scene, point)
        point = solve_point(scene, transport, log_bulk, xp.asarray(weights))

    # The level: the typical visible cell is the bulk; or, if the bulk is not heard, it absorbs e per cm.
    counted = cells.below_skin & visible
    counted = counted if counted.any() else cells.tissue
    log_excess = np.log(signal / to_host(ModelImage(scene, point).absorbed))[:, counted]
    if_heard = np.median(log_excess, axis=1, keepdims=True)
    if_not = np.quantile(log_excess, VESSEL_QUANTILE, axis=1, keepdims=True) + parameters.log_bulk.mean.mean() - 1
    shortfall = if_not + scene.scan.losses.bulk_heard * (if_heard - if_not)
    weights[light_span] = _light_weights_for(scene, parameters.log_light.at(weights) + shortfall)
    return solve_point(scene, transport, log_bulk, xp.asarray(weights)), transport


def first_point(scene: Scene, log_guess: Array = None) -> tuple[Point, Transport]:
    """From too much light the fit descends smoothly, and from too little it may not find its way.

    So the light is raised until the energy that the image absorbs leaves most of the fluence of the bulk alone.
    `log_guess` is the user's absorption on the cells. Its median is the bulk's start. Its detail is left to the image:
    the objective is nearly flat along the colour of the deepest light, so a start there would sway the answer.
    """
    xp, light = scene.xp, scene.host_parameters.log_light
    signal = np.hypot(np.maximum(scene.model.signal, 0), scene.scan.white_noise[:, None])
    log_bulk = scene.parameters.log_bulk.mean
    if log_guess is not None:
        log_bulk = xp.asarray(np.median(to_host(log_guess)[:, scene.cells.tissue], axis=1))
    bulk, transport = _bulk_under_usual_light(scene, signal, log_bulk[:, None] + xp.zeros(scene.values.shape))
    log_ratio = xp.log(xp.asarray(signal) / ModelImage(scene, bulk).light)
    unit_rise = np.zeros(scene.parameters.size)
    unit_rise[light.span] = _light_weights_for(scene, light.mean + 1)

    start = bulk
    for rise in LOG_RISES:
        log_absorption = xp.where(scene.visible, log_ratio - rise, bulk.log_absorption)
        log_absorption = log_absorption.clip(None, np.log(4 * priors.strong_absorption))
        weights, log_fluence = bulk.weights + rise * xp.asarray(unit_rise), bulk.log_fluence + rise
        energy_share = energy_share_at(scene, log_absorption)
        trial = solve_point(scene, transport, log_absorption, weights, energy_share, log_fluence)
        if not np.isfinite(float(abs(trial.log_absorption).max())):
            continue
        start = trial
        dimmed = (trial.log_fluence < log_fluence - DIMMED_LOG) | (opacity(scene, trial.log_absorption) > 1 / 2)
        dimmed_share = (scene.visible * dimmed).sum() / (scene.images * scene.visible.sum() + 1)
        if float(dimmed_share) < MOST_DIMMED_SHARE:
            break
    return start, transport
