"""The standard deviations of maps that were made with a fitted light."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.fit import LightFit
from qpat_gpu.tissue.auto.light.fluence import first_layer
from qpat_gpu.tissue.auto.light.maps import FineImages, streaming
from qpat_gpu.tissue.model.problem import Problem

EDGE_PLACE = 0.25  # nodes: how well an edge's position is known in a sharp image


def light_spreads(
    problem: Problem, fit: LightFit, fine: FineImages, absorption: Array, precision: Array, point_spread: float
) -> dict[str, Array]:
    """Of logarithms, as (wavelengths, nodes). A "shared" part is common to neighbouring nodes, and does not average
    away over a region. "colour" is what differs between wavelengths, and so moves the saturation."""
    xp, lattice, count = array_module(absorption), fine.lattice, len(absorption)
    variances = xp.minimum(fit.errors().reshape(2 * count, fit.scene.lights, -1).mean(axis=1), 1.0)
    light, light_colour = xp.maximum(fit.scene.grid.refined(variances), 0).reshape(2, count, -1)
    light = light + fit.scene.haze.out_of_reach * objective.UNKNOWN_HAZE[0] ** 2
    light_colour = light_colour + fit.scene.haze.out_of_reach * objective.UNKNOWN_HAZE[1] ** 2
    scattering = float(fit.scattering.mean())
    stated = objective.ASSUMED_SCATTERING if problem.scattering_assumed else objective.STATED_SCATTERING
    transport = (objective.FIRST_LAYER[1] * first_layer(fine.depth, scattering)) ** 2
    transport = transport + (streaming(absorption, scattering) - 1) ** 2

    noise2 = 1 / (precision * absorption**2) + (fine.relative_noise**2).mean(axis=1) / fit.scene.lights
    pooled = 1 / (lattice.blur(1 / noise2, 2.0, "nearest") * lattice.nodes_averaged(1.0))
    unseen = objective.UNSEEN_TISSUE**2 * pooled / (pooled + objective.UNSEEN_TISSUE**2)
    steps = lattice.differences(xp.log(absorption.mean(axis=0))) ** 2 * lattice.links(fine.tissue)
    edges = (EDGE_PLACE * (1 + point_spread)) ** 2 * lattice.collect(steps, steps)
    noise2 = noise2 * objective.NODE_TEXTURE**2 / (noise2 + objective.NODE_TEXTURE**2)

    # What the slice loses passes for absorption, so an error in it counts most where the tissue absorbs least.
    slice_share = xp.asarray(objective.SLICE_LOSS * fit.scene.loss / (3 * fit.scattering * fit.bulk())).mean()
    shared = (
        light
        + stated**2
        + xp.minimum(slice_share, 0.3) ** 2
        + objective.DIFFUSION_MODEL[0] ** 2
        + transport
        + unseen / 2
    )
    colour = light_colour + objective.DIFFUSION_MODEL[1] ** 2 + transport / 100 + unseen / 16
    variances = {
        "absorption": shared + unseen / 2 + noise2 + edges,
        "absorption_shared": shared,
        "colour": colour + unseen / 4 + noise2 + edges / 100,
        "colour_shared": colour,
        "diffusion": light + stated**2 + objective.LOCAL_SCATTERING**2,
    }
    return {
        f"{name}_uncertainty": xp.sqrt(xp.minimum(variance, np.log(10) ** 2)) for name, variance in variances.items()
    }
