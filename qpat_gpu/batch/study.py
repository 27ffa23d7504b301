"""Run all the items, and keep the summary and the time courses up to date as they end."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.cluster import connect, run_on_cluster
from qpat_gpu.batch.items import SUMMARY, TIME_COURSES, Row, plan_items
from qpat_gpu.batch.local import run_locally, usable_cores
from qpat_gpu.errors import InputError
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.job import Job, Outputs
from qpat_gpu.report.courses import save_time_courses
from qpat_gpu.result.table import write_csv

WORKER_BYTES = 4e9
REFRESH_SECONDS = 10  # of the time courses, which are long


def _local_workers(job: Job) -> int:
    room = get_backend(job.backend, job.device)
    return 1 if job.backend == "gpu" else max(1, min(usable_cores(), int(room.free_memory() / WORKER_BYTES)))


def run_study(job: Job, template: Outputs, workers: int | None, scheduler: str | None) -> tuple[int, Iterator[Row]]:
    """Checks what all the items share. Returns their number, and their rows as they end."""
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers must be at least 1, and counts local processes: leave it out with --scheduler.")
    job.settings()
    items, names = plan_items(job, template), (f"{SUMMARY}.csv", f"{TIME_COURSES}.csv", f"{TIME_COURSES}.html")
    summary, courses, page = map(template.result.with_name, names)
    template.check(())
    written = [path for item in items for path in (*item.outputs.files, item.outputs.checkpoint)]
    refuse_overwriting([summary, courses, page, *written], job.inputs)
    ended = (
        run_on_cluster(items, connect(scheduler)) if scheduler else run_locally(items, workers or _local_workers(job))
    )

    regions: dict[int, tuple[dict[str, Any], ...]] = {}

    def write_courses() -> float:
        if tidy := [values for index in sorted(regions) for values in regions[index]]:
            write_csv(courses, tidy)
            save_time_courses(tidy, page)
        return time.monotonic()

    def rows() -> Iterator[Row]:
        table, refreshed = {}, time.monotonic()
        try:
            for index, outcome in ended:
                table[index], regions[index] = asdict(outcome.row), outcome.regions
                write_csv(summary, [table[k] for k in sorted(table)])
                refreshed = write_courses() if time.monotonic() - refreshed > REFRESH_SECONDS else refreshed
                yield outcome.row
        finally:
            write_courses()

    return len(items), rows()
