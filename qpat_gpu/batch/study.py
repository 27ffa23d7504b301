"""Run all the items, and keep the summary and the time courses up to date as they end."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.animals import design_of, job_for
from qpat_gpu.batch.cluster import connect, run_on_cluster
from qpat_gpu.batch.courses import Rows
from qpat_gpu.batch.items import Outcome, Row
from qpat_gpu.batch.local import run_locally, usable_cores
from qpat_gpu.batch.outputs import course_rows, tables_in, write_answers
from qpat_gpu.batch.planning import CHANGES, TIME_COURSES, contents_of, plan_items
from qpat_gpu.batch.references import with_baselines_colour
from qpat_gpu.batch.schedule import Schedule, schedule_of
from qpat_gpu.batch.times import read_span, read_windows
from qpat_gpu.errors import InputError
from qpat_gpu.inputs.calibration_text import checked_calibration
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.report.answer import answer_lines
from qpat_gpu.result.table import aligned, write_csv
from qpat_gpu.run.job import Job, Outputs

WORKER_BYTES = 4e9
WRITING_SHARE = 0.05  # of a long study's time, at most, goes to keeping its tables up to date


class Analysis(NamedTuple):
    baseline: int | None = None
    groups: Path | None = None
    windows: Sequence[str] = ()
    visit_tolerance: str | None = None


def _local_workers(job: Job) -> int:
    room = get_backend(job.backend, job.device)
    return 1 if job.backend == "gpu" else max(1, min(usable_cores(), int(room.free_memory() / WORKER_BYTES)))


def _in_words(schedule: Schedule) -> str:
    return "\n".join(["The study, as it was understood:", *schedule.sentences(), "", aligned(schedule.table()), ""])


def run_study(
    job: Job,
    template: Outputs,
    workers: int | None,
    scheduler: str | None,
    analysis: Analysis | None = None,
    say: Callable[[str], None] = print,
) -> tuple[int, Iterator[Row]]:
    """Checks what all the items share. Returns their number, and their rows as they end."""
    baseline, table, window_words, tolerance_words = analysis or Analysis()
    windows = read_windows(window_words)
    tolerance = None if tolerance_words is None else abs(read_span(tolerance_words, "--visit-tolerance"))
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers must be at least 1, and counts local processes: leave it out with --scheduler.")
    if baseline is not None and baseline < 1:
        raise InputError("--baseline counts frames, and must be at least 1.")
    job.settings()
    checked_calibration(job.keys.get("calibration"))
    template.check(())
    design, folder = design_of(job, table), template.result.parent
    jobs = [job_for(job, entry) for entry in design.entries]
    contents = list(map(contents_of, jobs))
    for message in [*(f"note: {note}" for note in design.notes), *(f"warning: {one}" for one in design.warnings)]:
        say(message)
    schedule = schedule_of(design.entries, contents, baseline, windows, tolerance)
    inputs = [path for one in (job, *jobs) for path in one.inputs]
    items = plan_items(with_baselines_colour(jobs, schedule, say), contents, template)
    tables = tables_in(folder, bool(table), bool(schedule.baselines))
    written = [path for item in items if not item.surveyed for path in (*item.outputs.files, item.outputs.checkpoint)]
    written += [folder / f"{TIME_COURSES}.html", *[folder / f"{CHANGES}.npz"] * bool(windows)]
    refuse_overwriting([*tables, *written], [*inputs, *filter(None, [table])])
    if table or schedule.baselines:
        say(_in_words(schedule))
    ended = (
        run_on_cluster(items, connect(scheduler)) if scheduler else run_locally(items, workers or _local_workers(job))
    )

    def rows() -> Iterator[Row]:
        outcomes: dict[int, Outcome] = {}

        def write_tables() -> tuple[list[Outcome], Rows]:
            in_order = [outcomes[k] for k in sorted(outcomes, key=lambda k: items[k].order)]
            write_csv(tables[0], [asdict(one.row) for one in in_order])
            if courses := course_rows(in_order, schedule):
                write_csv(tables[1], courses)
            return in_order, courses

        due = 0.0
        try:
            for index, outcome in ((index, outcome) for index, outcome in ended if not items[index].surveyed):
                outcomes[index], now = outcome._replace(series=None), time.monotonic()
                if now >= due:
                    write_tables()
                    due = now + (time.monotonic() - now) / WRITING_SHARE
                yield outcome.row
        finally:
            in_order, courses = write_tables() if outcomes else ([], [])
        if courses:
            findings, warnings = write_answers(in_order, courses, schedule, folder, design.warnings)
            for message in [*(f"warning: {warning}" for warning in warnings), *answer_lines(findings)]:
                say(message)

    return sum(not item.surveyed for item in items), rows()
