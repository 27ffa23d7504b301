"""Run items on a Dask cluster whose workers see the same files. Dask gives a lost worker's items to the others."""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from qpat_gpu.batch.items import Item, Outcome, Queue, run_item
from qpat_gpu.errors import InputError

CONNECT_SECONDS = 15


def _address_in(path: Path) -> str:
    """A scheduler that is just starting may not have written the file yet. Dask itself would wait for it for ever."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(path.read_text())["address"])
        time.sleep(0.1)
    state = "holds no address" if path.exists() else "does not exist"
    raise InputError(f"The scheduler file {path} {state}. Write it with: dask scheduler --scheduler-file {path}")


def connect(address: str) -> Any:
    """`address` is the scheduler's, or the file that `dask scheduler --scheduler-file` wrote."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask. In the source folder run: pip install ".[dask]"') from error
    found = _address_in(Path(address)) if address.endswith(".json") else address
    try:
        return Client(found, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Start one with: dask scheduler") from error


def run_on_cluster(items: list[Item], client: Any) -> Iterator[tuple[int, Outcome]]:
    """Yields each item's index and outcome as it ends."""
    from distributed import as_completed

    queue, futures = Queue(items), {}
    with client:
        ending = as_completed(loop=client.loop)

        def start(indices: list[int]) -> None:
            for index in indices:
                future = client.submit(run_item, items[index], queue.ready[index], pure=False)
                futures[future] = index
                ending.add(future)

        start(list(queue.ready))
        for future in ending:
            index = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                message = f"The cluster could not run it: {type(error).__name__}: {error}"
                outcome = items[index].failure(message, queue.ready[index])
            # An outcome that is still held would be computed again if its worker died.
            future.release()
            start(queue.end(index, outcome))
            yield index, outcome
