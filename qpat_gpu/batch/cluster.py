"""Run items on a Dask cluster whose workers see the same files. Dask gives a lost worker's items to the others."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qpat_gpu.batch.items import Item, Row, run_item
from qpat_gpu.errors import InputError

CONNECT_SECONDS = 15


def connect(address: str) -> Any:
    """`address` is the scheduler's, or the file that `dask scheduler --scheduler-file` wrote."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask. In the source folder run: pip install ".[dask]"') from error
    try:
        where = {"scheduler_file" if address.endswith(".json") else "address": address}
        return Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. Start one with: dask scheduler") from error


def run_on_cluster(items: list[Item], client: Any) -> Iterator[tuple[int, Row]]:
    """Yields each item's index and row as it ends."""
    from distributed import as_completed

    with client:
        futures = {client.submit(run_item, item, pure=False): index for index, item in enumerate(items)}
        for future in as_completed(list(futures), loop=client.loop):
            index = futures.pop(future)
            try:
                row = future.result()
            except Exception as error:
                row = items[index].failure(f"The cluster could not run it: {type(error).__name__}: {error}")
            # A row that is still held would be computed again if its worker died.
            future.release()
            yield index, row
