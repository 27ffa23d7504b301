"""The diffusion equation for one pair of coefficient maps: its solution, derivative and adjoint.

    -div(D grad u) + (mu + D B²) u = source

in finite volumes, each row divided by a full cell's volume. A Dirichlet surface fixes u. A Robin surface loses
(u - surface light) area / (2 A + depth / D), the second term being the half cell between the node and the surface.
"""

from __future__ import annotations

from functools import cached_property

from qpat_gpu.backend import Array
from qpat_gpu.light.beam import Beam
from qpat_gpu.light.model import LightModel
from qpat_gpu.solvers.lattice import Stencil
from qpat_gpu.solvers.linear import LinearSolver

# How much looser than the residual's tolerance the error at each single node may be.
NODEWISE_SLACK = 1e5


def _face_mean(first: Array, second: Array, edge_width: float) -> Array:
    mean = first + second
    mean *= 0.5
    if edge_width == 1:
        return mean
    resistance = mean / (first * second)
    return 1 / ((1 - edge_width) * resistance + edge_width / mean if edge_width else resistance)


class LightField:
    """Solves for the fluence on construction; the one set-up then serves derivatives and adjoints.

    Coefficients are flat, and positive at every node. `surface_gain` multiplies the surface light node by node.
    `edge_width` is the share of the way between two nodes that has their arithmetic mean of D; the rest has the nodes'
    own values. So 1 is the arithmetic mean and 0 the harmonic.
    """

    def __init__(
        self,
        model: LightModel,
        absorption: Array,
        diffusion: Array,
        rtol: float = 1e-10,
        start: Array | None = None,
        surface_gain: Array | None = None,
        many_solves: bool = False,
        edge_width: float = 1.0,
    ) -> None:
        self._edge_width = edge_width
        self.model, self.absorption, self.diffusion = model, absorption, diffusion
        self._xp = model.backend.xp
        self._surface_light = model.surface_light if surface_gain is None else model.surface_light * surface_gain
        self._beam = Beam(model.rays, 1 / (3 * diffusion)) if model.rays else None
        self.stencil, source = self._discretise(once=not many_solves)
        self.solver = LinearSolver(self.stencil, model.optics.solver, many_solves)
        if start is not None:
            start = (start if self._beam is None else start - self._beam.fluence) * model.free
        self._diffuse = self.solver.solve(source, rtol, start, NODEWISE_SLACK * rtol)
        if model.dirichlet:
            self._diffuse[:, model.surface] = self._surface_light
        self.fluence = self._diffuse if self._beam is None else self._diffuse + self._beam.fluence

    def _discretise(self, once: bool = True) -> tuple[Stencil, Array]:
        model, xp, lattice, diffusion = self.model, self._xp, self.model.lattice, self.diffusion
        weights = xp.zeros((lattice.ndim, lattice.size))
        for axis, stride in enumerate(lattice.strides):
            weights[axis, :-stride] = _face_mean(diffusion[:-stride], diffusion[stride:], self._edge_width)
            weights[axis] *= model.face_factors(axis) if once else model.all_face_factors[axis]
        shunt = model.volume * self.absorption
        if model.optics.transverse_decay:
            shunt += model.volume * diffusion * model.optics.transverse_decay**2
        source = xp.zeros((model.lights, lattice.size))
        if model.dirichlet:
            couple = Stencil(lattice, weights, xp.zeros(lattice.size))
            source[:, model.surface] = -self._surface_light
            source = couple(source)
            source *= model.free
            leak = couple(model.free.astype(xp.float32))
            leak *= model.free
            weights *= model.free_links
            shunt *= model.free
        else:
            leak = xp.zeros(lattice.size)
            leak[model.surface] = self._escape
            source[:, model.surface] = self._escape * self._surface_light
            if self._beam is not None:
                source += self._scattering * self._beam.fluence
        shunt += leak
        return Stencil(lattice, weights, shunt, leak.astype(xp.float32)), source

    @cached_property
    def _escape(self) -> Array:
        model = self.model
        return model.area / (model.surface_resistance + model.depth / self.diffusion[model.surface])

    @cached_property
    def _escape_slope(self) -> Array:
        """The derivative of the light lost at each surface node with respect to its diffusion."""
        model = self.model
        slope = (self._escape / self.diffusion[model.surface]) ** 2 * model.depth / model.area
        return slope * (self._diffuse[:, model.surface] - self._surface_light)

    @cached_property
    def _scattering(self) -> Array:
        return self.model.volume * (1 / (3 * self.diffusion) - self.absorption)

    @cached_property
    def _weight_slopes(self) -> tuple[Array, Array]:
        """The derivatives of each face's weight with respect to the diffusion at its first and its second node."""
        half, width = self.model.all_face_factors / 2, self._edge_width
        if width == 1:
            return half, half
        first, second = self.diffusion, self.model.lattice.ahead(self.diffusion)
        half *= _face_mean(first, second, width) ** 2
        shared = 4 * width / (first + second) ** 2
        return half * ((1 - width) / first**2 + shared), half * ((1 - width) / second**2 + shared)

    @cached_property
    def _coupling(self) -> Stencil:
        """The links between all tissue nodes, fixed ones included."""
        first, second = self._weight_slopes
        weights = first * self.diffusion + second * self.model.lattice.ahead(self.diffusion)
        return Stencil(self.model.lattice, weights, self._xp.zeros(self.model.lattice.size))

    def derivative(self, absorption: Array, diffusion: Array, gain: Array | None = None, rtol: float = 1e-10) -> Array:
        """The fluence's change for small changes of the coefficients and of the surface gain's logarithm."""
        model, lattice = self.model, self.model.lattice
        first, second = self._weight_slopes
        weights = lattice.ahead(diffusion)
        weights *= second
        weights += first * diffusion
        decay2 = model.optics.transverse_decay**2
        shunt = model.volume * (absorption + decay2 * diffusion if decay2 else absorption)
        excess = Stencil(lattice, weights, shunt)(self._diffuse)
        direct = None
        if not model.dirichlet:
            excess[:, model.surface] += self._escape_slope * diffusion[model.surface]
            if gain is not None:
                excess[:, model.surface] -= self._escape * self._surface_light * gain
        elif gain is not None:
            direct = self._xp.zeros(excess.shape)
            direct[:, model.surface] = self._surface_light * gain
            excess += self._coupling(direct)
        if self._beam is not None:
            attenuation = -diffusion / (3 * self.diffusion**2)
            direct = self._beam.derivative(attenuation)
            excess -= self._scattering * direct + model.volume * (attenuation - absorption) * self._beam.fluence
        excess *= model.free
        change = self.solver.solve(excess, rtol)
        return -change if direct is None else direct - change

    def adjoint(self, weight: Array, rtol: float = 1e-10, with_gain: bool = False) -> tuple[Array, Array, Array]:
        """The transpose of `derivative`: the gradients of sum(weight * fluence). The gain's is per light."""
        model, xp, lattice, u = self.model, self._xp, self.model.lattice, self._diffuse
        q = self.solver.solve(weight * model.free, rtol)
        faces = xp.zeros((lattice.ndim, lattice.size))
        for light in range(model.lights):
            product = lattice.differences(q[light])
            product *= self._fluence_differences[light]
            faces -= product
        first, second = self._weight_slopes
        by_absorption = -model.volume * (u * q).sum(axis=0)
        by_diffusion = lattice.collect(first * faces, second * faces)
        if model.optics.transverse_decay:
            by_diffusion += model.optics.transverse_decay**2 * by_absorption
        by_gain = None
        if not model.dirichlet:
            by_diffusion[model.surface] -= (self._escape_slope * q[:, model.surface]).sum(axis=0)
            by_gain = self._escape * self._surface_light * q[:, model.surface] if with_gain else None
        elif with_gain:
            by_gain = self._surface_light * (weight - self._coupling(q))[:, model.surface]
        if self._beam is not None:
            scattered = model.volume * (q * self._beam.fluence).sum(axis=0)
            by_absorption -= scattered
            by_diffusion -= (scattered + self._beam.adjoint(weight + self._scattering * q)) / (3 * self.diffusion**2)
        return by_absorption, by_diffusion, by_gain

    @cached_property
    def _fluence_differences(self) -> list[Array]:
        return [self.model.lattice.differences(self._diffuse[light]) for light in range(self.model.lights)]
