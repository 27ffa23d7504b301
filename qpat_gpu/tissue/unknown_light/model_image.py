"""The image that a point predicts, with its derivative and that derivative's transpose.

    image = μa × light + background        light = u × exp(−first layer's loss × its profile) × gain

All arrays are (images, cells).
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.scene import Scene


class ModelImage:
    def __init__(self, scene: Scene, point: Point) -> None:
        self._scene = scene
        xp, parameters = scene.xp, scene.parameters
        first_layer_loss = parameters.first_layer_loss.at(point.weights)[:, None] * scene.first_layer
        self.light = xp.exp(point.log_fluence - first_layer_loss + parameters.log_gain.at(point.weights))
        self.absorbed = xp.exp(point.log_absorption) * self.light
        self.background = parameters.background.at(point.weights)
        self.values = self.absorbed + self.background

    def change(self, step: Point) -> Array:
        """δ image = absorbed × δ log(absorbed) + δ background. It works in place, since a step may have many rows."""
        parameters = self._scene.parameters
        change = parameters.log_gain.change(step.weights)
        change -= parameters.first_layer_loss.change(step.weights)[..., None] * self._scene.first_layer
        change += step.log_absorption
        change += step.log_fluence
        change *= self.absorbed
        change += parameters.background.change(step.weights)
        return change

    def add_gradient(self, by_values: Array, gradient: Point) -> None:
        """The transpose of `change`, added to `gradient`."""
        parameters = self._scene.parameters
        by_log_absorbed = self.absorbed * by_values
        gradient.log_absorption[:] += by_log_absorbed
        gradient.log_fluence[:] += by_log_absorbed
        parameters.background.add_gradient(by_values, gradient.weights)
        parameters.log_gain.add_gradient(by_log_absorbed, gradient.weights)
        by_first_layer_loss = -(self._scene.first_layer * by_log_absorbed).sum(axis=1)
        parameters.first_layer_loss.add_gradient(by_first_layer_loss, gradient.weights)
