"""Run all the items, and keep the summary and the time courses up to date as they end."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.animals import design_of, job_for
from qpat_gpu.batch.cluster import connect, run_on_cluster
from qpat_gpu.batch.courses import Rows, add_changes, baseline_warnings, group_means, grouped, place_in_courses
from qpat_gpu.batch.design import Entry
from qpat_gpu.batch.items import Outcome, Row
from qpat_gpu.batch.local import run_locally, usable_cores
from qpat_gpu.batch.planning import GROUPS, SUMMARY, TIME_COURSES, plan_items
from qpat_gpu.batch.stack import save_volumes
from qpat_gpu.errors import InputError
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.report.courses import Shown, save_time_courses
from qpat_gpu.report.figures import save_course_figures
from qpat_gpu.result.table import write_csv
from qpat_gpu.run.job import Job, Outputs
from qpat_gpu.study.quality import OK

WORKER_BYTES = 4e9
WRITING_SHARE = 0.05  # of a long study's time, at most, goes to keeping its tables up to date


class Analysis(NamedTuple):
    baseline: int | None = None
    groups: Path | None = None


def _local_workers(job: Job) -> int:
    room = get_backend(job.backend, job.device)
    return 1 if job.backend == "gpu" else max(1, min(usable_cores(), int(room.free_memory() / WORKER_BYTES)))


def _courses(outcomes: list[Outcome], entries: list[Entry], baseline: int | None) -> Rows:
    """A frame with no maps has a row for each region too, which holds only its quality."""
    rows = []
    for some in grouped([{"outcome": one} for one in outcomes], lambda entry: entry["outcome"].row.file):
        own = [entry["outcome"] for entry in some]
        usual = next((one.regions for one in own if one.regions), ())
        for one in (one for one in own if one.row.status != "failed"):
            empty = [{name: row[name] for name in ("label", "name", "wavelength")} for row in usual]
            place = {"file": one.row.file, "frame": one.row.frame or 0, "time": one.time}
            told = {"position": one.position, "quality": one.row.quality, "warnings": " ".join(one.warnings)}
            blank = dict.fromkeys(usual[0]) if usual else {}
            rows += [place | row | told for row in one.regions or [blank | row for row in empty]]
    place_in_courses(rows, entries)
    if baseline:
        add_changes(rows, baseline)
    return rows


def _write_pages(outcomes: list[Outcome], rows: Rows, folder: Path, warnings: list[str]) -> None:
    means = group_means(rows) if rows[0]["group"] else []
    if means:
        write_csv(folder / f"{GROUPS}.csv", means)
    scans: dict[str, list[Shown]] = {}
    for one in outcomes:
        result = folder / one.row.result if one.row.result else None
        messages = one.warnings or ([one.row.message] if one.row.status == "failed" else [])
        scans.setdefault(one.row.file, []).append(
            Shown(one.row.frame, one.time, one.position, one.row.quality, tuple(messages), result)
        )
    for file, frames in scans.items():
        slices = {
            f.position: f.result for f in reversed(frames) if f.position is not None and f.result and f.quality == OK
        }
        stem = next((one.result.name.rpartition("_frame")[0] for one in frames if one.result), "")
        if len(slices) > 1:
            save_volumes(slices, folder / stem)
        if stem and len(scans) > 1 and (own := [row for row in rows if row["file"] == file]):
            save_time_courses(own, [], {file: frames}, [], folder / f"{stem}_series.html")
    save_time_courses(rows, means, scans, warnings, folder / f"{TIME_COURSES}.html")
    if means or len(scans) < len(outcomes):
        save_course_figures(rows, means, folder / (GROUPS if means else TIME_COURSES))


def run_study(
    job: Job,
    template: Outputs,
    workers: int | None,
    scheduler: str | None,
    analysis: Analysis | None = None,
    say: Callable[[str], None] = print,
) -> tuple[int, Iterator[Row]]:
    """Checks what all the items share. Returns their number, and their rows as they end."""
    baseline, table = analysis or Analysis()
    if workers is not None and (workers < 1 or scheduler):
        raise InputError("--workers must be at least 1, and counts local processes: leave it out with --scheduler.")
    if baseline is not None and baseline < 1:
        raise InputError("--baseline counts frames, and must be at least 1.")
    job.settings()
    template.check(())
    design, folder = design_of(job, table), template.result.parent
    jobs = [job_for(job, entry) for entry in design.entries]
    items, inputs = plan_items(jobs, template), [path for one in (job, *jobs) for path in one.inputs]
    for note in design.notes:
        say(f"note: {note}")
    tables = [folder / f"{name}.csv" for name in (SUMMARY, TIME_COURSES, *[GROUPS] * bool(table))]
    written = [path for item in items if not item.surveyed for path in (*item.outputs.files, item.outputs.checkpoint)]
    refuse_overwriting([*tables, folder / f"{TIME_COURSES}.html", *written], [*inputs, *filter(None, [table])])
    ended = (
        run_on_cluster(items, connect(scheduler)) if scheduler else run_locally(items, workers or _local_workers(job))
    )

    def rows() -> Iterator[Row]:
        outcomes: dict[int, Outcome] = {}

        def write_tables() -> tuple[list[Outcome], Rows]:
            in_order = [outcomes[k] for k in sorted(outcomes, key=lambda k: items[k].order)]
            write_csv(tables[0], [asdict(one.row) for one in in_order])
            if courses := _courses(in_order, design.entries, baseline):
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
            warnings = baseline_warnings(courses, baseline) if baseline else []
            for warning in warnings:
                say(f"warning: {warning}")
            _write_pages(in_order, courses, folder, warnings)

    return sum(not item.surveyed for item in items), rows()
