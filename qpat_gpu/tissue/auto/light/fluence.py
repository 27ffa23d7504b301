"""The fluence v that one image implies for a given light, and with it the absorption, image / v.

    -div(D grad v) + D B² v + (1 - trust) dark v = -trust image

Where the image is clear it says itself how much light is absorbed, so the absorption need not be known, and neither
need the scale. Where it is too dark, the tissue absorbs as the `dark` unknown says. It is linear in the light.
"""

from __future__ import annotations

from math import e, exp
from typing import NamedTuple

from qpat_gpu.backend import Array
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver
from qpat_gpu.tissue.auto.light.scene import Scene
from qpat_gpu.tissue.auto.objective import FIRST_LAYER_RATE, SKIN_DEPTH

RTOL, COLUMN_RTOL = 1e-10, 1e-8
STRONGEST_ABSORBER = 30.0  # per cm, several times whole blood
SLICES, SLICE_STEP = 5, 0.62  # the midpoint rule over B, in units of its deviation


class Medium(NamedTuple):
    """What the equation takes from the last estimate of the tissue."""

    scattering: float
    diffusion: Array
    loss: Array  # B²


def _operator(scene: Scene, diffusion: Array, absorption: Array) -> tuple[LinearSolver, Array]:
    """The solver, and the conductance between each surface node and the light outside it."""
    xp, lattice = scene.backend.xp, scene.grid.lattice
    escape, leak = (
        scene.area / (scene.resistance + scene.surface_depth / diffusion[scene.surface]),
        xp.zeros(lattice.size),
    )
    leak[scene.surface] = escape
    weights = scene.faces * (diffusion + lattice.ahead(diffusion)) / 2
    return LinearSolver(Stencil(lattice, weights, scene.volume * absorption + leak, leak), scene.solver, True), escape


def slice_loss(scene: Scene, diffusion: Array, absorption: Array, light: Array) -> Array:
    """B² under a Gaussian beam, whose fluence is the mean of slices with B drawn from a normal distribution.

    The beam widens with depth, and its middle then loses less.
    """
    assert scene.beam_deviation is not None
    total = weighted = 0.0
    for place in (SLICE_STEP * (k + 0.5) for k in range(SLICES)):
        decay, weight = place / scene.beam_deviation, exp(-(place**2) / 2)
        solver, escape = _operator(scene, diffusion, absorption + diffusion * decay**2)
        source = scene.backend.xp.zeros((1, scene.grid.lattice.size))
        source[:, scene.surface] = escape * light
        fluence = weight * abs(solver.solve(source, RTOL)[0])
        total, weighted = total + fluence, weighted + decay**2 * fluence
    return weighted / (total + 1e-300)


def first_layer(depth: Array, scattering: float) -> Array:
    return e ** (-FIRST_LAYER_RATE * scattering * depth.clip(0, None))


class ImpliedFluence:
    """For image `row`. `reliance` scales the trust in the image: at 0 the tissue is uniform to the light."""

    def __init__(self, scene: Scene, row: int, unknowns: Array, medium: Medium, reliance: float) -> None:
        xp, layout = scene.backend.xp, scene.layout
        self._scene, self._row = scene, row
        self._trust = reliance * scene.reliance[row]
        self._dark = (1 - self._trust) * xp.exp(unknowns[layout.dark])
        self._loss = medium.diffusion * medium.loss * xp.exp(unknowns[layout.loss])
        self._solver, escape = _operator(scene, medium.diffusion, self._dark + self._loss)
        self.light = xp.exp(unknowns[layout.light] @ scene.modes)
        self._entering, self._layer = escape * self.light, first_layer(scene.depth, medium.scattering)
        self.haze = unknowns[layout.haze] @ scene.haze_modes[row]
        source = -scene.volume * self._trust * (scene.sink[row] - self.haze)
        self._skin = source * (scene.depth < SKIN_DEPTH)
        source += self._skin * xp.expm1(unknowns[layout.skin])
        self._skin *= xp.exp(unknowns[layout.skin])
        source[scene.surface] += self._entering
        solved = self._solver.solve(source[None], RTOL)[0]
        # A soft floor at the noise keeps the logarithm finite in the dark, where it has no weight.
        excess, noise = scene.brightness[row] - self.haze, float(scene.noise[row])
        self._root = xp.sqrt(excess**2 + noise**2)
        self.brightness = (excess + self._root) / 2
        self.excess = excess
        least = (self.brightness * scene.trust[row] + 1e-6 * noise) / STRONGEST_ABSORBER
        self.starved = ((solved < least) * scene.trust[row]).sum() / scene.trust[row].sum()
        """The share of the visible tissue for which this light is too weak."""
        self.diffuse = xp.maximum(solved, least)
        self.solved = solved
        self.log_absorption = xp.log(self.brightness / self.diffuse) + unknowns[layout.layer] * self._layer

    def haze_slopes(self) -> Array:
        """Of the log brightness, by each mode of the haze."""
        return -self._scene.haze_modes[self._row] / self._root

    def light_toward(self, earlier: Array) -> Array:
        """The normal equations [matrix | right side] for the change in the light that restores an earlier fluence."""
        scene, xp = self._scene, self._scene.backend.xp
        sources, weight = (
            xp.zeros((len(scene.modes), len(earlier))),
            (scene.trust[self._row] + 0.01 * scene.volume) / earlier,
        )
        sources[:, scene.surface] = scene.modes * self._entering
        columns = self._solver.solve(sources, COLUMN_RTOL) * weight
        return columns @ xp.concatenate([columns, (weight * (earlier - self.solved))[None]]).T

    def slopes(self) -> Array:
        """The derivatives of `log_absorption` by each unknown, as (unknowns, nodes)."""
        scene, layout = self._scene, self._scene.layout
        sources = scene.backend.xp.zeros((layout.size, scene.grid.lattice.size))
        sources[layout.light, scene.surface] = scene.modes * self._entering
        sources[layout.haze] = scene.volume * self._trust * scene.haze_modes[self._row]
        sources[layout.skin] = self._skin
        sources[layout.dark] = -scene.volume * self._dark * self.diffuse
        sources[layout.loss] = -scene.volume * self._loss * self.diffuse
        slopes = self._solver.solve(sources, COLUMN_RTOL) * ((self.solved == self.diffuse) / -self.diffuse)
        slopes[layout.haze] += self.haze_slopes()
        slopes[layout.layer] = self._layer
        return slopes
