"""How far a predicted image is from the data, in units of what the noise and the model's own error allow.

    residual = (asinh(prediction / knee) − asinh(data / knee)) / relative SD

The knee is the brightness at which relative and additive noise are equal. So the residual is logarithmic where the
image is bright and linear where it is dark, and negative data do no harm. The loss is the pseudo-Huber function.
"""

from __future__ import annotations

import copy

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.backend.fusion import fused
from qpat_gpu.tissue.common.problem import Channel

OUTLIER = 2.5  # residuals beyond this many standard deviations count by their size, not by its square
DARKEST = 1e-7  # of the peak: rounding in the file and in the solver hides all that is below it


@fused
def _bias(data: Array, relative_noise: Array, additive_noise: Array, knee: Array) -> Array:
    """Noise lowers the mean of a concave function f by variance × |f″| / 2: 0.5% for a logarithm at 10% noise."""
    variance = (relative_noise * data) ** 2 + additive_noise**2
    size_squared = data**2 + knee**2
    return variance * data / (2 * size_squared * np.sqrt(size_squared))


@fused
def _slope(image: Array, knee: Array, inverse_sd: Array) -> Array:
    return inverse_sd / np.sqrt(image**2 + knee**2)


class Misfit:
    """`model_error` is relative, as one number or a map.

    Correlated noise counts as the white noise whose averages are as large, unless it is judged `node_by_node`.
    """

    def __init__(self, channel: Channel, model_error: Array | float, node_by_node: bool = False) -> None:
        self._xp = xp = array_module(channel.data)
        data = channel.data
        correlated_nodes = 1.0 if node_by_node else channel.correlated_nodes
        self.relative_sd = xp.sqrt(correlated_nodes * channel.relative_noise**2 + model_error**2)
        additive_sd = xp.maximum(correlated_nodes**0.5 * channel.additive_noise, DARKEST * data.max())
        self._inverse_sd = channel.valid / self.relative_sd
        self._knee = additive_sd / self.relative_sd
        bias = _bias(data, channel.relative_noise, channel.additive_noise, self._knee)
        self._target = xp.arcsinh(data / self._knee) + bias

    def at(self, nodes: Array) -> Misfit:
        """The misfit of some nodes only."""
        part = copy.copy(self)
        part._inverse_sd = self._inverse_sd[:, nodes]
        part._knee = self._knee[:, nodes]
        part._target = self._target[:, nodes]
        return part

    def residual(self, image: Array) -> Array:
        """Prediction minus data, in standard deviations."""
        return self._inverse_sd * (self._xp.arcsinh(image / self._knee) - self._target)

    def slope(self, image: Array) -> Array:
        """The residual's derivative with respect to the image."""
        return _slope(image, self._knee, self._inverse_sd)

    def costs(self, image: Array) -> Array:
        """The loss at each node of each light: half the squared residual, but linear for outliers."""
        return OUTLIER**2 * (self._xp.sqrt(1 + (self.residual(image) / OUTLIER) ** 2) - 1)

    def linearise(self, image: Array) -> tuple[Array, Array]:
        """The loss's gradient with respect to the image, and the curvature of a parabola that bounds the loss."""
        residual, slope = self.residual(image), self.slope(image)
        weight = 1 / self._xp.sqrt(1 + (residual / OUTLIER) ** 2)
        return weight * slope * residual, weight * slope**2
