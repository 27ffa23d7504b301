"""Compile Numba kernels once, for one thread or for many, and say so whenever that takes time."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from qpat_gpu.backend.cpu import threads

# Sums may be reordered, so that they vectorise, but NaN must still travel to the convergence checks.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy", "nogil": True}
_njit: Any = numba.njit  # its type hints lack the options that shorten compilation
THREADED_FROM = 120_000
Part = tuple[int, int]
"""A thread's number, and the number of threads."""
_log = logging.getLogger("qpat_gpu")


class _Announcer(event.Listener):
    """Numba starts this event only for what its disk cache does not hold."""

    message: str | None = "Compiling the kernels that this run needs, for some seconds. Later runs reuse them."

    def on_start(self, started: Any) -> None:
        if self.message and started.data["dispatcher"].py_func.__module__.startswith("qpat_gpu"):
            _log.warning(self.message)
            self.message = None

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def _counting(references: bool) -> dict[str, bool]:
    """Numba's switch for that is private. Without it, kernels count references, and are only slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": references} if hasattr(CPUTargetOptions, "_nrt") else {}


# Numba keeps a kernel under its name, until its own file changes. But it holds code from the backend's others too.
_SOURCES = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


def serial(function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ += f"_{_SOURCES:08x}"
    try:
        return _njit(cache=True, no_cfunc_wrapper=True, **OPTIONS, **options)(function)
    except RuntimeError:
        _announcer.message = (
            "Compiling the kernels, as every run will: no folder can be written to keep them. "
            "Set NUMBA_CACHE_DIR to one that can."
        )
        return _njit(no_cfunc_wrapper=True, **OPTIONS, **options)(function)


inlined = _njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_counting(False), **OPTIONS)


@inlined
def share(count: int, part: Part) -> range:
    """This thread's stretch of `count` items."""
    return range(count * part[0] // part[1], count * (part[0] + 1) // part[1])


class Kernel:
    """`kernel[work](...)` runs on all threads when `work`, about the number of values touched, repays it.

    The function's first argument is its `part`, for `share`. Unless it allocates, it counts no references: threads
    that slice one array would fight over its count.
    """

    def __init__(self, function: Callable[..., None], allocates: bool = False) -> None:
        self._compiled = serial(function, **_counting(allocates))
        self._alone = partial(self._compiled, (0, 1))

    def __getitem__(self, work: int) -> Callable[..., None]:
        parts = min(threads.available(), 2 * work // THREADED_FROM)
        return partial(self.in_parts, parts) if parts > 1 else self._alone

    def in_parts(self, parts: int, *arguments: Any) -> None:
        threads.side_by_side([partial(self._compiled, (part, parts), *arguments) for part in range(parts)])
