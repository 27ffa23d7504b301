"""The edge-preserving penalty, as the weights of a quadratic that is rebuilt before each Newton step.

A difference d between neighbours costs about STRENGTH |d| / noise while it is small, and only its logarithm once it
stands clear of the noise. So noise is flattened and a jump keeps its height. Wavelengths share the weights.
"""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.model import LightModel
from qpat_gpu.tissue.auto.unknowns import Unknowns
from qpat_gpu.tissue.model.forward import Prediction
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.start.edges import without_ramps

STRENGTH = 0.7
JUMP, FLAT = 3.0, 0.03  # in units of the noise
MOST_NOISE = 0.3
DEPARTURE_STRENGTH = 2.0
DEPARTURE_JUMP, DEPARTURE_FLAT = 0.25, 0.003  # in log scattering
# Where the data say nothing, each node leans toward the bulk.
PULL, LEAST_PULL = 0.02, 1e-3
SIGNIFICANCE = 3.0
# Where the absorption changes gradually it may do so freely, and where it is textured the scattering is too.
SLOPE_FREEDOM, TEXTURE_FREEDOM, TEXTURE_WIDTH = 20.0, 400.0, 4.0


class Easing(NamedTuple):
    """How far one step departs from the final penalty."""

    departure_stiffness: float = 1.0
    search_widths: tuple[float, ...] = ()
    """Look for missing structure in the residual at these widths, in nodes, and let it in."""
    allow_slopes: bool = False


class Penalty(NamedTuple):
    """Weights on the faces' squared differences and on the nodes' squared values."""

    contrast_faces: Array
    contrast_nodes: Array
    departure_faces: Array
    departure_nodes: Array


def _missing_contrast(prediction: Prediction, misfit: Misfit, widths: tuple[float, ...]) -> Array:
    """The change in log absorption that the residual shows beyond doubt, at the finest width that shows it.

    Reweighting alone is slow to open a flat area, and never finds an absorber in the dark. This does both at once.
    """
    channel, image = prediction.channel, prediction.image
    xp, lattice = array_module(image), channel.model.lattice
    weight = misfit.slope(image) ** 2 * image
    sums = xp.stack([(weight * (channel.data - image)).sum(axis=0), (weight * image).sum(axis=0)])
    change = 0.0
    for width in widths:
        excess, precision = lattice.blur(sums, width) if width else sums
        local = excess / (precision + 1e-30)
        evidence = local * excess * lattice.nodes_averaged(width)
        change = change + xp.maximum(1 - SIGNIFICANCE**2 / (evidence + 1e-30), 0) * (local - change)
    return xp.log(xp.maximum(1 + change, 0.1))


def _gentle_steps(model: LightModel, contrast: Array, noise: Array) -> tuple[Array, Array]:
    """The differences that are no edges, and how clear of edges a node is: just behind one, a slope is the light's."""
    lattice = model.lattice
    steps = lattice.differences(contrast) * model.links
    gentle = 1 / (1 + (steps / (0.25 + 2 * noise)) ** 8)
    return lattice.blur(gentle * steps, 2.0), (1 - 8 * lattice.blur((1 - gentle).sum(axis=0), 3.0)).clip(0, 1) ** 2


def _smooth_slopes(model: LightModel, contrast: Array, noise: Array) -> Array:
    """The squared gradient that neighbouring nodes agree on."""
    steps, clear = _gentle_steps(model, contrast, noise)
    return clear * (steps**2).sum(axis=0)


def _texture(model: LightModel, contrast: Array, noise: Array) -> Array:
    """The squared gradient that most of the tissue has and that turns within a few nodes: no large bump's."""
    steps = _gentle_steps(model, contrast, noise)[0]
    turning = ((steps - model.lattice.blur(steps, TEXTURE_WIDTH, "nearest")) ** 2).sum(axis=0)
    return model.backend.xp.quantile(turning[model.tissue], 0.25)


def build_penalty(
    points: list[Unknowns], predictions: list[Prediction], misfits: list[Misfit], easing: Easing, strength: float
) -> Penalty:
    model = predictions[0].channel.model
    xp, lattice, links = model.backend.xp, model.lattice, model.links

    def mean(values: list[Array]) -> Array:
        return sum(values) / len(values)

    precision = mean([((m.slope(p.image) * p.image) ** 2).sum(axis=0) for m, p in zip(misfits, predictions)])
    variance = 1 / (precision + MOST_NOISE**-2)
    noise = xp.sqrt((variance + lattice.ahead(variance)) / 2)
    jump2 = wanted2 = mean([lattice.differences(point.contrast) ** 2 for point in points])
    contrasts = [point.contrast for point in points]
    if easing.search_widths:
        contrasts = [
            c + _missing_contrast(p, m, easing.search_widths) for c, p, m in zip(contrasts, predictions, misfits)
        ]
        steps = [lattice.differences(contrast) * links for contrast in contrasts]
        if not easing.allow_slopes:
            steps = [without_ramps(lattice, step, predictions[0].channel.point_spread) for step in steps]
        wanted2 = xp.maximum(jump2, mean([step**2 for step in steps]))
    size = xp.sqrt(wanted2 + (FLAT * noise) ** 2)
    freedom = size * (noise + size / JUMP) / STRENGTH
    slopes = mean([_smooth_slopes(model, contrast, noise) for contrast in contrasts]) if easing.allow_slopes else 0.0
    freedom += SLOPE_FREEDOM * slopes

    leverage = mean([point.leverage for point in points])
    leverage2 = xp.minimum(leverage, lattice.ahead(leverage)) ** 2
    size = xp.sqrt(
        leverage2 * mean([lattice.differences(point.departure) ** 2 for point in points]) + DEPARTURE_FLAT**2
    )
    departure_freedom = size * (1 + size / DEPARTURE_JUMP) / (DEPARTURE_STRENGTH * easing.departure_stiffness)
    if easing.allow_slopes:
        texture = mean([_texture(model, contrast, noise) for contrast in contrasts])
        departure_freedom += TEXTURE_FREEDOM * texture / easing.departure_stiffness
    # Two tissues that meet at a sharp edge need not obey the prior equally well.
    departure_freedom += jump2**3 / (jump2 + 0.3**2) ** 2

    def pull(distance2: Array) -> Array:
        distance = xp.sqrt(distance2 + 0.01**2)
        return model.volume * (PULL / ((0.05 + distance) * distance) + LEAST_PULL)

    contrast2 = mean([point.contrast**2 for point in points])
    departure2 = mean([(point.departure * point.leverage) ** 2 for point in points])
    return Penalty(
        strength * links / freedom,
        pull(contrast2),
        strength * links * leverage2 / departure_freedom,
        pull(departure2 + contrast2 / 4) * leverage**2,
    )
