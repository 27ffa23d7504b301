"""How far a predicted image is from the data, in units of what the noise and the model's own error allow."""

from __future__ import annotations

import copy

from qpat_gpu.backend import Array, array_module
from qpat_gpu.tissue.model.problem import Channel

# Residuals beyond this many standard deviations count by their size, not by its square.
OUTLIER = 2.5
# Rounding in the file and in the solver: nothing is known below this share of the peak.
DARKEST = 1e-7


class Misfit:
    """Compares asinh(image / knee), where the knee is the brightness at which relative and additive noise are equal.

    That is logarithmic where the image is bright and linear where it is dark, and it takes negative values.
    `model_error` is relative, as one number or a map. Correlated noise counts as the white noise whose averages are
    as large, unless single nodes are to be judged `alone`.
    """

    def __init__(self, channel: Channel, model_error: Array | float, alone: bool = False) -> None:
        xp, data = array_module(channel.data), channel.data
        self._xp = xp
        together = 1.0 if alone else channel.correlated_nodes
        self.spread = xp.sqrt(together * channel.relative_noise**2 + model_error**2)
        self._gain = channel.valid / self.spread
        self._knee = xp.maximum(together**0.5 * channel.additive_noise, DARKEST * data.max()) / self.spread
        size2 = data**2 + self._knee**2
        # Noise lowers the mean of a concave function: by 0.5% for a logarithm at 10% noise.
        variance = (channel.relative_noise * data) ** 2 + channel.additive_noise**2
        self._target = xp.arcsinh(data / self._knee) + variance * data / (2 * size2 * xp.sqrt(size2))

    def at(self, nodes: Array) -> Misfit:
        """The misfit of some nodes only."""
        part = copy.copy(self)
        part._gain, part._knee, part._target = (field[:, nodes] for field in (self._gain, self._knee, self._target))
        return part

    def residual(self, image: Array) -> Array:
        """Prediction minus data, in standard deviations."""
        return self._gain * (self._xp.arcsinh(image / self._knee) - self._target)

    def slope(self, image: Array) -> Array:
        """The residual's derivative with respect to the image."""
        return self._gain / self._xp.sqrt(image**2 + self._knee**2)

    def costs(self, image: Array) -> Array:
        """The loss at each node of each light: half the squared residual, but linear for outliers."""
        return OUTLIER**2 * (self._xp.sqrt(1 + (self.residual(image) / OUTLIER) ** 2) - 1)

    def linearise(self, image: Array) -> tuple[Array, Array]:
        """The loss's gradient with respect to the image, and the curvature of a parabola that bounds the loss."""
        residual, slope = self.residual(image), self.slope(image)
        trust = slope / self._xp.sqrt(1 + (residual / OUTLIER) ** 2)
        return trust * residual, trust * slope
