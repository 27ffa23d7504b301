"""The Jacobian of the change of variables from the image to log absorption.

Without it, the fit could lower the smoothness prior by choosing a negative background: that brightens all tissue
alike, and so shrinks every contrast in the logarithm. One that is higher by δ scales a cell's contrast by 1 + δ / its
absorbed energy. This term is linear in the background's weights, with just the slope that cancels what the earlier
terms gain by that.
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term

# A linear term g·w is |1/ε + ε g·w|² / 2, up to a constant and to a curvature of order ε².
EPSILON = 1e-3


class Jacobian(Term):
    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        scene = self.scene
        by_background = -contrast_slope * scene.visible / scene.images / (image.absorbed + scene.white_noise)
        self._slopes = self.xp.zeros(len(point.weights))
        scene.parameters.background.add_gradient(by_background, self._slopes)
        self._origin = point.weights

    def cost(self, point: Point, image: ModelImage) -> Array:
        return (point.weights - self._origin) @ self._slopes

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        return Linearisation.of_weights(self.xp.full(1, 1 / EPSILON), EPSILON * self._slopes[:, None])
