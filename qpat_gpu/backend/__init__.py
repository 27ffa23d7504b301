"""Choose the CPU or the GPU. Only this package imports Numba and CuPy, and only when they are first needed."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.backend.base import Array, Backend
from qpat_gpu.errors import InputError

__all__ = ["BACKENDS", "Array", "Backend", "array_module", "backend_of", "get_backend", "to_host"]

BACKENDS = ("cpu", "gpu")


def get_backend(name: str, device: int | None = None) -> Backend:
    """The backend called `name`, proven to work. There is no fallback from one to the other."""
    if not isinstance(device, int | np.integer | None):
        raise InputError(f"device must be a card's number; found {device!r}.")
    if name == "cpu":
        if device is not None:
            raise InputError("--device picks a graphics card; add --backend gpu or leave --device out.")
        from qpat_gpu.backend.cpu import CPU

        return CPU
    if name == "gpu":
        from qpat_gpu.backend.gpu import open_gpu

        return open_gpu(device)
    raise InputError(f"Unknown backend {name!r}; choose one of {', '.join(BACKENDS)}.")


def backend_of(array: Array) -> Backend:
    """The backend that holds `array`: the device follows the data."""
    if isinstance(array, np.ndarray | np.generic):
        return get_backend("cpu")
    from qpat_gpu.backend.gpu import gpu_holding

    return gpu_holding(array)


def array_module(array: Array) -> Any:
    """NumPy or CuPy, whichever holds `array`."""
    return np if isinstance(array, np.ndarray | np.generic) else backend_of(array).xp


def to_host(value: Any) -> np.ndarray:
    """`value` as a NumPy array, copied from the card if it lives there."""
    return np.asarray(value.get() if hasattr(value, "__cuda_array_interface__") else value)
