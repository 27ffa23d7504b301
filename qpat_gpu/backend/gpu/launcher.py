"""Compile the .cu files and launch their kernels. A raw kernel checks nothing, so every argument is checked here."""

from __future__ import annotations

import re
from collections.abc import Sequence
from importlib import resources
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend.base import Array

FILES = ("common", "stencil", "transfer", "cycle", "small_solve", "vectors", "search", "acoustics", "photons")
OPTIONS = ("-std=c++17",)
THREADS = 256  # as in common.cu
_DTYPES: dict[str, np.dtype] = {
    "float": np.dtype("f4"),
    "double": np.dtype("f8"),
    "int": np.dtype("i4"),
    "Index": np.dtype("i8"),
}
_REALS = {_DTYPES[name]: name for name in ("float", "double")}


class Signature(NamedTuple):
    templates: list[str]
    parameters: list[tuple[str, bool, str]]  # type, whether it is a pointer, name


def cuda_source() -> str:
    folder = resources.files("qpat_gpu.backend.gpu")
    return "\n".join(folder.joinpath(f"{name}.cu").read_text(encoding="utf-8") for name in FILES)


def signatures(source: str) -> dict[str, Signature]:
    """Read from the source, so that the checks cannot drift from it."""
    found = {}
    declaration = r"(?:template <([^>]*)>\s*)?__global__ void (\w+)\(([^)]*)\)"
    for templates, name, listed in re.findall(declaration, source):
        parameters = [(kind, bool(star), label) for kind, star, label in re.findall(r"(\w+)(\*?) (\w+)(?:,|$)", listed)]
        found[name] = Signature(re.findall(r"typename (\w+)", templates), parameters)
    return found


def _instance(name: str, types: Sequence[str]) -> str:
    return f"{name}<{', '.join(types)}>" if types else name


def instances(source: str) -> list[str]:
    """Each kernel, and a template in both single and double precision."""
    return [
        _instance(name, types)
        for name, signature in signatures(source).items()
        for types in product(_REALS.values(), repeat=len(signature.templates))
    ]


class Launcher:
    def __init__(self, cupy: Any) -> None:
        source = cuda_source()
        module = cupy.RawModule(code=source, options=OPTIONS, name_expressions=instances(source))
        self._array_type, self._signatures = cupy.ndarray, signatures(source)
        self._functions = {name: module.get_function(name) for name in instances(source)}

    def __call__(self, name: str, blocks: tuple[int, int], *arguments: Array | float) -> None:
        signature, dtypes, checked = self._signatures[name], dict(_DTYPES), []
        for (kind, pointer, label), value in zip(signature.parameters, arguments, strict=True):
            if pointer != isinstance(value, self._array_type):
                raise TypeError(f"{name}: {label} must be {'a device array' if pointer else 'a number'}")
            array: Array = value
            if pointer and not (array.flags.c_contiguous and array.dtype == dtypes.setdefault(kind, array.dtype)):
                raise TypeError(f"{name}: {label} must be contiguous and of type {dtypes.get(kind, kind)}")
            checked.append(value if pointer else dtypes[kind].type(value))
        instance = _instance(name, [_REALS[dtypes[template]] for template in signature.templates])
        self._functions[instance](blocks, (THREADS,), tuple(checked))
