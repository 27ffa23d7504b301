"""Follow the tissue from an earlier frame to a later one, under the same light and the same scanner.

    wanted energy = the earlier frame's absorbed energy + the change of the image, less that of its background
    μa = wanted energy / (u(μa) × exp(f × shade))        in each visible cell

What the earlier fit left unexplained thus cancels. Cells that are too dark to see change as the bulk does, by the
logarithm b. Rounds of one solve each go on until nothing changes.

The light at depth is the little that the tissue above has left. So an error of 1% in a pulse's energy, or in the model,
would grow tenfold on the way in. The factor f stops that. `shade` is how far the light has faded at a cell, and f is
such that the bulk changes alike at all depths. Each image has its own b and f, by a robust regression.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.fluence import Point, Transport, energy_share_at, solve_point, transport_at
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.optimiser import LONGEST_STEP, size_of_change
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import student_weight

MOST_ROUNDS, REWEIGHTINGS = 40, 3
SETTLED_CHANGE = 0.0003  # of log absorption in one round, as a root mean square. A dark vessel creeps
STALE_TRANSPORT = 0.05  # likewise, since the transport was last brought up to date
LEAST_RATIO = 1 / 16  # of a cell's wanted energy to its earlier one
ENERGY_SHARES = (3 / 4, 1 / 2)  # of a cell's own new shadow that a round foresees; tried in turn


class Anchor(NamedTuple):
    """The earlier frame's fit."""

    point: Point
    transport: Transport
    unexplained: Array  # (images, cells): the image less its prediction

    def moved(self, move: Callable[[Array], Array]) -> Anchor:
        """With `move` applied to each array, as between the host and a device."""
        return Anchor(Point(*map(move, self.point)), Transport(*map(move, self.transport)), move(self.unexplained))


class Followed(NamedTuple):
    point: Point
    transport: Transport
    misfit: float  # the share of the visible cells' wanted energy that they do not absorb, in the worst image
    has_settled: bool


class _Follower:
    def __init__(self, scene: Scene, anchor: Anchor) -> None:
        self._scene, self._earlier, xp = scene, anchor.point, scene.xp
        image = ModelImage(scene, anchor.point)
        wanted = scene.values - image.background - anchor.unexplained
        self._wanted = xp.where(scene.visible, xp.maximum(wanted, LEAST_RATIO * image.absorbed), wanted)
        self._noise = scene.noise / image.absorbed

        cells, log_fluence = scene.cells, to_host(anchor.point.log_fluence.mean(axis=0))
        smooth = cells.smoothed(log_fluence, cells.tissue, priors.texture_length)
        self._shade = xp.asarray((smooth[scene.host_surface].mean() - smooth).clip(0) * cells.tissue)

        # The bulk shows in deep cells that absorb as it does. A high band hears none of them, and only vessels tell.
        log_bulk, heard = scene.parameters.log_bulk.at(anchor.point.weights), scene.scan.losses.bulk_heard
        off_bulk = (anchor.point.log_absorption.mean(axis=0) - log_bulk.mean()) / priors.dark_tissue_sd
        tells_of_bulk = heard / (1 + off_bulk**2) ** 2 + (1 - heard) * scene.visible
        self._samples = scene.deep * (scene.misfit_weight > 0) * tells_of_bulk * cells.samples_per_cell
        self._weights_per_log_bulk = xp.asarray(np.linalg.pinv(scene.host_parameters.log_bulk.modes))

    def _regression(self, change: Array, b: Array) -> tuple[Array, Array]:
        """b and f, as (images, 1), in change ≈ b + f × shade. What changes on its own, as a tumour, is an outlier."""
        shade, f = self._shade, 0 * b
        f_variance = priors.later_fading_sd**2 + (priors.later_fading_sd_per_change * b) ** 2
        variance = priors.change_texture_sd**2 + (priors.dark_tissue_sd * b) ** 2 + self._noise**2
        for _ in range(REWEIGHTINGS):
            weight = self._samples / variance * student_weight((change - b - f * shade) ** 2 / variance)
            of_1, of_shade, of_square, of_change, of_product = (
                (weight * part).sum(axis=1, keepdims=True) for part in (1, shade, shade**2, change, change * shade)
            )
            of_1, of_square = of_1 + 1 / priors.bulk_change_sd**2, of_square + 1 / f_variance
            f = (of_product - of_shade * of_change / of_1) / (of_square - of_shade**2 / of_1)
            b = (of_change - f * of_shade) / of_1
        return b, f

    def aim(self, point: Point) -> tuple[Point, Array]:
        """The absorption and the bulk that the image asks for under the light of `point`; and f × shade."""
        scene, xp, bulk, earlier = self._scene, self._scene.xp, self._scene.parameters.log_bulk, self._earlier
        ratio = self._wanted / ModelImage(scene, point).absorbed
        log_ratio = xp.where(scene.visible, xp.log(abs(ratio) + TINY), ratio - 1)  # noise makes dark cells negative
        change = point.log_absorption + log_ratio - earlier.log_absorption
        b, f = self._regression(change, bulk.change(point.weights - earlier.weights)[:, None])

        weights = earlier.weights.copy()
        weights[bulk.span] += b[:, 0] @ self._weights_per_log_bulk
        log_absorption = earlier.log_absorption + xp.where(scene.visible, change - f * self._shade, b)
        most = xp.maximum(earlier.log_absorption, np.log(2 * priors.opaque_absorption))
        return Point(xp.minimum(log_absorption, most), point.log_fluence, weights), f * self._shade

    def solved(self, aim: Point, transport: Transport) -> Point:
        """Under its own light. A cell that absorbs more shades itself, and foreseeing that saves rounds."""
        scene, (log_absorption, log_fluence, weights) = self._scene, aim
        energy_share = energy_share_at(scene, log_absorption) * soft_step(
            scene.xp.exp(log_absorption), priors.brightest_organ
        )
        for share in ENERGY_SHARES:
            trial = solve_point(scene, transport, log_absorption, weights, share * energy_share, log_fluence)
            if float((trial.log_absorption - log_absorption).max()) < LONGEST_STEP:  # and is not NaN
                return trial
        return solve_point(scene, transport, log_absorption, weights)

    def misfit(self, point: Point) -> float:
        scene = self._scene
        missing = abs(self._wanted - ModelImage(scene, point).absorbed) * scene.visible
        return float((missing.sum(axis=1) / ((self._wanted * scene.visible).sum(axis=1) + TINY)).max())


def follow_tissue(scene: Scene, anchor: Anchor) -> Followed:
    follower, transport, at_last_transport = _Follower(scene, anchor), anchor.transport, anchor.point
    aim, has_settled = follower.aim(anchor.point)[0], False
    for _ in range(MOST_ROUNDS):
        if size_of_change(scene, at_last_transport, aim) > STALE_TRANSPORT:
            transport, at_last_transport = transport_at(scene, aim), aim
        point = follower.solved(aim, transport)
        aim, log_correction = follower.aim(point)
        if has_settled := size_of_change(scene, point, aim) < SETTLED_CHANGE:
            break
    point = aim._replace(log_fluence=aim.log_fluence + log_correction)
    return Followed(point, transport, follower.misfit(point), has_settled)
