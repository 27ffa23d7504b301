"""Fit one absorption and one scattering to each of a few regions, by Gauss-Newton steps with a dense Hessian."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, array_module, to_host
from qpat_gpu.tissue.model.forward import Medium, Prediction, within_bounds
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.priors import VAGUE, Quadratic, ScatteringPrior
from qpat_gpu.tissue.model.problem import Channel

LONGEST_STEP = 1.0


def painted(labels: Array, parameters: np.ndarray) -> Medium:
    values = array_module(labels).asarray(parameters)
    return Medium(values[labels], values[len(parameters) // 2 :][labels], values[-1])


class RegionFit:
    """The current parameters of one wavelength on fixed `labels`, with their prediction.

    `detail` is added to the regions' values, and is not fitted.
    """

    def __init__(
        self,
        channel: Channel,
        labels: Array,
        parameters: np.ndarray,
        start: Array | None = None,
        detail: Medium | None = None,
    ) -> None:
        self._detail = detail
        self.channel, self.labels, self.count = channel, labels, len(parameters) // 2
        self.parameters = parameters
        self.prediction = self._predict(parameters, start)

    def _predict(self, parameters: np.ndarray, start: Array | None) -> Prediction:
        medium = painted(self.labels, parameters)
        if self._detail is not None:
            medium = Medium(*(value + extra for value, extra in zip(medium, self._detail)))
        return Prediction(self.channel, within_bounds(self.channel, medium), start)

    def exponent(self, prior: ScatteringPrior) -> float:
        """The power of the absorption that the regions' scattering follows best."""
        absorption, scattering = (values - values[0] for values in self.parameters[:-1].reshape(2, -1))
        fitted = (absorption @ scattering + VAGUE * prior.exponent) / (absorption @ absorption + VAGUE)
        return prior.exponent if prior.exponent_held else float(fitted)

    def gradient(self, misfit: Misfit) -> np.ndarray:
        xp = self.channel.model.backend.xp
        by_image, curvature = misfit.linearise(self.prediction.image)
        by_node = self.prediction.adjoint(by_image, self.prediction.product_rtol(curvature) / 100)
        sums = [xp.bincount(self.labels, weights=part, minlength=self.count) for part in by_node[:2]]
        return to_host(xp.concatenate([*sums, by_node.scale.reshape(1)]))

    def hessian(self, misfit: Misfit) -> np.ndarray:
        xp, image = self.channel.model.backend.xp, self.prediction.image
        curvature = misfit.linearise(image)[1]
        root, rtol = xp.sqrt(curvature), self.prediction.product_rtol(curvature) / 10
        jacobian = xp.empty((2 * self.count + 1, image.size), xp.float32)
        nothing = xp.zeros(self.labels.shape)
        for region in range(self.count):
            inside = (self.labels == region).astype(xp.float64)
            for part, change in enumerate((Medium(inside, nothing, 0.0), Medium(nothing, inside, 0.0))):
                jacobian[part * self.count + region] = (root * self.prediction.derivative(change, rtol)).reshape(-1)
        jacobian[-1] = (root * image).reshape(-1)
        blocks = (jacobian[:, low : low + 2**16].astype(xp.float64) for low in range(0, image.size, 2**16))
        return to_host(sum(block @ block.T for block in blocks))

    def step(self, misfit: Misfit, hessian: np.ndarray, prior: Quadratic) -> float:
        """Move downhill. Returns the size of the move in standard deviations, which is zero if none was found."""
        gradient = self.gradient(misfit) + prior.gradient(self.parameters)
        move = -np.linalg.solve(hessian + prior.hessian, gradient)
        move /= max(1.0, np.abs(move).max() / LONGEST_STEP)
        before = float(misfit.costs(self.prediction.image).sum()) + prior.cost(self.parameters)
        for _ in range(4):
            trial = self._predict(self.parameters + move, self.prediction.fluence)
            if float(misfit.costs(trial.image).sum()) + prior.cost(self.parameters + move) < before:
                self.parameters, self.prediction = self.parameters + move, trial
                return float(np.sqrt(abs(move @ hessian @ move)))
            move /= 3
        return 0.0
