"""Run items on this machine's own processes."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from qpat_gpu.batch.items import Item, Row, run_item

THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
DIED = "Its process died, most likely for lack of memory."


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Fresh processes that share the cores. Forking would copy a live thread pool or CUDA context."""
    unset = [name for name in THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(max(usable_cores() // workers, 1))))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for name in unset:
            del os.environ[name]


def run_locally(items: list[Item], workers: int) -> Iterator[tuple[int, Row]]:
    """Yields each item's index and row as it ends."""
    waiting = dict(enumerate(items))
    while waiting:
        with _pool(min(workers, len(waiting))) as pool:
            futures = {pool.submit(run_item, item): index for index, item in waiting.items()}
            for future in as_completed(futures):
                if not isinstance(future.exception(), BrokenProcessPool):
                    del waiting[futures[future]]
                    yield futures[future], future.result()
        # One dead process breaks the whole pool. The items that were running go again alone, to find the cause.
        for index in list(waiting)[:workers]:
            item = waiting.pop(index)
            with _pool(1) as pool:
                future = pool.submit(run_item, item)
                yield index, item.failure(DIED) if future.exception() else future.result()
