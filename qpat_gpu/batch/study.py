"""Run all the items, and keep the summary table up to date as they end."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from dataclasses import astuple, fields
from pathlib import Path

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.cluster import connect, run_on_cluster
from qpat_gpu.batch.items import Row, plan_items
from qpat_gpu.batch.local import run_locally, usable_cores
from qpat_gpu.errors import InputError
from qpat_gpu.io.atomic import atomically, refuse_overwriting
from qpat_gpu.io.stored import FORMAT_VERSION
from qpat_gpu.job import Job, Outputs

SUMMARY = "summary.csv"
WORKER_BYTES = 4e9


def _as_text(value: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_summary(path: Path, rows: list[Row]) -> None:
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow([*(entry.name for entry in fields(Row)), "format_version"])
    table.writerows([*map(_as_text, astuple(row)), FORMAT_VERSION] for row in rows)
    with atomically(path) as file:
        file.write(text.getvalue().encode(errors="replace"))


def _local_workers(job: Job) -> int:
    room = get_backend(job.backend, job.device)
    return 1 if job.backend == "gpu" else max(1, min(usable_cores(), int(room.free_memory() / WORKER_BYTES)))


def run_study(job: Job, template: Outputs, workers: int | None, scheduler: str | None) -> tuple[int, Iterator[Row]]:
    """Checks what all the items share. Returns their number, and their rows as they end."""
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers must be at least 1, and counts local processes: leave it out with --scheduler.")
    job.settings()
    items, summary = plan_items(job, template), template.result.with_name(SUMMARY)
    template.check(())
    written = [path for item in items for path in (*item.outputs.files, item.outputs.checkpoint)]
    refuse_overwriting([summary, *written], job.inputs)
    ended = (
        run_on_cluster(items, connect(scheduler)) if scheduler else run_locally(items, workers or _local_workers(job))
    )

    def rows() -> Iterator[Row]:
        table: dict[int, Row] = {}
        for index, row in ended:
            table[index] = row
            write_summary(summary, [table[k] for k in sorted(table)])
            yield row

    return len(items), rows()
