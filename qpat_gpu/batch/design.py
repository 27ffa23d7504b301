"""The table that describes a study: each file's group, animal, regions, outline, time and slice."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from glob import escape
from pathlib import Path
from typing import NamedTuple

from qpat_gpu.batch.times import DATES, Time, may_count_days, read_times, seconds_in
from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.text import read_text
from qpat_gpu.io.maps import file_reference

_SPELLINGS = {
    "file": "file files filename filepath path scan",
    "group": "group groups groupname cohort treatment",
    "animal": "animal animalid animalname mouse mouseid rat subject subjectid",
    "labels": "labels label regions region roi rois",
    "mask": "mask outline",
    "time": "time timepoint date datetime",
    "slice": "slice position",
}
COLUMNS = {spelling: column for column, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_MAY_BE_WORDS = ("label", "region", "roi")  # under these titles a table may also describe, and name no file
SEPARATORS = (";", "\t", ",", "|", "  ", " ")


class Entry(NamedTuple):
    file: Path
    group: str | None = None
    animal: str | None = None
    labels: str | None = None
    mask: str | None = None
    time: float | None = None  # seconds
    slice: str | None = None
    course: str | None = None  # the animal's name, with its group if it is in several


class Design(NamedTuple):
    entries: list[Entry]
    notes: list[str]
    warnings: tuple[str, ...] = ()


def _cells(line: str, separator: str) -> list[str]:
    if separator == "  ":
        return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    line = line.strip() if separator == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _letters(title: str) -> str:
    return re.sub(r"[^a-z]", "", title.lower())


def _column_and_unit(title: str) -> tuple[str | None, str]:
    """Such as "File name" or "time (min)"."""
    letters = _letters(title)
    if letters.startswith("time") and letters not in COLUMNS:
        unit = letters.removeprefix("time").removeprefix("point")
        return ("time", unit) if seconds_in(unit) else (None, "")
    return COLUMNS.get(letters), DATES * letters.startswith("date")


def _columns(titles: list[str], path: Path) -> list[str | None]:
    """Of several titles for one column, the usual one counts, as "group" does before "treatment"."""
    columns, ranks = [_column_and_unit(title)[0] for title in titles], []
    for title, column in zip(titles, columns):
        spellings = _SPELLINGS[column].split() if column else []
        ranks.append(spellings.index(_letters(title)) if _letters(title) in spellings else 0)
    best = {column: min(r for c, r in zip(columns, ranks) if c == column) for column in columns}
    kept = [column if rank == best[column] else None for column, rank in zip(columns, ranks)]
    if "file" in kept and (twice := [name for name in kept if name and kept.count(name) > 1]):
        raise InputError(f"{path} has several columns for the {twice[0]}. Keep one, and rename the others.")
    return kept


def _names_no_file(rows: list[tuple[int, dict[str, str]]], path: Path) -> bool:
    cells = [row["labels"] for _, row in rows if "labels" in row]
    return not any(
        file_reference(cell) or list(path.parent.glob(escape(_parts(cell)[-1]) + ".*"))
        for cell in cells
        if _parts(cell)
    )


def _rows(path: Path) -> tuple[list[tuple[int, dict[str, str]]], str, list[str]]:
    """Each line's number and cells by column; the unit of time; and notes."""
    lines = [(k, line) for k, line in enumerate(read_text(path).splitlines(), 1) if line.strip()]
    lines = [(k, line) for k, line in lines if not line.lstrip().startswith("#")]
    for first, (_, line) in enumerate(lines):
        for separator in SEPARATORS:
            titles = _cells(line, separator)
            columns = _columns(titles, path)
            if "file" not in columns or len(set(columns) - {None}) < 2:
                continue
            rows = []
            for number, text in lines[first + 1 :]:
                cells = _cells(text, separator)
                if any(cells[len(titles) :]) or (
                    separator.isspace() and separator != "\t" and len(cells) < len(titles)
                ):
                    raise InputError(
                        f"{path}, line {number}, has {len(cells)} cells for {len(titles)} columns. Separate the "
                        "cells by commas, and put a name that holds one in quotes."
                    )
                rows.append((number, {name: cell for name, cell in zip(columns, cells) if name and cell}))
            title_of = dict(zip(columns, titles))
            if _letters(title_of.get("labels", "")) in _MAY_BE_WORDS and _names_no_file(rows, path):
                columns[columns.index("labels")] = None
                rows = [(number, {k: cell for k, cell in row.items() if k != "labels"}) for number, row in rows]
            unused = [title for title, name in zip(titles, columns) if title and not name and title != "format_version"]
            notes = [f"These columns of {path} are not used: {', '.join(unused)}."] if unused else []
            return (
                [(number, row) for number, row in rows if "file" in row],
                _column_and_unit(title_of.get("time", ""))[1],
                notes,
            )
    raise InputError(
        f"{path} must be a table with the columns file and group; it may add animal, labels, mask, time and slice."
    )


def _parts(name: str) -> tuple[str, ...]:
    return tuple(part for part in re.split(r"[\\/]", name) if part not in ("", ".", ".."))


def _likeness(name: str, file: Path) -> int:
    """How many parts of its path, from the end, a table's `name` shares with the `file`. The extension may be left
    out."""
    wanted, most = _parts(name), 0
    for own in (file.resolve().parts, file.resolve().with_suffix("").parts):
        shared = next((k for k, pair in enumerate(zip(wanted[::-1], own[::-1])) if pair[0] != pair[1]), len(wanted))
        # A path from another computer may differ before the file's name. A relative one may not.
        is_foreign = bool(re.match(r"[A-Za-z]:|[\\/]", name))
        most = max(most, shared * (shared == len(wanted) or is_foreign))
    return most


def _beside(table: Path, name: str, where: str) -> Path:
    """The file that the table names, relative to itself."""
    parts = _parts(name)
    places = [table.parent / name.replace("\\", "/")]
    if re.match(r"[A-Za-z]:|[\\/]", name):
        places += [table.parent.joinpath(*parts[start:]) for start in range(1, len(parts))]
    for place in places:
        reference = file_reference(str(place))
        if place.exists() or (reference and reference[0].exists()):
            return place
        if len(endings := list(place.parent.glob(escape(place.name) + ".*"))) == 1:
            return endings[0]
    raise InputError(f"{where}: there is no file {name}. Paths are relative to the table.")


def _line_of_each(files: Sequence[Path], rows: list[tuple[int, dict[str, str]]], path: Path) -> dict[int, Path]:
    chosen: dict[int, Path] = {}
    for file in {file.resolve(): file for file in files}.values():
        exact = [k for k, (_, row) in enumerate(rows) if (path.parent / row["file"]).resolve() == file.resolve()]
        likeness = [_likeness(row["file"], file) for _, row in rows]
        best = exact or [k for k, shared in enumerate(likeness) if shared and shared == max(likeness)]
        if not best or any(rows[k][1] | {"file": ""} != rows[best[0]][1] | {"file": ""} for k in best):
            raise InputError(
                f"{path} gives {'several groups' if best else 'no group'} for {file}. Give each file one line."
            )
        if best[0] in chosen:
            raise InputError(
                f"{path}, line {rows[best[0]][0]}, fits both {chosen[best[0]]} and {file}. Name their folders."
            )
        chosen[best[0]] = file
    return chosen


def _however_spelt(name: str) -> str:
    """So that "Control", "control" and "control." are one group."""
    return name.casefold().rstrip(".")


def _times(rows: list[tuple[int, dict[str, str]]], unit: str, path: Path) -> tuple[dict[int, float], tuple[str, ...]]:
    """By line, in seconds; and a warning if they are in doubt. Clock times count from each animal's first."""
    timed = {f"{path}, line {number}": (number, row) for number, row in rows if "time" in row}
    times = read_times({where: row["time"] for where, (_, row) in timed.items()}, unit)
    known = {where: time for where, time in times.items() if time is not None}
    remedy = "So no time is used, and the table's order is that of the visits. Write times such as 5 min or 2026-03-01."
    if unread := [where for where in times if where not in known]:
        return {}, (f"{unread[0]}: cannot read the time {timed[unread[0]][1]['time']!r}. {remedy}",)
    if len({time.is_on_clock for time in known.values()}) > 1:
        return {}, (f"{path} mixes clock times or dates with lengths of time. {remedy}",)

    courses: dict[tuple[str, str], dict[int, Time]] = {}
    for where, (number, row) in timed.items():
        course = _however_spelt(row.get("group", "")), _however_spelt(row.get("animal", str(number)))
        courses.setdefault(course, {})[number] = known[where]
    seconds = {
        number: time.seconds - time.is_on_clock * min(own.values()).seconds
        for own in courses.values()
        for number, time in own.items()
    }
    if unit or not timed or not all(may_count_days(row["time"]) for _, row in timed.values()):
        return seconds, ()
    return seconds, (
        f"{path}: the times look like a spreadsheet's dates, but are read as seconds. Title the column 'date' if they "
        "are dates, and else 'time (s)'.",
    )


def read_design(path: Path, files: Sequence[Path] = ()) -> Design:
    """The entries of these `files`, or else of all that the table names, in the table's order."""
    rows, time_unit, notes = _rows(path)
    chosen, (times, warnings) = _line_of_each(files, rows, path), _times(rows, time_unit, path)
    spellings: dict[tuple[str, str], str] = {}
    entries: dict[Path, Entry] = {}
    for index, (number, row) in enumerate(rows):
        where = f"{path}, line {number}"
        if files and index not in chosen:
            continue
        for column in ("group", "animal"):
            if column in row:
                row[column] = spellings.setdefault((column, _however_spelt(row[column])), row[column])
            elif any(column in other for _, other in rows):
                raise InputError(f"{where}, gives no {column} for {row['file']}. Fill in every line.")
        for column in row.keys() & {"labels", "mask"}:
            row[column] = "auto" if row[column].lower() == "auto" else str(_beside(path, row[column], where))
        file = chosen[index] if files else _beside(path, row["file"], where)
        animal, labels, mask, slice_name = map(row.get, ("animal", "labels", "mask", "slice"))
        entry = Entry(file, row.get("group", "all"), animal, labels, mask, times.get(number), slice_name, animal)
        if entries.setdefault(file.resolve(), entry)[1:] != entry[1:]:
            raise InputError(f"{where}, names {row['file']} a second time. Give each file one line.")
    if not entries:
        raise InputError(f"{path} names no file.")
    return Design(list(entries.values()), notes, warnings)
