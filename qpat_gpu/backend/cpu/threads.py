"""The threads that share a kernel's work.

They are ours and not Numba's, whose layers abort under two callers, die in a forked child, or spin while they wait and
so starve other programs. These sleep when idle, serve any number of callers, and start afresh after a fork.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from queue import SimpleQueue
from typing import Any

import numba
from threadpoolctl import ThreadpoolController

from qpat_gpu.backend.base import Other, Value

THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]


class _Task:
    """Run by whichever thread claims it first, so that a caller never waits for work that has not begun."""

    def __init__(self, call: Callable[[], Any]) -> None:
        self._call, self._claim, self._done = call, threading.Lock(), threading.Lock()
        self._done.acquire()
        self.value: Any = None
        self.error: BaseException | None = None

    def run(self) -> None:
        if self._claim.acquire(blocking=False):
            try:
                self.value = self._call()
            except BaseException as error:
                self.error = error
            finally:
                del self._call
                self._done.release()

    def cancel(self) -> None:
        if self._claim.acquire(blocking=False):
            self._done.release()

    def wait(self) -> None:
        self._done.acquire()


class _Pool:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._queue: SimpleQueue[_Task] = SimpleQueue()
        self.callers, self.counting = 0, threading.Lock()
        self.blas_limit: Any = None
        self._starting, self.state = threading.Lock(), threading.local()

    def _serve(self) -> None:
        self.state.sharing = True
        while True:
            self._queue.get().run()

    def offer(self, tasks: list[_Task]) -> None:
        if self._starting.acquire(blocking=False):
            for _ in range(THREADS - 1):
                threading.Thread(target=self._serve, name="qpat_gpu", daemon=True).start()
        for task in tasks:
            self._queue.put(task)


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def available() -> int:
    """How many threads this caller may use: one, if it is itself a share of some work."""
    return 1 if getattr(_pool.state, "sharing", False) else THREADS


@contextmanager
def _sharing() -> Iterator[None]:
    _pool.state.sharing = True
    try:
        yield
    finally:
        _pool.state.sharing = False


def side_by_side(calls: Sequence[Callable[[], Value]]) -> list[Value]:
    """The values of independent calls, made on all threads."""
    if len(calls) < 2 or available() == 1:
        return [call() for call in calls]
    tasks = [_Task(call) for call in calls]
    _pool.offer(tasks[:0:-1])
    failed = False
    with _sharing():
        for task in tasks:
            task.cancel() if failed else task.run()
            failed |= task.error is not None
    for task in tasks:
        task.wait()
    for task in tasks:
        if task.error is not None:
            raise task.error
    return [task.value for task in tasks]


def with_aside(main: Callable[[], Value], aside: Callable[[], Other]) -> tuple[Value, Other]:
    """`aside` has one thread. `main` may share out its work as ever, and does itself what finds no thread free."""
    task = _Task(aside)
    _pool.offer([task])
    try:
        value = main()
        with _sharing():
            task.run()
    finally:
        task.cancel()
        task.wait()
    if task.error is not None:
        raise task.error
    return value, task.value


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and only an import can change what it finds."""
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our dense products are small, and BLAS's own threads would spin on the cores that the kernels need."""
    with _pool.counting:
        _pool.callers += 1
        if _pool.callers == 1:
            _pool.blas_limit = _libraries(len(sys.modules)).limit(limits=1, user_api="blas")
    try:
        yield
    finally:
        with _pool.counting:
            _pool.callers -= 1
            if _pool.callers == 0:
                _pool.blas_limit.restore_original_limits()
