"""Follow the tissue from an earlier frame to a later one, under the same light and the same scanner.

    wanted energy = the earlier frame's absorbed energy + the change of the image, less that of its background
    μa = wanted energy / (u(μa) × correction)        in each visible cell

What the earlier fit left unexplained thus cancels. Cells that are too dark to see change as the bulk does.
`later_light` gives the correction and the bulk's change. Rounds of one solve each go on until nothing changes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point, Transport, solve_point, transport_at
from qpat_gpu.tissue.unknown_light.later_light import LaterLight
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.optimiser import size_of_change
from qpat_gpu.tissue.unknown_light.scene import Scene

MOST_ROUNDS = 40
SETTLED_CHANGE = 0.001  # of log absorption in one round, as a root mean square
STALE_TRANSPORT = 0.02  # likewise, since the transport was last brought up to date
LEAST_RATIO = 1 / 16  # of a cell's wanted energy to its earlier one
ROUNDS_BLENDED, RIDGE, LONGEST_LEAP = 4, 1e-3, 0.5  # the last is in log absorption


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
    misfit: float  # the share of the visible cells' energy that only the correction explains, in the worst image
    has_settled: bool


class _Round(NamedTuple):
    point: Point
    aim: Point  # the absorption and the bulk that the image asks for, under that point's light
    log_correction: Array  # of that light


class _Follower:
    def __init__(self, scene: Scene, anchor: Anchor) -> None:
        self._scene, self._earlier, xp = scene, anchor.point, scene.xp
        image = ModelImage(scene, anchor.point)
        wanted = scene.values - image.background - anchor.unexplained
        self._wanted = xp.where(scene.visible, xp.maximum(wanted, LEAST_RATIO * image.absorbed), wanted)
        self._light = LaterLight(scene, anchor.point, scene.noise / image.absorbed)
        self._weights_per_log_bulk = xp.asarray(np.linalg.pinv(scene.host_parameters.log_bulk.modes))

    def round_at(self, point: Point) -> _Round:
        scene, xp, bulk, earlier = self._scene, self._scene.xp, self._scene.parameters.log_bulk, self._earlier
        ratio = self._wanted / ModelImage(scene, point).absorbed
        log_ratio = xp.where(scene.visible, xp.log(abs(ratio) + TINY), ratio - 1)  # noise makes dark cells negative
        change = point.log_absorption + log_ratio - earlier.log_absorption
        new_shade = (earlier.log_fluence - point.log_fluence) * scene.tissue
        last_bulk_change = bulk.change(point.weights - earlier.weights)[:, None]
        bulk_change, log_correction = self._light.fit(change, new_shade, last_bulk_change)

        weights = earlier.weights.copy()
        weights[bulk.span] += bulk_change[:, 0] @ self._weights_per_log_bulk
        log_absorption = earlier.log_absorption + xp.where(scene.visible, change - log_correction, bulk_change)
        most = xp.maximum(earlier.log_absorption, np.log(2 * priors.opaque_absorption))
        return _Round(point, Point(xp.minimum(log_absorption, most), point.log_fluence, weights), log_correction)

    def misfit(self, point: Point) -> float:
        scene = self._scene
        missing = abs(self._wanted - ModelImage(scene, point).absorbed) * scene.visible
        return float((missing.sum(axis=1) / ((self._wanted * scene.visible).sum(axis=1) + TINY)).max())


def _blended(rounds: list[_Round], scene: Scene) -> Point:
    """Anderson's mixing: the blend of the aims whose steps, from each point to its aim, most nearly cancel. Without it
    a dark vessel creeps, since it shades itself as it darkens."""
    xp, last = scene.xp, rounds[-1]
    aims = xp.stack([one.aim.log_absorption for one in rounds], axis=1)  # (images, rounds, cells)
    steps = aims - xp.stack([one.point.log_absorption for one in rounds], axis=1)
    energy = xp.exp(last.point.log_absorption + last.point.log_fluence) * scene.below_skin
    products = to_host((steps * energy[:, None]) @ steps.swapaxes(1, 2))
    products += (RIDGE * products[:, -1:, -1:] + TINY) * np.eye(len(rounds))
    shares = np.linalg.solve(products, np.ones((len(products), len(rounds), 1)))
    blend = (xp.asarray(shares / shares.sum(axis=1, keepdims=True)) * aims).sum(axis=1)
    leap = (blend - last.aim.log_absorption).clip(-LONGEST_LEAP, LONGEST_LEAP)
    return last.aim._replace(log_absorption=last.aim.log_absorption + leap)


def follow_tissue(scene: Scene, anchor: Anchor) -> Followed:
    follower, transport, at_last_transport = _Follower(scene, anchor), anchor.transport, anchor.point
    trial, rounds = follower.round_at(anchor.point).aim, list[_Round]()
    for _ in range(MOST_ROUNDS):
        if size_of_change(scene, at_last_transport, trial) > STALE_TRANSPORT:
            transport, at_last_transport, rounds = transport_at(scene, trial), trial, []
        last = follower.round_at(solve_point(scene, transport, trial.log_absorption, trial.weights))
        rounds = [*rounds, last][-ROUNDS_BLENDED:]
        trial = _blended(rounds, scene)
        if has_settled := size_of_change(scene, last.point, trial) < SETTLED_CHANGE:
            break
    point = last.aim._replace(log_fluence=last.aim.log_fluence + last.log_correction)
    return Followed(point, transport, follower.misfit(last.aim), has_settled)
