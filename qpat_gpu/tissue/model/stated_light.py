"""A stated light is a prior. Each image's gain, and smooth modes along the surface, can correct it.

They are unknowns only where the data ask for them, since a light that is right determines the maps far better.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.tissue.model.forward import Prediction
from qpat_gpu.tissue.model.problem import Channel
from qpat_gpu.tissue.model.smooth_modes import smooth_modes

DOUBTS = ("none", "gains", "shape")
GAIN = 0.1
SHAPE = {1.0: 0.1, 0.4: 0.1}  # distances along the surface, in half sides of the image, and deviations over them
MODES = 24
PATCH = 0.35  # in half sides
RATIO_ERROR = 0.015  # of the model, in the ratio of two images on a surface that both light
EVIDENCE = 5.0  # the log of the odds that a further doubt needs


def _surface_points(channel: Channel) -> np.ndarray:
    lattice = channel.model.lattice
    return np.stack(np.unravel_index(to_host(channel.model.surface), lattice.shape), axis=1) * lattice.spacing


def _modes(channel: Channel, doubt: str) -> np.ndarray:
    """The first is the gain, and the others leave the mean alone. A beam's shape is not corrected."""
    points = _surface_points(channel)
    shapes = smooth_modes(points, SHAPE, MODES) if doubt == "shape" and not channel.model.rays else points[:0]
    return np.vstack([np.full(len(points), GAIN), *(shape - shape.mean() for shape in shapes)])


def doubted(channel: Channel, doubt: str) -> Channel:
    modes = None if doubt == "none" else channel.model.backend.xp.asarray(_modes(channel, doubt))
    return replace(channel, light_modes=modes)


def correction_size(prediction: Prediction) -> float:
    """The root mean square of the logarithm, over the surface where the light falls, in the worst image."""
    change, weight = (
        prediction.medium.light.T @ prediction.channel.light_modes,
        prediction.channel.model.surface_light + 1e-30,
    )
    return float((((weight * change**2).sum(axis=1) / weight.sum(axis=1)) ** 0.5).max())


def off_at_the_surface(prediction: Prediction) -> bool:
    """Whether an image's mean over some lit stretch of the surface misses by as much as a wrong light would."""
    channel, model = prediction.channel, prediction.channel.model
    lit = model.backend.xp.zeros(channel.data.shape)
    lit[:, model.surface] = (
        1.0 if model.rays else model.surface_light / model.surface_light.max(axis=1, keepdims=True) > 0.2
    )
    lit *= channel.valid
    missed, expected = model.lattice.blur(
        model.backend.xp.stack([channel.data - prediction.image, prediction.image]) * lit, 4.0
    )
    return float((lit * (missed / (expected + 1e-30)) ** 2).sum() / (lit.sum() + 1)) ** 0.5 > 2 * RATIO_ERROR


def doubt_shown(prediction: Prediction) -> str:
    """What the images' ratios on the surface say against the light. The tissue cancels in them."""
    channel, model = prediction.channel, prediction.channel.model
    if model.lights == 1 or not channel.light_known or model.rays:
        return "none"
    fields = channel.data, prediction.image, prediction.fluence
    data, image, fluence = (np.maximum(to_host(field[:, model.surface]), 1e-30) for field in fields)
    noise2 = to_host(channel.relative_noise) ** 2 + (to_host(channel.additive_noise) / np.minimum(image, data)) ** 2
    # Unless the fluence is given, and most where a light does not fall itself,
    # its image depends on the tissue between.
    indirect = (fluence / (to_host(model.surface_light) + 1e-30)).clip(0, 3) * (not model.dirichlet)
    precision = 1 / (channel.correlated_nodes ** (1 - 1 / model.lattice.ndim) * noise2 + RATIO_ERROR**2)
    patches = np.unique(_surface_points(channel) // PATCH, axis=0, return_inverse=True)[1].reshape(-1)
    weights = np.sort(precision, axis=0)[-2] * (np.arange(patches.max() + 1)[:, None] == patches) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    excess = (np.log(data / image) @ weights.T).reshape(-1)
    variance = (1 / precision).clip(0, 1e4) @ weights.T**2 + (RATIO_ERROR + 0.1 * indirect @ weights.T) ** 2
    plain = np.diag(variance.reshape(-1)) + np.kron(np.ones((model.lights,) * 2), np.eye(len(weights)))
    costs = []
    for number, doubt in enumerate(DOUBTS):
        modes = _modes(channel, doubt) @ weights.T * bool(number)
        covariance = plain + np.kron(np.eye(model.lights), modes.T @ modes)
        costs.append(
            (excess @ np.linalg.solve(covariance, excess) + np.linalg.slogdet(covariance)[1]) / 2 + number * EVIDENCE
        )
    return DOUBTS[int(np.argmin(costs))]
