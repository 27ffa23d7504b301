"""Which items a study has, what each waits for, and where its results go."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from glob import escape
from itertools import islice, repeat, takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from qpat_gpu.batch.identity import inputs_digest
from qpat_gpu.batch.items import Item
from qpat_gpu.errors import QpatError, TooLargeError
from qpat_gpu.io.writing import ending_of
from qpat_gpu.result.record import load_result
from qpat_gpu.run.job import Job, Outputs

# After this many frames the chain starts from the survey again, so that several workers can share a long scan.
CHAIN = 25
SUMMARY, TIME_COURSES, GROUPS = "summary", "time_courses", "groups"
RESPONSES, COMPARISONS, CHANGES = "responses", "comparisons", "changes"


def item_names(files: Sequence[PurePath]) -> list[str]:
    """Each absolute path's stem, with as much of the path as tells it from the others. They may lie on any drives."""
    stems = [PurePath(path.name.removesuffix(".gz")).stem for path in files]
    counts = Counter(stem.lower() for stem in stems)
    shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*(path.parent.parts for path in files)))))
    long = ["_".join(part.strip(":\\/") for part in path.parts[shared:]) for path in files]
    return [stem if counts[stem.lower()] == 1 else re.sub(r"[.\\]", "_", name) for stem, name in zip(stems, long)]


def _unclaimed(name: str, file: Path, template: Path) -> str:
    """A name whose results came from another file, which still exists, is lengthened by this file's folders."""
    own, ending = file.resolve(), ending_of(template)
    folders = [re.sub(r"\W", "", part) for part in own.parent.parts]
    while True:
        pattern, source = escape(name), own
        for earlier in [
            *template.parent.glob(pattern + ending),
            *islice(template.parent.glob(f"{pattern}_frame*{ending}"), 1),
        ][:1]:
            with suppress(QpatError):
                source = Path(load_result(earlier).choices.get("source", own))
        if source == own or not source.exists():
            return name
        name = f"{folders.pop() if folders else ''}_{name}"


class Contents(NamedTuple):
    """What a file holds, as far as the plan needs it."""

    slices: list[list[int]]  # the frames to run, by position
    is_numbered: bool  # its results' names have the frame
    was_read: bool = False
    labelled: bool = False
    times: dict[int, float] | None = None  # by frame
    times_are_stated: bool = False  # by the key `time`. A format's own clock starts at its first frame
    position: float | None = None  # of the first frame

    @property
    def frames(self) -> list[int]:
        return [frame for frames in self.slices for frame in frames]


def contents_of(job: Job) -> Contents:
    """A file that cannot be read fails later, as an item."""
    chosen = job.selection.frame
    try:
        reading = job.gathered()
    except TooLargeError:
        raise
    except QpatError:
        return Contents([[chosen or 0]], chosen is not None)
    frames, slices = range(reading.frames) if chosen is None else [chosen], dict[float, list[int]]()
    for frame in frames:
        slices.setdefault(0.0 if reading.positions is None else float(reading.positions[frame]), []).append(frame)
    times = None if reading.times is None else {frame: float(reading.times[frame]) for frame in frames}
    return Contents(
        slices=[
            sorted(slices[position], key=(times or dict.fromkeys(frames, 0.0)).__getitem__)
            for position in sorted(slices)
        ],
        is_numbered=chosen is not None or reading.frames > 1,
        was_read=True,
        labelled=reading.values.get("labels") is not None,
        times=times,
        times_are_stated=reading.values.get("time") is not None,
        position=reading.position,
    )


def plan_items(jobs: list[Job], contents: list[Contents], template: Outputs) -> list[Item]:
    """One item per file and frame, with results beside `template` and in its format. Frames at one position wait for
    their survey."""
    files, taken, items = (
        [job.files[0] for job in jobs],
        {TIME_COURSES, GROUPS, RESPONSES, COMPARISONS, CHANGES},
        list[Item](),
    )
    names = map(_unclaimed, item_names([path.absolute() for path in files]), files, repeat(template.result))
    for order, (own, name, held) in enumerate(zip(jobs, names, contents)):
        labelled, digest = held.labelled, inputs_digest(own)
        for frames in held.slices:
            survey = len(items) if len(frames) > 1 else None
            if survey is not None:
                items.append(Item(own, template, Path.cwd(), digest, surveyed=tuple(frames)))
            for number, frame in enumerate(frames):
                stem = f"{name}_frame{frame:04d}" if held.is_numbered else name
                while stem.lower() in taken or (labelled and stem.lower() == SUMMARY):
                    stem += "_"
                taken.add(stem.lower())
                result = template.result.with_name(stem + ending_of(template.result))
                outputs = replace(template, result=result, with_table=labelled and not template.compact)
                of_frame = own.of_frame(frame) if held.is_numbered else own
                after = len(items) - 1 if number % CHAIN else survey
                following = tuple(frames[number + 1 : number + CHAIN - number % CHAIN])
                items.append(
                    Item(of_frame, outputs, Path.cwd(), digest, after, following=following, order=(order, frame))
                )
            if survey is not None:
                items[survey] = replace(
                    items[survey], stored=tuple(item.outputs.result for item in items[survey + 1 :])
                )
    return items
