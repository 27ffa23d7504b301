"""From the fitted light to maps on the image's own pixels, with their doubt. Lengths are in cm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.inputs.measurement import Fidelity
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.solvers.lattice import Lattice, Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.light import streaming
from qpat_gpu.tissue.fit.scene import first_layer
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.specimens import specimen_named

SHARPENING_STEPS = 12
SMOOTHING_ROUNDS, SMOOTHING_RTOL = 3, 1e-4
FAINTEST = 0.02  # of the bulk's absorption; noise can put a pixel below it, but tissue cannot


class Lighting(NamedTuple):
    """What the fit found, for every image. Maps are (images, cells)."""

    fluence: Array  # its logarithm
    haze: Array
    clutter: Array
    first_layer: Array  # (images,)
    bulk: Array
    scattering: Array


def _sharpened(lattice: Lattice, images: Array, noise: Array, width: float) -> Array:
    """Richardson and Lucy's iteration. On a pedestal above the noise, it leaves the dark alone."""
    xp, pedestal = array_module(images), 4 * noise
    estimate = lifted = xp.maximum(images + pedestal, pedestal / 4)
    for _ in range(SHARPENING_STEPS):
        estimate = estimate * lattice.blur(lifted / lattice.blur(estimate, width, "reflect"), width, "reflect")
    return estimate - pedestal


class Pixels:
    """The images over the light. Arrays are (wavelengths, lights, pixels), or have the lights pooled."""

    def __init__(
        self, problem: Problem, cells: Cells, images: np.ndarray, white: np.ndarray, lighting: Lighting
    ) -> None:
        self._xp = xp = problem.model.backend.xp
        self._settings, self._cells, self.lattice, self.tissue = (
            problem.settings,
            cells,
            cells.pixels,
            problem.model.tissue,
        )
        shape, self.depth = (len(problem.channels), problem.model.lights, -1), xp.asarray(cells.pixel_depth.reshape(-1))
        self._images = xp.asarray(np.nan_to_num(images)).reshape(shape)
        self._valid = xp.asarray(np.isfinite(images)).reshape(shape) & self.tissue
        self.noise = xp.asarray(cells.pixels_each**0.5 * white).reshape(shape)
        self._relative_noise = xp.stack([channel.relative_noise for channel in problem.channels])
        layer = lighting.first_layer[:, None] * first_layer(self.depth, lighting.scattering)
        self.light = xp.exp(cells.refined(lighting.fluence) - layer).reshape(shape)
        self.bulk, self.scattering = (v.reshape(shape).mean(axis=1) for v in (lighting.bulk, lighting.scattering))
        self._fidelity = problem.measurement._provenance.fidelity or Fidelity()
        self._may_live = specimen_named(problem.measurement.specimen).may_live
        self._lost = 1 - self._fidelity.hears_bulk
        self.haze = cells.refined(lighting.haze).reshape(shape) - self._lost * self.bulk[:, None] * self.light
        self._clutter = cells.refined(lighting.clutter).reshape(shape)
        self._weights = self._valid * self.light / self.noise**2
        self.precision = (self._weights * self.light).sum(axis=1) + TINY
        """Of `ratios`, under the white noise."""

    def ratios(self, point_spread: float = 0.0) -> Array:
        images = self._images - self.haze
        if point_spread:
            images = _sharpened(self.lattice, images * (self._images != 0), self.noise, point_spread)
        # As far as clutter outshines a pixel, it has the colour of what is round it. Where that leaves zero, it is dim.
        own, clutter = self._xp.maximum(images.sum(axis=0), 0), self._clutter.sum(axis=0) + TINY
        if self._images.min() >= 0:
            floor = self._xp.minimum(clutter, (self.bulk[:, None] * self.light).sum(axis=0) / 2)
            faint = floor * self._xp.exp(-own / floor)
            images = (images + 2 * self._clutter) * (own + faint) / (own + 2 * clutter)
        return (self._weights * images).sum(axis=1) / self.precision

    def shrunk(self) -> Array:
        """Each pixel on its own, drawn toward the bulk as far as it is dark."""
        clarity = self.precision * self.bulk**2
        return self._xp.maximum((clarity * self.ratios() + self.bulk) / (clarity + 1), FAINTEST * self.bulk)

    def smoothed(self, ratios: Array) -> Array:
        """Neighbours are alike unless the data show an edge. All wavelengths share the filter: it bends no spectrum."""
        xp, lattice, settings = self._xp, self.lattice, self._settings
        links, relative = lattice.links(self.tissue), ratios / self.bulk
        precision = 1 / (1 / (self.precision * self.bulk**2)).mean(axis=0)
        floor2 = (self._relative_noise**2).mean() / self.light.shape[1] + (settings.model_error or 0.01) ** 2
        samples = float(np.prod(np.minimum(np.divide(lattice.spacing, 3 * beliefs.TEXTURE_LENGTH), 1)))
        prior = self.tissue * samples / beliefs.UNSEEN_TISSUE**2
        # Spots that stand clear of the noise begin at their own height.
        weight = xp.minimum(precision, 1 / floor2)
        level = (lattice.blur(weight * relative.mean(axis=0), 1.0) + 1) / (lattice.blur(weight, 1.0) + 1)
        for round_ in range(SMOOTHING_ROUNDS):
            level = xp.maximum(level, 1 / 4)
            weight, pull = self.tissue / (1 / precision + floor2 * level**2), prior / xp.maximum(level, 1) ** 4
            edges = 2 * len(ratios) ** 0.5 * lattice.differences(level) ** 2
            freedom = beliefs.PIXEL_TEXTURE**2 * level * lattice.ahead(level) + edges
            solver = LinearSolver(
                Stencil(lattice, settings.regularisation * links / freedom, weight + pull), settings.solver
            )
            rows = relative if round_ == SMOOTHING_ROUNDS - 1 else relative.mean(axis=0)[None]
            start = self.tissue * level + 0 * rows
            maps = solver.solve(weight * rows + pull, SMOOTHING_RTOL, start)
            level = maps.mean(axis=0)
        return self.bulk * xp.where(self.tissue, xp.maximum(maps, FAINTEST), 1.0)

    def in_colour_of_edges(self, maps: Array) -> Array:
        """A probe hears edges well. What fills them is partly inferred, and its colour is noise. So what stands out
        from the bulk takes the colour that its edges share, as far as those are clear."""
        xp, lattice, below = self._xp, self.lattice, self.tissue & (self.depth > 2 * beliefs.SKIN_DEPTH)
        if len(maps) == 1 or (self._fidelity.all_round and not self._lost) or not below.any():
            return maps
        width, images = max(beliefs.HEARD_EDGE / min(lattice.spacing), 1), (self._images * self._valid).sum(axis=1)
        edges = (images - lattice.blur(images, width, "reflect")) * below
        shared = lattice.blur(edges * edges.mean(axis=0), 2 * width, "reflect")
        floor = abs(xp.median(shared[:, below], axis=1))[:, None] + TINY
        colour = xp.maximum(shared - floor, floor / 4) / self.light.sum(axis=1)
        clear = 1 - 1 / (1 + (shared.mean(axis=0) / (3 * floor.mean())) ** 4)
        base = (1 - self._lost) * self.bulk
        wanted = base + xp.maximum((maps - base).mean(axis=0), 0) * colour / colour.mean(axis=0)
        standing_out = xp.maximum(1 - (self.bulk.mean() / maps.mean(axis=0)) ** 2, 0)
        return maps + below * clear * standing_out * (wanted - maps)

    def spreads(self, absorption: Array, fitted: Array, point_spread: float) -> dict[str, Array]:
        """Of logarithms, from the `fitted` variances on the cells. A "shared" part does not average away over a
        region. "colour" is what differs between wavelengths, and so moves the saturation."""
        xp, lattice, fidelity = self._xp, self.lattice, self._fidelity
        light, light_colour = self._cells.refined(fitted)
        layer = beliefs.FIRST_LAYER_SPREAD * first_layer(self.depth, self.scattering[:, 0])
        transport = layer**2 + (streaming(absorption, self.scattering) - 1) ** 2
        deviation = max(fidelity.slice_deviation, fidelity.possible_deviation)
        thick = beliefs.THICK_SLICE * deviation * (1 + 2 * self._may_live) / 3
        scanner = thick**2 + (fidelity.doubt / 2) ** 2
        processed = not any(fidelity[:3]) and float((self._images == 0).mean()) > 0.01
        scanner += self._lost * beliefs.VESSEL_IN_IMAGE**2 + processed * beliefs.PROCESSED**2
        noise = 1 / (self.precision * absorption**2) + (self._relative_noise**2).mean(axis=1) / self.light.shape[1]
        pooled = 1 / (lattice.blur(1 / noise, 2.0, "nearest") * lattice.nodes_averaged(1.0))
        unseen = beliefs.UNSEEN_TISSUE**2 * pooled / (pooled + beliefs.UNSEEN_TISSUE**2)
        steps = lattice.differences(xp.log(absorption.mean(axis=0))) ** 2 * lattice.links(self.tissue)
        # An edge's place is known to a quarter of a pixel in a sharp image.
        edges = ((1 + point_spread) / 4) ** 2 * lattice.collect(steps, steps)
        noise = noise * beliefs.PIXEL_TEXTURE**2 / (noise + beliefs.PIXEL_TEXTURE**2)
        colour_share = (beliefs.DIFFUSION_MODEL_COLOUR / beliefs.DIFFUSION_MODEL) ** 2
        model = beliefs.DIFFUSION_MODEL**2 + transport + scanner
        # Where only edges are heard, whatever is dimmer than blood may be a vessel whose inside was lost.
        dimmed = self._lost * xp.log(beliefs.STRONG_ABSORBER / 2 / absorption.mean(axis=0)).clip(0, None) / 3
        shared = light + model + dimmed**2 + unseen / 2
        colour = light_colour + colour_share * model + (thick / 4) ** 2 * (1 + 2 * self._lost) + unseen / 4**2
        variances = {
            "absorption": shared + unseen / 2 + noise + edges,
            "absorption_shared": shared,
            "colour": colour + unseen / 4 + noise + colour_share * edges,
            "colour_shared": colour,
        }
        return {f"{name}_uncertainty": xp.sqrt(xp.minimum(value, 4.0)) for name, value in variances.items()}
