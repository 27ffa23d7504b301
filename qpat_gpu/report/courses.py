"""The page of a study: its answer, the curves that the reader chooses, and a viewer with a slider for each animal."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from qpat_gpu.report.findings import Findings
from qpat_gpu.report.html import items, write_page
from qpat_gpu.report.methods import methods_paragraph, study_methods, study_works, works_to_cite
from qpat_gpu.report.page import SCRIPTS, VIEWER
from qpat_gpu.report.viewer import Shown, viewer_of
from qpat_gpu.result.record import load_result
from qpat_gpu.result.table import html_table, quantities

MOST_VALUES = 16e6
CURVES = """<h2>Curves</h2><form id="choices"></form><div id="courses" class="columns"></div>
<p class="small">An animal's line is a region's median, in its 90% interval. Most of that doubt is common to all its
frames, so a change is known far better than a value: see <code>--baseline</code>. A group's interval is over its
animals. Frames that should not be used are shaded red, and left out.</p>"""


class StudyWords(NamedTuple):
    """What only a whole study's page has. The first two are HTML."""

    answer: str = ""
    change_maps: str = ""
    design: Sequence[str] = ()
    animals: Sequence[list[str]] = ()  # a table
    warnings: Sequence[str] = ()


def _warnings(scans: dict[str, list[Shown]]) -> str:
    places: dict[str, list[str]] = {}
    for file, frames in scans.items():
        for message in dict.fromkeys(message for one in frames for message in one.warnings):
            numbers = [str(one.frame) for one in frames if message in one.warnings]
            where = file if len(numbers) == len(frames) else f"{file}, frame {', '.join(numbers)}"
            places.setdefault(message, []).append(where)
    lines = [f"{'Every scan' if at == list(scans) else '; '.join(at)}: {message}" for message, at in places.items()]
    return items(lines, "warnings")


def _methods(findings: Findings, scans: dict[str, list[Shown]]) -> str:
    paths = [one.result for own in scans.values() for one in own if one.result and one.quality == "ok"]
    if not paths:
        return ""
    first, has_series = load_result(paths[0]), any(len(own) > 1 for own in scans.values())
    paragraph = f"{methods_paragraph(first, is_one_of_many=True)} {study_methods(findings, first, has_series)}"
    works = items(works_to_cite(first) + study_works(findings), "notes")
    return f"""<h2>For the paper's Methods</h2><p id="methods">{escape(paragraph)}</p><p>Please cite:</p>{works}"""


def _section(title: str, content: str) -> str:
    return content and f"<h2>{title}</h2>{content}"


def save_time_courses(findings: Findings, scans: dict[str, list[Shown]], words: StudyWords, path: Path) -> None:
    """`scans` are by file."""
    animals: dict[str, list[Shown]] = {}
    for file, frames in scans.items():
        animals.setdefault(frames[0].animal or file, []).extend(frames)
    viewers = {name: viewer_of(frames, MOST_VALUES / len(animals)) for name, frames in animals.items()}
    viewers = {name: viewer for name, viewer in viewers.items() if viewer}

    has_warnings = words.warnings or any(one.warnings for own in scans.values() for one in own)
    design = f"<p>{escape(' '.join(words.design))}</p>{html_table(list(words.animals))}" if words.animals else ""
    body = [
        '<a class="warned" href="#trust">There are warnings</a>' * bool(has_warnings),
        _section("The answer", words.answer),
        _section("Each animal's change", words.change_maps),
        CURVES,
        f'<h2 id="viewer">Maps</h2>{VIEWER}<div id="maps"></div>' * bool(viewers),
        f'<h2 id="trust">What to trust</h2>{items(words.warnings, "warnings")}',
        _warnings(scans) if has_warnings else "<p>There are no warnings.</p>",
        _section("The study, as it was understood", design),
        _methods(findings, scans),
    ]
    rows = [{name: value for name, value in row.items() if name != "warnings"} for row in findings.rows]
    data = {"viewers": list(viewers.items()), "rows": rows, "means": findings.means, "quantities": quantities(rows)}
    data |= {"windows": list(findings.windows), "time_unit": list(findings.time_unit)}
    write_page(path, "Time courses", "".join(body), data, ["courses.js", *SCRIPTS * bool(viewers)])
