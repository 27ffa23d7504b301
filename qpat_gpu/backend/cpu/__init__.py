"""The CPU backend: NumPy, SciPy and Numba kernels."""

from __future__ import annotations

import platform
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil
import scipy
import scipy.fft
import scipy.ndimage
import scipy.sparse

from qpat_gpu.backend.base import Backend, Other, Value
from qpat_gpu.backend.cpu import cholesky, kernels, threads
from qpat_gpu.backend.cpu.pivots import SIDES

LARGEST_KEPT_BLOCK = 33_000_000  # bytes; glibc disregards one above 32 MiB


class CpuBackend(Backend):
    name = "cpu"
    xp = np
    sparse = scipy.sparse
    ndimage = scipy.ndimage
    fft = scipy.fft
    kernels = kernels
    check_interval = 1
    coarsest_nodes = 64
    revisited_nodes = 2000
    factorise = staticmethod(cholesky.factorise)

    def free_memory(self) -> int:
        free = int(psutil.virtual_memory().available)
        # A container's or a batch job's cap is invisible in the machine's totals.
        with suppress(OSError, ValueError):
            cap = int(Path("/sys/fs/cgroup/memory.max").read_text())
            free = min(free, cap - psutil.Process().memory_info().rss)
        return free

    def each(self, function: Callable[..., Value], *arguments: Iterable[Any]) -> list[Value]:
        return threads.side_by_side([partial(function, *each) for each in zip(*arguments)])

    def both(self, first: Callable[[], Value], second: Callable[[], Other]) -> tuple[Value, Other]:
        return threads.with_aside(first, second) if threads.available() > 1 else super().both(first, second)

    def batches(self, rows: int) -> list[slice]:
        """As many rows as a triangular solve takes at once, whose temporaries also stay in the cache."""
        count = min(threads.THREADS * -(-rows // (SIDES * threads.THREADS)), rows)
        return [slice(rows * k // count, rows * (k + 1) // count) for k in range(count)]

    def expect_temporaries(self, size: int) -> None:
        """glibc keeps freed memory up to twice the largest block that it has freed, and the system must clear the rest
        anew, page by page. So one block is allocated, never touched, and freed. See M_MMAP_THRESHOLD in mallopt(3)."""
        np.empty(min(size // 2, LARGEST_KEPT_BLOCK), np.uint8)

    @contextmanager
    def activated(self) -> Iterator[None]:
        with threads.one_blas_thread(), scipy.fft.set_workers(threads.available()):
            yield

    def describe(self) -> dict[str, str]:
        return {
            "processor": f"{platform.machine()}, {threads.THREADS} threads",
            "libraries": f"NumPy {np.__version__}, SciPy {scipy.__version__}, Numba {numba.__version__}",
        }


CPU = CpuBackend()
