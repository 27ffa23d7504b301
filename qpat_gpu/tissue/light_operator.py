"""From the tissue's coefficients to the initial pressure, with its derivative, for those who bring their own solver.

    pressure = Γ μa u(μa, D)        δ pressure = Γ (u δμa + μa δu)

light/operator.py gives u, δu and the transpose of δu.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from qpat_gpu.backend import Array, Backend, get_backend, to_host
from qpat_gpu.blood.water import transmission
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.light.model import FACE_MEANS, LightModel
from qpat_gpu.light.operator import LightField

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

RTOL = 1e-10
BYTES_PER_NODE, BYTES_PER_NODE_AND_LIGHT = 200, 110


class LinearisedLight:
    """At one pair of maps. All arrays are on the device, with the grid flattened."""

    def __init__(
        self, model: LightModel, grueneisen: Array, absorption: Array, diffusion: Array, edge_width: float
    ) -> None:
        self._tissue, self._grueneisen = model.tissue, grueneisen
        self.field = LightField(model, absorption, diffusion, RTOL, many_solves=True, edge_width=edge_width)
        self.pressure = grueneisen * absorption * self.field.fluence

    def derivative(self, absorption: Array, diffusion: Array) -> Array:
        field, absorption = self.field, absorption * self._tissue
        of_fluence = field.derivative(absorption, diffusion * self._tissue, rtol=RTOL)
        return self._grueneisen * (field.fluence * absorption + field.absorption * of_fluence)

    def adjoint(self, weight: Array) -> tuple[Array, Array]:
        """The gradients of sum(weight × pressure), by the absorption and by the diffusion."""
        field, weight = self.field, self._grueneisen * weight
        by_absorption, by_diffusion, _ = field.adjoint(weight * field.absorption, RTOL)
        return (by_absorption + (weight * field.fluence).sum(axis=0)) * self._tissue, by_diffusion * self._tissue


class LightOperator:
    """What `light_operator` returns. It keeps the last maps' solution, and the solver that was set up for them."""

    def __init__(self, measurement: Measurement, backend: Backend, edge_width: float) -> None:
        self._edge_width = edge_width
        self.backend, self.grid, self.lights = backend, measurement.grid, measurement.images.shape[1]
        geometry, light = measurement.geometry, measurement.illumination.reshape(self.lights, -1)
        with backend.activated():
            per_node = BYTES_PER_NODE + BYTES_PER_NODE_AND_LIGHT * self.lights
            backend.require_memory(geometry.lattice.size, per_node, "The light's operator")
            self._model = LightModel(geometry, light * transmission(measurement)[0], measurement.optics, backend)
            self._grueneisen = backend.xp.asarray(np.where(geometry.mask, measurement.grueneisen, 0.0).reshape(-1))
        self._last: LinearisedLight | None = None

    def __repr__(self) -> str:
        return f"LightOperator({self.lights} light(s), {self.grid}, on the {self.backend.name})"

    def at(self, absorption: Array, diffusion: Array) -> LinearisedLight:
        """For flat maps on the device. Their values outside the tissue do not count."""
        xp, tissue, last = self.backend.xp, self._model.tissue, self._last
        absorption, diffusion = xp.where(tissue, absorption, 1.0), xp.where(tissue, diffusion, 1.0)
        if last is not None and ((last.field.absorption == absorption) & (last.field.diffusion == diffusion)).all():
            return last
        if not (xp.isfinite(absorption + diffusion) & (absorption >= 0) & (diffusion > 0)).all():
            raise InputError(
                "In the tissue, the absorption must be zero or more and the diffusion positive, and both finite. Give "
                "your optimiser bounds, or fit their logarithms."
            )
        self._last = found = LinearisedLight(self._model, self._grueneisen, absorption, diffusion, self._edge_width)
        return found

    def _on_device(self, name: str, value: Any) -> Array:
        array, nodes = validation.real_array(name, value).astype(float), int(np.prod(self.grid))
        if array.shape not in ((), self.grid, (nodes,)):
            raise InputError(f"{name} has shape {array.shape}. Give a number, or a map {self.grid}, which may be flat.")
        return self.backend.xp.asarray(np.broadcast_to(array.reshape(-1), nodes).copy())

    def _at_maps(self, absorption: Any, diffusion: Any) -> LinearisedLight:
        return self.at(self._on_device("absorption", absorption), self._on_device("diffusion", diffusion))

    def __call__(self, absorption: Any, diffusion: Any) -> np.ndarray:
        """The pressure, (lights, *grid)."""
        with self.backend.activated():
            return np.array(to_host(self._at_maps(absorption, diffusion).pressure)).reshape(self.lights, *self.grid)

    def jacobian(self, absorption: Any, diffusion: Any) -> LinearOperator:
        """From a change of both maps, flattened and joined in that order, to that of the flattened pressure. `.T` is
        its exact adjoint. Each product takes one solve for each light, with no new set-up."""
        from scipy.sparse.linalg import LinearOperator

        backend, upload = self.backend, self.backend.xp.asarray
        with backend.activated():
            point = self._at_maps(absorption, diffusion)

        def forward(change: np.ndarray) -> np.ndarray:
            with backend.activated():
                return to_host(point.derivative(*upload(np.asarray(change, float).reshape(2, -1)))).reshape(-1)

        def adjoint(weight: np.ndarray) -> np.ndarray:
            with backend.activated():
                gradients = point.adjoint(upload(np.asarray(weight, float).reshape(self.lights, -1)))
                return to_host(backend.xp.concatenate(gradients))

        nodes = int(np.prod(self.grid))
        return LinearOperator((self.lights * nodes, 2 * nodes), matvec=forward, rmatvec=adjoint, dtype=float)


def light_operator(
    measurement: Measurement, backend: str = "cpu", *, device: int | None = None, face_mean: str = "arithmetic"
) -> LightOperator:
    """The light model of a measurement at one wavelength, under its stated `illumination`, and in its units.

    `operator(absorption, diffusion)` gives the pressure, and `operator.jacobian(absorption, diffusion)` its derivative
    as a SciPy operator. The pressure is the Grüneisen parameter times the absorption times `solve_fluence`'s fluence.
    The measurement's own pressure gives only the grid, and an unknown scale is left to you.
    `face_mean` is that of the diffusion between two nodes: "arithmetic", or "harmonic", which suits sharp edges.
    """
    if not isinstance(measurement, Measurement):
        raise InputError("light_operator takes a Measurement: use qpat_gpu.load(file), or form_image on signals.")
    if len(measurement.images) > 1:
        raise InputError(
            f"light_operator is for one wavelength, and this measurement has {len(measurement.images)}. Make one "
            "measurement of each."
        )
    if measurement.illumination is None:
        raise InputError('light_operator needs the lights: state the measurement\'s illumination, such as ["all"].')
    edge_width = FACE_MEANS[validation.choice("face_mean", face_mean, FACE_MEANS)]
    return LightOperator(measurement, get_backend(backend, device), edge_width)
