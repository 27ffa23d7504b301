"""The image that a point predicts, with its derivative and that derivative's transpose.

    image = μa × light + background        light = u × exp(−first layer's loss × its profile) × gain

All arrays are (images, cells).
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.scene import Scene


@fused
def _image(log_absorption: Array, log_fluence: Array, log_heard: Array, background: Array) -> tuple[Array, ...]:
    light = np.exp(log_fluence + log_heard)
    absorbed = np.exp(log_absorption) * light
    return light, absorbed, absorbed + background


@fused
def _change(absorbed: Array, log_absorption: Array, log_fluence: Array, log_heard: Array, background: Array) -> Array:
    """δ image = absorbed × δ log(absorbed) + δ background. All but the first argument are changes."""
    return (log_heard + log_absorption + log_fluence) * absorbed + background


class ModelImage:
    def __init__(self, scene: Scene, point: Point) -> None:
        self._log_heard, self._background = scene.log_heard, scene.parameters.background
        self.background, log_heard = self._background.at(point.weights), self._log_heard.at(point.weights)
        self.light, self.absorbed, self.values = _image(*point[:2], log_heard, self.background)

    def change(self, step: Point) -> Array:
        of_weights = self._log_heard.change(step.weights), self._background.change(step.weights)
        return _change(self.absorbed, step.log_absorption, step.log_fluence, *of_weights)

    def add_gradient(self, by_values: Array, gradient: Point) -> None:
        """The transpose of `change`, added to `gradient`."""
        by_log_absorbed = self.absorbed * by_values
        gradient.log_absorption[:] += by_log_absorbed
        gradient.log_fluence[:] += by_log_absorbed
        self._background.add_gradient(by_values, gradient.weights)
        self._log_heard.add_gradient(by_log_absorbed, gradient.weights)
