"""Compile a Numba kernel twice, so that small grids do not pay for waking threads."""

from __future__ import annotations

import types
from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise, but NaN must still travel to the convergence checks.
OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy", "cache": True}
THREADED_FROM = 30_000
THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]

serial = numba.njit(**OPTIONS)
inlined = numba.njit(forceinline=True, **OPTIONS)


class Kernel:
    """`kernel[work](...)` runs on all threads when `work`, about the number of values touched, repays it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba's disk cache tells functions apart by name, not by their options.
        twin = types.FunctionType(function.__code__, function.__globals__, function.__name__ + "_threaded")
        twin.__qualname__ = twin.__name__
        self._serial = serial(function)
        self._threaded = numba.njit(parallel=True, **OPTIONS)(twin)

    def __getitem__(self, work: int) -> Callable[..., Any]:
        return self._threaded if work >= THREADED_FROM and THREADS > 1 else self._serial
