"""Run items on this machine's own processes."""

from __future__ import annotations

import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress

from qpat_gpu.batch.items import Item, Outcome, Queue, run_item

THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
WINDOWS_WORKERS = 61
DIED = "Its process died, most likely for lack of memory."


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, so each watches for that."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _pool(workers: int) -> Iterator[ProcessPoolExecutor]:
    """Fresh processes that share the cores. Forking would copy a live thread pool or CUDA context."""
    unset = [name for name in THREAD_VARIABLES if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, str(max(usable_cores() // workers, 1))))
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        for name in unset:
            del os.environ[name]


def most_workers(items: list[Item], workers: int) -> int:
    """No more than there are chains of frames, or than Windows lets a pool have."""
    chains = len(items) - len({item.after for item in items} - {None})
    return min(workers, chains, WINDOWS_WORKERS if sys.platform == "win32" else workers)


def run_locally(items: list[Item], workers: int) -> Iterator[tuple[int, Outcome]]:
    """Yields each item's index and outcome as it ends."""
    queue, workers = Queue(items), most_workers(items, workers)
    while queue.ready:
        running: dict[Future[Outcome], int] = {}
        with _pool(workers) as pool, suppress(BrokenProcessPool):
            while queue.ready:
                # A series is finished before another is begun, so that few are held at a time.
                idle = sorted(queue.ready.keys() - running.values())[: workers - len(running)]
                running |= {pool.submit(run_item, items[index], queue.ready[index]): index for index in idle}
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome, index = future.result(), running.pop(future)
                    queue.end(index, outcome)
                    yield index, outcome
        # One dead process breaks the whole pool. The items that were running go again alone, to find the cause.
        for index in running.values():
            with _pool(1) as pool:
                future = pool.submit(run_item, items[index], queue.ready[index])
                outcome = items[index].failure(DIED, queue.ready[index]) if future.exception() else future.result()
            queue.end(index, outcome)
            yield index, outcome
