"""The light model's own error, which the misfit must not try to explain."""

from __future__ import annotations

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.model import LightModel
from qpat_gpu.tissue.model.forward import Prediction
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.noise import MAD_TO_SIGMA

LEAST_ERROR = 0.01
# An edge lies anywhere between two nodes, so the light beside it is uncertain by a share of its fall per node.
EDGE_SHARE, INTERIOR_SHARE = 0.25, 0.06


def squared_fall(model: LightModel, fluence: Array) -> Array:
    """The square of the fluence's logarithmic change per node."""
    xp, lattice = model.backend.xp, model.lattice
    fall = lattice.differences(xp.log(xp.maximum(fluence.sum(axis=0), 1e-30))) ** 2 * model.links
    return xp.minimum(lattice.collect(fall, fall) / 2, 1)


def model_error(prediction: Prediction, floor: float) -> Array:
    """The relative error at each node: `floor`, and more where the light falls fast, most of all near edges."""
    model = prediction.channel.model
    xp, lattice = model.backend.xp, model.lattice
    edges = xp.minimum(4 * lattice.differences(prediction.medium.absorption) ** 2, 1) * model.links
    nearness = xp.minimum(3 * lattice.blur(lattice.collect(edges, edges), 2.0), 1)
    if spread := prediction.channel.point_spread:
        # The surface lies between nodes too, and a blur carries that doubt inward.
        floor = xp.hypot(floor, EDGE_SHARE * (1 - lattice.blur(1.0 * model.tissue, 1.5 * spread, "reflect")))
    return xp.sqrt(floor**2 + squared_fall(model, prediction.fluence) * (INTERIOR_SHARE**2 + EDGE_SHARE**2 * nearness))


def next_floor(prediction: Prediction, misfit: Misfit, floor: float) -> float:
    """The floor at which the typical residual would be one standard deviation."""
    xp, valid = array_module(prediction.image), prediction.channel.valid
    sample = xp.flatnonzero(valid)
    sample = sample[:: 1 + len(sample) // 5000]
    typical = MAD_TO_SIGMA * xp.median(xp.abs(misfit.residual(prediction.image).reshape(-1)[sample]))
    variance = float((typical**2 - 1) * xp.median(misfit.spread.reshape(-1)[sample] ** 2))
    return min(max(floor**2 + variance, LEAST_ERROR**2) ** 0.5, 0.5)
