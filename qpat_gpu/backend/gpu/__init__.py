"""The GPU backend: CuPy, cupyx and the CUDA kernels. A card is used only after a kernel has run on it."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from qpat_gpu.backend.base import Array, Backend
from qpat_gpu.backend.gpu.kernels import ONE_BLOCK_NODES, GpuKernels
from qpat_gpu.errors import BackendError, TooLargeError
from qpat_gpu.version import __version__

INSTALL = 'In the source folder run pip install ".[cuda12]", or ".[cuda13]" for a CUDA 13 driver'
_opened: dict[int, GpuBackend] = {}
_log = logging.getLogger("qpat_gpu")


def _cause(error: BaseException) -> str:
    """CuPy opens a failed import with a page of advice, and gives the cause after it."""
    text = str(error).rpartition("Original error:")[2]
    return next((line.strip() for line in text.splitlines() if line.strip("= ")), type(error).__name__)[:160]


def _announce_compiling(cupy: Any) -> None:
    """CuPy compiles each kernel at its first use, and says nothing. A mark in its cache tells that this has begun."""
    cache = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy" / "kernel_cache")
    mark = cache / f"qpat_gpu-{__version__}-cupy-{cupy.__version__}"
    if mark.exists():
        return
    _log.warning("Compiling the GPU's kernels as they are needed, which can take minutes. Later runs reuse them.")
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        mark.touch()


class GpuBackend(Backend):
    name = "gpu"
    check_interval = 4
    coarsest_nodes = 512
    revisited_nodes = 100_000
    one_launch_nodes = ONE_BLOCK_NODES

    def __init__(self, cupy: Any, device: int) -> None:
        self.xp, self.fft, self._device = cupy, cupy.fft, device
        self.sparse, self.ndimage = import_module("cupyx.scipy.sparse"), import_module("cupyx.scipy.ndimage")
        with self.activated():
            self.kernels = GpuKernels(cupy)
            # This needs NVRTC, the headers, cuBLAS and cuSOLVER, as a reconstruction does.
            ones = cupy.linalg.inv(cupy.eye(2)) @ cupy.ones((2, 3))
            if float(self.kernels.dot(ones, ones).sum()) != 6:
                raise ArithmeticError("a test kernel gave a wrong sum")

    @contextmanager
    def activated(self) -> Iterator[None]:
        try:
            with self.xp.cuda.Device(self._device):
                yield
        except self.xp.cuda.memory.OutOfMemoryError as error:
            raise TooLargeError(
                f"The GPU ran out of memory ({_cause(error)}). Close other programs on the card, pick another with "
                "--device, crop the image, or use --backend cpu."
            ) from error

    def free_memory(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[0] + self.xp.get_default_memory_pool().free_bytes())

    def synchronise(self) -> None:
        self.xp.cuda.runtime.deviceSynchronize()

    def describe(self) -> dict[str, str]:
        runtime = self.xp.cuda.runtime
        card = runtime.getDeviceProperties(self._device)
        driver, toolkit = (
            f"{v // 1000}.{v % 1000 // 10}" for v in (runtime.driverGetVersion(), runtime.runtimeGetVersion())
        )
        gigabytes = card["totalGlobalMem"] / 1e9
        return {
            "card": f"{card['name'].decode()}, sm_{card['major']}{card['minor']}, {gigabytes:.1f} GB",
            "driver": f"CUDA {driver}, runtime {toolkit}",
            "libraries": f"CuPy {self.xp.__version__}",
        }


def open_gpu(device: int | None) -> GpuBackend:
    """Card number `device`, or CuPy's current one."""
    try:
        cupy = import_module("cupy")
    except ImportError as error:
        raise BackendError(f"The GPU backend needs CuPy ({_cause(error)}). {INSTALL}; or use --backend cpu.") from error
    try:
        count, current = cupy.cuda.runtime.getDeviceCount(), cupy.cuda.runtime.getDevice()
    except RuntimeError as error:
        raise BackendError(
            f"No NVIDIA card or driver can be used ({_cause(error)}). Install or update the driver until nvidia-smi "
            "lists the card, or use --backend cpu."
        ) from error
    device = current if device is None else device
    if not 0 <= device < count:
        raise BackendError(f"There is no GPU number {device}; choose --device from 0 to {count - 1}.")
    if device not in _opened:
        _announce_compiling(cupy)
        try:
            _opened[device] = GpuBackend(cupy, device)
        except TooLargeError:
            raise
        except Exception as error:
            # A missing library, missing headers and an unsupported card each raise a type of their own.
            raise BackendError(
                f"CuPy cannot compile and run a kernel on GPU {device} ({_cause(error)}). NVRTC, the CUDA headers or "
                f"libraries may be missing. {INSTALL}. Cards up to the V100 need cuda12."
            ) from error
    return _opened[device]


def gpu_holding(array: Array) -> GpuBackend:
    device = array.device.id
    return _opened.get(device) or open_gpu(device)
