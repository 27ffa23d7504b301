"""The scanner's point spread, estimated from the profiles of the image's edges."""

from __future__ import annotations

from math import log, sqrt

from qpat_gpu.backend import array_module
from qpat_gpu.light.model import LightModel
from qpat_gpu.tissue.start.edges import Jumps

SIGNIFICANCE = 5.0
FEWEST_PROFILES = 12
# Narrower than this is a sharp edge, and wider is the tissue's own smooth change. In nodes.
NARROWEST, WIDEST = 0.7, 2.0


def estimate_point_spread(model: LightModel, jumps: Jumps) -> float:
    """The standard deviation in nodes of a Gaussian blur, or zero if the edges are sharp or there are none.

    Across a blurred step the jumps follow a Gaussian, so the ratio of its peak to its neighbours gives the width.
    """
    xp, lattice = array_module(jumps.size), model.lattice
    # A blur also dims the surface, but with another profile.
    size = xp.abs(jumps.size) * (lattice.blur(1.0 * model.tissue, 1.5, "nearest") > 0.995)
    steepness = lattice.collect(size, size)
    near, far = [], []
    for axis, stride in enumerate(lattice.strides):
        own = jumps.size[axis] + 1e-30
        ratios = [xp.roll(own, shift * stride) / own for shift in (-1, 1, -3, 3)]
        # The blur acts on the image, not on its logarithm.
        for k, shift in enumerate((-1, 1)):
            other = (ratios[k] * own).clip(-9, 9)
            ratios[k] = (
                xp.sinh(other / 2) / xp.sinh(own.clip(-9, 9) / 2) * xp.exp(-shift * (own.clip(-9, 9) + other) / 2)
            )
        along = size[axis] + xp.roll(size[axis], stride)
        square_on = steepness - along < 0.45 * (lattice.ndim - 1) * along
        strong = (own**2 * jumps.precision[axis] > SIGNIFICANCE**2) & (size[axis] > 0.15)
        peaks = xp.flatnonzero(strong & square_on & (ratios[0] < 1) & (ratios[1] < 1))
        near.append((ratios[0] + ratios[1])[peaks] / 2)
        far.append((ratios[2] + ratios[3])[peaks] / 2)
    if sum(map(len, near)) < FEWEST_PROFILES:
        return 0.0
    one_away, three_away = (float(xp.median(xp.concatenate(ratios))) for ratios in (near, far))
    width = sqrt(-0.5 / log(one_away)) if one_away > 0 else 0.0
    return width if NARROWEST < width < WIDEST and three_away < one_away / 2 else 0.0
