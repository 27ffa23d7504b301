"""The image that an estimate gives: absorption × fluence × the first layer's loss × the scanner's gain + haze."""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene


class Image:
    def __init__(self, scene: Scene, point: Point) -> None:
        self._scene, xp, unknowns = scene, scene.xp, scene.unknowns
        dimming = unknowns.first_layer.at(point.weights)[:, None] * scene.layer
        self.light = xp.exp(point.fluence - dimming + unknowns.gain.at(point.weights))
        self.absorbed = xp.exp(point.absorption) * self.light
        self.haze = unknowns.haze.at(point.weights)
        self.values = self.absorbed + self.haze

    def change(self, step: Point) -> Array:
        scene, unknowns = self._scene, self._scene.unknowns
        change = unknowns.gain.change(step.weights)
        change -= unknowns.first_layer.change(step.weights)[..., None] * scene.layer
        change += step.absorption
        change += step.fluence
        change *= self.absorbed
        change += unknowns.haze.change(step.weights)
        return change

    def add_gradient(self, by_values: Array, out: Point) -> None:
        unknowns, by_logs = self._scene.unknowns, self.absorbed * by_values
        out.absorption[:] += by_logs
        out.fluence[:] += by_logs
        unknowns.haze.add_gradient(by_values, out.weights)
        unknowns.gain.add_gradient(by_logs, out.weights)
        unknowns.first_layer.add_gradient(-(self._scene.layer * by_logs).sum(axis=1), out.weights)
