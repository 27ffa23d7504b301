"""Whose each file is, and so which regions it takes and which course it belongs to."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from qpat_gpu.batch.design import Design, Entry, read_design
from qpat_gpu.errors import InputError
from qpat_gpu.io.file_names import by_numbers
from qpat_gpu.io.formats.regions import animals_in
from qpat_gpu.io.ordering import counting_order, doubts_of_dashes, named_times
from qpat_gpu.run.job import Job


def _told_apart(design: Design) -> Design:
    """An animal that is in several groups has a course in each, with its own baseline."""
    groups: dict[str | None, set[str | None]] = {}
    for entry in design.entries:
        groups.setdefault(entry.animal, set()).add(entry.group)
    shared = [animal for animal, own in groups.items() if animal and len(own) > 1]
    entries = [e._replace(course=f"{e.animal} ({e.group})") if e.animal in shared else e for e in design.entries]
    note = (
        f"The animal(s) {', '.join(shared)} stand in several groups, and are compared with themselves. If they are "
        "other animals in each, give them other names."
    )
    return design._replace(entries=entries, notes=design.notes + [note] * bool(shared))


def _in_named_order(design: Design, table: Path) -> Design:
    """Within each animal. A spreadsheet sorts 10 before 2, as a shell does; and stated times must run as named ones."""
    entries, warnings = list(design.entries), list(design.warnings)
    for animal in dict.fromkeys((entry.group, entry.animal) for entry in entries if entry.animal):
        places = [k for k, entry in enumerate(design.entries) if (entry.group, entry.animal) == animal]
        own = [design.entries[k] for k in places]
        if any(entry.time is None for entry in own):
            for place, k in zip(places, counting_order([str(entry.file) for entry in own])):
                entries[place] = own[k]
            warnings += doubts_of_dashes([entry.file.name for entry in own], [entries[k].file.name for k in places])
        elif (named := named_times([entry.file.name for entry in own])) is not None:
            stated = np.array([entry.time for entry in own])
            if (np.subtract.outer(named, named) * np.subtract.outer(stated, stated) < 0).any():
                warnings.append(f"{table} gives the files of {animal[1]} times in another order than their names do.")
    note = f"Each animal's files are put in the order of the numbers in their names, and not in that of {table}."
    return Design(entries, design.notes + [note] * (entries != design.entries), tuple(warnings))


def _with_own_regions(design: Design, labels: object) -> Design:
    """A study's page saves all its animals' regions in one file. Those win over the table's, as flags do."""
    drawn = animals_in(Path(labels)) if isinstance(labels, str) else []
    entries, kept = [], []
    for entry in design.entries:
        name = entry.course or str(entry.file)
        if name in drawn:
            entry = entry._replace(labels=f"{labels}:{name}")
        elif entry.labels and name in animals_in(Path(entry.labels)):
            entry = entry._replace(labels=f"{entry.labels}:{name}")
        elif drawn or (labels is not None and entry.labels):
            kept.append(name)
        entries.append(entry)
    note = f"--labels does not apply to {', '.join(dict.fromkeys(kept))}, whose own regions are kept."
    return design._replace(entries=entries, notes=design.notes + [note] * bool(kept))


def design_of(job: Job, table: Path | None) -> Design:
    if table is None and not job.files:
        raise InputError("Name the files, or give a table of them with --groups.")
    if table is None:
        files = by_numbers(list({path.resolve(): path for path in job.files}.values()))
        design = Design(list(map(Entry, files.paths)), list(files.notes), files.warnings)
    else:
        design = _told_apart(_in_named_order(read_design(table, job.files), table))
    return _with_own_regions(design, job.keys.get("labels"))


def job_for(job: Job, entry: Entry) -> Job:
    keys = dict(job.keys)
    if isinstance(keys.get("labels"), str) and animals_in(Path(keys["labels"])):
        del keys["labels"]
    keys |= {name: value for name in ("labels", "mask") if (value := getattr(entry, name))}
    return replace(job, files=(entry.file,), keys=keys)
