"""Our operators as functions that PyTorch can differentiate. Only `as_torch` imports it."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

from qpat_gpu.backend import Array, Backend, get_backend, to_host
from qpat_gpu.errors import BackendError, InputError
from qpat_gpu.imaging.linear_operator import LinearMap
from qpat_gpu.tissue.light_operator import LightOperator

Tensor = Any


def _torch() -> Any:
    try:
        import torch
    except ImportError as error:
        raise BackendError('as_torch needs PyTorch. Install it with: pip install "qpat_gpu[torch]".') from error
    return torch


def _shares_memory(tensor: Tensor, backend: Backend) -> bool:
    if backend.name == "cpu":
        return bool(tensor.device.type == "cpu")
    return bool(tensor.device.type == "cuda" and tensor.device.index == backend.xp.cuda.runtime.getDevice())


def _as_array(tensor: Tensor, backend: Backend) -> Array:
    """In double precision. On the backend's own device it is handed over by DLPack, and else through the host."""
    tensor = tensor.detach()
    if _shares_memory(tensor, backend):
        return backend.xp.from_dlpack(tensor.double().contiguous())
    return backend.xp.asarray(tensor.cpu().double().numpy())


def _as_tensor(array: Array, like: Tensor, backend: Backend) -> Tensor:
    torch = _torch()
    tensor = torch.from_dlpack(array) if _shares_memory(like, backend) else torch.from_numpy(to_host(array))
    return tensor.to(like.device, like.dtype)


def _real(values: Any, like: Tensor = None) -> Tensor:
    """A number or an array takes the precision and the device of the tensor that it is used with."""
    torch = _torch()
    if not torch.is_tensor(values):
        values = torch.as_tensor(values, dtype=torch.float64)
        values = values.to(like.device, like.dtype) if torch.is_tensor(like) and like.is_floating_point() else values
    if values.is_complex():
        raise InputError("The operator takes real tensors.")
    return values if values.is_floating_point() else values.double()


def _light_function(operator: LightOperator) -> Callable[[Any, Any], Tensor]:
    torch, backend, grid = _torch(), operator.backend, operator.grid

    class Light(torch.autograd.Function):  # type: ignore[name-defined]
        """From two (batch, nodes) to (batch, lights, nodes)."""

        @staticmethod
        def forward(context: Any, absorption: Tensor, diffusion: Tensor) -> Tensor:
            with backend.activated():
                context.points = list(map(operator.at, _as_array(absorption, backend), _as_array(diffusion, backend)))
                return _as_tensor(backend.xp.stack([point.pressure for point in context.points]), absorption, backend)

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(context: Any, weights: Tensor) -> tuple[Tensor, ...]:
            with backend.activated():
                pairs = [point.adjoint(weight) for point, weight in zip(context.points, _as_array(weights, backend))]
                return tuple(_as_tensor(backend.xp.stack(list(rows)), weights, backend) for rows in zip(*pairs))

    def pressure(absorption: Any, diffusion: Any) -> Tensor:
        absorption, diffusion = _real(absorption, diffusion), _real(diffusion, absorption)
        try:
            shape = tuple(torch.broadcast_shapes(absorption.shape, diffusion.shape, grid))
        except RuntimeError:
            shape = ()
        if shape[-len(grid) :] != grid or 0 in shape:
            found = f"{tuple(absorption.shape)} and {tuple(diffusion.shape)}"
            raise InputError(f"The maps have the shapes {found}. Each must be a number, or end in the grid's {grid}.")
        precision = torch.promote_types(absorption.dtype, diffusion.dtype)
        rows = (maps.to(precision).expand(shape).reshape(-1, prod(grid)) for maps in (absorption, diffusion))
        return Light.apply(*rows).reshape(*shape[: -len(grid)], operator.lights, *grid)

    return pressure


def _linear_function(linear: LinearMap) -> Callable[[Any], Tensor]:
    torch, backend, grid = _torch(), linear.backend, linear.from_shape

    class Linear(torch.autograd.Function):  # type: ignore[name-defined]
        """On rows. Its derivative is its transpose, whose derivative is itself."""

        @staticmethod
        def forward(context: Any, rows: Tensor, is_transposed: bool) -> Tensor:
            context.is_transposed = is_transposed
            with backend.activated():
                product = linear.adjoint if is_transposed else linear.forward
                return _as_tensor(product(_as_array(rows, backend)), rows, backend)

        @staticmethod
        def backward(context: Any, rows: Tensor) -> tuple[Tensor, None]:
            return Linear.apply(rows, not context.is_transposed), None

    def apply(values: Any) -> Tensor:
        values = _real(values)
        shape, is_shaped = tuple(values.shape), tuple(values.shape[-len(grid) :]) == grid
        if 0 in shape or not (is_shaped or shape[-1:] == (prod(grid),)):
            raise InputError(f"The tensor has shape {shape}. It must end in {grid}, which may be flattened.")
        rows = Linear.apply(values.reshape(-1, prod(grid)), False)
        return rows.reshape(*shape[: -len(grid)], *linear.to_shape) if is_shaped else rows.reshape(*shape[:-1], -1)

    return apply


def _on_host(operator: Any) -> LinearMap:
    """Of any SciPy or PyLops operator."""
    outputs, inputs = operator.shape
    return LinearMap(
        lambda rows: operator.matmat(rows.T).T.copy(),
        lambda rows: operator.rmatmat(rows.T).T.copy(),
        (inputs,),
        (outputs,),
        get_backend("cpu"),
    )


def as_torch(operator: Any) -> Callable[..., Tensor]:
    """What `light_operator` or `acoustic_operator` returned, as a function of tensors that PyTorch can differentiate.

    The light's takes the absorption and the diffusion, each (..., *grid) or a number, and gives (..., lights, *grid).
    The sound's takes (..., *grid), and gives (..., detectors, samples). Leading axes are a batch. Both work in double
    precision, on the operator's backend, and answer in the tensor's own precision and on its device.
    """
    if isinstance(operator, LightOperator):
        return _light_function(operator)
    if not hasattr(operator, "rmatmat"):
        raise InputError("as_torch takes what light_operator or acoustic_operator returned, or a SciPy LinearOperator.")
    return _linear_function(getattr(operator, "on_device", None) or _on_host(operator))
