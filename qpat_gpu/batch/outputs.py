"""A study's tables, figures and pages, from the outcomes of its items."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qpat_gpu.batch.change_maps import add_responding_shares, change_maps
from qpat_gpu.batch.courses import (
    Rows,
    add_changes,
    baseline_warnings,
    group_means,
    grouped,
    place_in_courses,
    pooled_rows,
)
from qpat_gpu.batch.items import Outcome
from qpat_gpu.batch.planning import CHANGES, COMPARISONS, GROUPS, RESPONSES, SUMMARY, TIME_COURSES
from qpat_gpu.batch.schedule import Schedule
from qpat_gpu.batch.stack import save_volumes
from qpat_gpu.batch.statistics import comparisons_of, responses_of
from qpat_gpu.io.stored import stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.report.answer import answer_section, as_image
from qpat_gpu.report.change_figures import ChangeMap, change_figure
from qpat_gpu.report.courses import StudyWords, save_time_courses
from qpat_gpu.report.figures import course_figures, save_figure, save_pages
from qpat_gpu.report.findings import Findings
from qpat_gpu.report.viewer import Shown
from qpat_gpu.result.table import quantities, write_csv
from qpat_gpu.study.quality import OK

OUR_HEADER = re.compile(rb"(group,(animal|frame)|label,name),[^\n]*,format_version\r?\n")
# Not every study has these tables, or the files that go with each.
ANSWERS = {GROUPS: [f"{GROUPS}.svg", f"{GROUPS}.pdf"], RESPONSES: [f"{CHANGES}.npz", f"{CHANGES}.pdf"], COMPARISONS: []}


def tables_in(folder: Path, has_groups: bool, has_baseline: bool) -> list[Path]:
    names = [SUMMARY, TIME_COURSES, *[GROUPS, COMPARISONS] * has_groups, *[RESPONSES] * (has_groups or has_baseline)]
    return [folder / f"{name}.csv" for name in names]


def course_rows(outcomes: list[Outcome], schedule: Schedule) -> Rows:
    """A frame with no maps has a row for each region too, which holds only its quality."""
    rows = []
    placed = [one for one in outcomes if (one.row.file, one.row.frame or 0) in schedule.places]
    for own in grouped(placed, lambda one: one.row.file):
        usual = next((one.regions for one in own if one.regions), ())
        for one in (one for one in own if one.row.status != "failed"):
            empty = [{name: row[name] for name in ("label", "name", "wavelength")} for row in usual]
            place = {"file": one.row.file, "frame": one.row.frame or 0, "time": one.time}
            told = {"position": one.position, "quality": one.row.quality, "warnings": " ".join(one.warnings)}
            blank = dict.fromkeys(usual[0]) if usual else {}
            rows += [place | row | told for row in one.regions or [blank | row for row in empty]]
    place_in_courses(rows, schedule)
    if schedule.baselines:
        add_changes(rows, schedule)
    return rows


def _curves(rows: Rows, pooled: Rows) -> Rows:
    """Slices of one visit are shown along their position, unless groups are compared."""
    is_stack = len({row["step"] for row in rows}) == 1 and not rows[0]["group"]
    return sorted(rows, key=lambda row: row["position"] or 0) if is_stack else pooled


def _scans(outcomes: list[Outcome], rows: Rows, folder: Path) -> dict[str, list[Shown]]:
    """By file."""
    scans, placed = dict[str, list[Shown]](), {(row["file"], row["frame"]): row for row in rows}
    for one in outcomes:
        row, result = placed.get((one.row.file, one.row.frame or 0), {}), one.row.result and folder / one.row.result
        messages = tuple(one.warnings or ([one.row.message] if one.row.status == "failed" else []))
        place = one.row.frame, row.get("time", one.time), one.position
        animal = row["animal"] if row.get("group") else ""
        title = Path(one.row.file).name if row.get("animal", one.row.file) != one.row.file else ""
        shown = Shown(*place, one.row.quality, messages, result or None, title, animal, row.get("in_baseline", False))
        scans.setdefault(one.row.file, []).append(shown)
    return scans


def _write_each_file(scans: dict[str, list[Shown]], rows: Rows, schedule: Schedule, folder: Path) -> None:
    """Its volumes, if it has slices, and the page of its series."""
    for file, frames in scans.items():
        good = [one for one in reversed(frames) if one.position is not None and one.quality == OK]
        slices = {one.position or 0.0: one.result for one in good if one.result}
        stem = next((one.result.name.rpartition("_frame")[0] for one in frames if one.result), "")
        if len(slices) > 1:
            save_volumes(slices, folder / stem)
        if stem and (own := [row | {"group": None} for row in rows if row["file"] == file]):
            findings = Findings(_curves(own, pooled_rows(own, schedule)), windows=tuple(schedule.windows))
            save_time_courses(findings, {file: frames}, StudyWords(), folder / f"{stem}_series.html")


def _write_change_maps(maps: list[ChangeMap], rows: Rows, folder: Path) -> str:
    """Returns their part of the page."""
    figures = [
        (f"{quantity['title']} in {own[0].window}", change_figure(own, quantity))
        for quantity in quantities(rows)
        if quantity["column"] != quantity["of"] and quantity["of"] != "total_haemoglobin"
        for own in grouped([one for one in maps if one.quantity == quantity["of"]], lambda one: one.window)
    ]
    if not figures:
        return ""
    arrays: dict[str, Any] = {}
    for one in maps:
        name = "/".join(filter(None, [one.animal, one.slice, one.window, one.quantity]))
        arrays |= {name: one.change, f"{name}_responds": one.responds}
    write_arrays(folder / f"{CHANGES}.npz", stamped(CHANGES, arrays), compressed=True)
    save_pages([figure for _, figure in figures], folder / f"{CHANGES}.pdf")
    return "".join(as_image(figure, title) for title, figure in figures)


def _remove_earlier_answers(folder: Path) -> None:
    """They must not pass for this run's. A table of the same name that is not ours stays."""
    for name, beside in ANSWERS.items():
        table = folder / f"{name}.csv"
        if table.is_file() and OUR_HEADER.match(table.read_bytes()):
            for path in (table, *(folder / one for one in beside)):
                path.unlink(missing_ok=True)


def write_answers(
    outcomes: list[Outcome], rows: Rows, schedule: Schedule, folder: Path, earlier_warnings: Sequence[str]
) -> tuple[Findings, list[str]]:
    """All but the summary and the time courses' table. Returns what was found, and the new warnings."""
    pooled, has_groups, scans = pooled_rows(rows, schedule), bool(rows[0]["group"]), _scans(outcomes, rows, folder)
    results = {(file, one.frame or 0): one.result for file, own in scans.items() for one in own if one.result}
    maps, warnings = change_maps(rows, schedule, results)
    warnings += baseline_warnings(rows, schedule) if schedule.baselines else []
    responses = responses_of(pooled, schedule) if schedule.baselines or (has_groups and schedule.visits == 1) else []
    add_responding_shares(responses, maps, schedule)
    means, comparisons = (group_means(pooled, schedule), comparisons_of(responses)) if has_groups else ([], [])
    findings = Findings(_curves(rows, pooled), means, responses, comparisons, tuple(schedule.windows))

    _remove_earlier_answers(folder)
    for name, table in ((GROUPS, means), (RESPONSES, responses), (COMPARISONS, comparisons)):
        if table:
            write_csv(folder / f"{name}.csv", table)
    _write_each_file(scans, rows, schedule, folder)
    figures = course_figures(findings) if means or len(scans) < len(outcomes) else []
    if figures:
        stem = GROUPS if means else TIME_COURSES
        save_figure(figures[0][1], folder / f"{stem}.svg")
        save_pages([figure for _, figure in figures], folder / f"{stem}.pdf")
    answer = answer_section(findings, figures) if means else ""
    words = StudyWords(
        answer,
        _write_change_maps(maps, rows, folder),
        schedule.sentences(),
        schedule.table(),
        [*earlier_warnings, *warnings],
    )
    save_time_courses(findings, scans, words, folder / f"{TIME_COURSES}.html")
    return findings, warnings
