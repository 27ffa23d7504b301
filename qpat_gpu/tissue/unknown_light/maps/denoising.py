"""Edge-preserving smoothing of x = μa / bulk, by iteratively reweighted least squares. Each round minimises

    sum over pixels of (x − measured)² / its variance + (x − 1)² × a weak pull toward the bulk
    + sum over neighbours of (their difference)² / (the texture's variance + the last round's squared difference)

so a clear pixel stays, a noisy one joins its neighbours, a dark one becomes the bulk, and an edge keeps its height.
All wavelengths share the weights, so no spectrum is bent.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.model_error import LEAST_ERROR
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels

ROUNDS = 3
RTOL = 3e-4  # leaves 99% of the pixels within half a percent of the exact minimum
ROUGH_RTOL = 3e-3  # in the earlier rounds, which only set the weights
MANY_CYCLES = 30  # of multigrid, over all rows at the rough tolerance; a factorisation is then quicker


def denoise(absorption: Array, pixels: Pixels) -> Array:
    """Dividing by a dim fluence magnifies the noise, so neighbours are averaged as far as that is needed."""
    xp, lattice, settings, tissue = pixels.xp, pixels.lattice, pixels.settings, pixels.tissue
    measured = absorption / pixels.bulk
    grey = measured.mean(axis=0)
    additive_variance = (1 / (pixels.precision * pixels.bulk**2)).mean(axis=0)
    relative_variance = (pixels.relative_noise**2).mean() / pixels.problem.lights
    relative_variance += (settings.model_error or LEAST_ERROR) ** 2
    patches_per_pixel = float(np.prod(np.minimum(np.divide(lattice.spacing, 3 * priors.texture_length), 1)))
    links = lattice.links(tissue)

    # Spots that stand clear of the noise begin at their own height.
    weight = 1 / xp.maximum(additive_variance, relative_variance)
    level = (lattice.blur(weight * grey, 1.0) + 1) / (lattice.blur(weight, 1.0) + 1)
    cycles_per_row = 0
    for rounds_left in reversed(range(ROUNDS)):
        level = xp.maximum(level, priors.least_texture_level)
        weight = tissue / (additive_variance + relative_variance * level**2)
        # What is much brighter than the bulk is another tissue, and is let go.
        pull = tissue * patches_per_pixel / priors.dark_tissue_sd**2 / xp.square(xp.maximum(level, 1) ** 2)
        texture_variance = priors.pixel_texture_sd**2 * level * lattice.ahead(level)
        edge_variance = 2 * len(measured) ** 0.5 * lattice.differences(level) ** 2
        smoothing = settings.regularisation * links / (texture_variance + edge_variance)

        rows, rtol = (grey[None], ROUGH_RTOL) if rounds_left else (measured, RTOL)
        is_stiff = cycles_per_row * len(rows) > MANY_CYCLES
        solver = LinearSolver(Stencil(lattice, smoothing, weight + pull), settings.solver, is_stiff=is_stiff)
        smoothed = solver.solve(weight * rows + pull, rtol, tissue * level + xp.zeros(rows.shape))
        level = smoothed.mean(axis=0)
        cycles_per_row = solver.iterations or cycles_per_row  # a factorisation takes none
    return pixels.bulk * xp.where(tissue, smoothed, 1.0)
