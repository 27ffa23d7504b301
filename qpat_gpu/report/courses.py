"""The page that plots each region's values through the frames of a study."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qpat_gpu.report.html import write_page

BODY = """<p>Each line is a region's median, in its 90% interval. Most of that doubt is common to all the frames, so a
change is known better than a level. The values are in the CSV file of the same name.</p><div id="courses"></div>"""


def save_time_courses(rows: list[dict[str, Any]], path: Path) -> None:
    write_page(path, "Time courses", BODY, {"rows": rows}, ["courses.js"])
