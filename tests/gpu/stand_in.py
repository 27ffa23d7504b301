"""A strict stand-in for CuPy: arrays from `strict_array`, and raw kernels from the g++ build of the real .cu files."""

import operator
import sys
from contextlib import nullcontext
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import scipy.ndimage
import scipy.sparse

from qpat_gpu.backend import gpu
from qpat_gpu.solvers import assembled
from tests.gpu.host_build import declared, elementwise_loop
from tests.gpu.strict_array import DeviceArray, counts, on_device, unwrap, used

# The size of what these return depends on the data, so the host must wait for them.
WAITING = {"flatnonzero", "nonzero", "unique", "bincount", "label", "median", "inv"}
CREATING = {"zeros", "ones", "empty", "full", "eye", "arange", "exp"}

formulas = set()
"""The arguments of each ElementwiseKernel that was made."""


class OutOfMemoryError(MemoryError):
    pass


class Forwarding(ModuleType):
    """Hands any name on to a host module, and records it for the check against the real CuPy."""

    def __init__(self, name, host, **own):
        super().__init__(name)
        self._host, self._own = host, own

    def __getattr__(self, name):
        if name.startswith("__") and name not in self._own:
            raise AttributeError(name)
        dotted = f"{self.__name__}.{name}"
        used.add((dotted, None, ()))
        value = self._own[name] if name in self._own else getattr(self._host, name)
        if name in self._own or isinstance(value, type) or not callable(value):
            return value

        def call(*arguments, **keywords):
            sequences = [item for a in arguments[:1] if isinstance(a, list | tuple) for item in a]
            if name not in CREATING and not all(isinstance(item, DeviceArray) for item in sequences):
                raise TypeError(f"{dotted} takes device arrays, not sequences of numbers")
            counts["waits"] += name in WAITING
            return on_device(dotted, value, *arguments, **keywords)

        return call


def _upload(value):
    if isinstance(value, DeviceArray):
        return value
    host = np.array(value, order="K")
    counts.update(uploads=1, uploaded_bytes=host.nbytes)
    return DeviceArray(host)


def _empty(shape, dtype=float):
    """Poisoned, so that reading what was never written shows."""
    return DeviceArray(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else -1).astype(dtype))


class SparseMatrix:
    def __init__(self, parts, shape):
        counts["waits"] += 1
        self.data, self._pattern, self._shape = parts[0], unwrap(parts[1:]), shape

    def __matmul__(self, vector):
        matrix = scipy.sparse.csr_matrix((unwrap(self.data), *self._pattern), self._shape)
        return on_device("cupyx.scipy.sparse.csr_matrix.__matmul__", operator.matmul, matrix, vector)


def _raw_module(build, code, options, name_expressions):
    used.add(("cupy.RawModule", 0, ("code", "name_expressions", "options")))
    built = build(code, name_expressions)

    def launch(name, grid, block, arguments):
        if not (0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and block[0] <= 1024):
            raise ValueError(f"no card takes the launch {grid}, {block}")
        # As in CuPy, a Python number arrives with 64 bits.
        values = [np.array(a)[()] if isinstance(a, int | float) else unwrap(a) for a in arguments]
        counts.update(launches=1, launched_bytes=sum(value.nbytes for value in values))
        built.launch(name, (*grid, block[0]), values)

    return SimpleNamespace(get_function=lambda name: partial(launch, name))


def _elementwise_kernel(inputs, outputs, operations, name):
    used.add(("cupy.ElementwiseKernel", 4, ()))
    formulas.add((inputs, outputs, operations, name))

    def launch(*arguments):
        values = list(zip(unwrap(arguments), declared(inputs), strict=True))
        if any(isinstance(value, np.ndarray) and value.dtype != dtype for value, dtype in values):
            raise TypeError(f"{name} was given an array of another type than it declares")
        given = np.broadcast_arrays(*(np.asarray(value, dtype) for value, dtype in values))
        results = [np.empty(given[0].shape, dtype) for dtype in declared(outputs)]
        elementwise_loop(inputs, outputs, operations, name)(*(np.array(array, order="C") for array in given), *results)
        counts.update(launches=1)
        return DeviceArray(results[0]) if len(results) == 1 else tuple(map(DeviceArray, results))

    return launch


def install(monkeypatch, build, free_bytes=8e9, **runtime_overrides):
    """Make `import cupy` give the stand-in. `build(source, names)` returns what launches the kernels."""
    card = {"name": b"Stand-in", "major": 8, "minor": 0, "totalGlobalMem": 8e9}
    answers = {"getDeviceCount": 1, "getDevice": 0, "memGetInfo": (free_bytes, 8e9), "getDeviceProperties": card}
    answers |= {"driverGetVersion": 12090, "runtimeGetVersion": 12090, "deviceSynchronize": None}
    runtime = {name: lambda *_, answer=answer: answer for name, answer in answers.items()} | runtime_overrides
    cuda = Forwarding(
        "cupy.cuda",
        None,
        runtime=Forwarding("cupy.cuda.runtime", None, **runtime),
        memory=Forwarding("cupy.cuda.memory", None, OutOfMemoryError=OutOfMemoryError),
        Device=lambda _: nullcontext(),
    )
    cupy = Forwarding(
        "cupy",
        np,
        __version__="stand-in",
        ndarray=DeviceArray,
        asarray=_upload,
        empty=_empty,
        cuda=cuda,
        linalg=Forwarding("cupy.linalg", np.linalg),
        fft=Forwarding("cupy.fft", np.fft),
        ElementwiseKernel=_elementwise_kernel,
        RawModule=partial(_raw_module, build),
        get_default_memory_pool=lambda: Forwarding("cupy.cuda.MemoryPool", None, free_bytes=lambda: 0),
    )
    modules = [cupy, Forwarding("cupyx.scipy.ndimage", scipy.ndimage)]
    modules.append(Forwarding("cupyx.scipy.sparse", None, csr_matrix=SparseMatrix))
    for module in modules:
        monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(gpu, "_opened", {})
    assembled._pattern.cache_clear()
    return cupy
