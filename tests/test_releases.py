"""What each release's README and tutorial told users to run still runs, and still writes the files that it wrote."""

import json
import re
from pathlib import Path

import pytest

from tests.manuals import PAGES, run_step

RECORDS = sorted(Path(__file__).with_name("released").glob("manual_*.json"))


def distinct_pages():
    pages = {}
    for record in RECORDS:
        for page, steps in json.loads(record.read_text(encoding="utf-8")).items():
            pages.setdefault(json.dumps(steps), pytest.param(steps, id=f"{record.stem}-{Path(page).stem}"))
    return list(pages.values())


def test_every_stored_format_has_its_manual():
    formats = {re.search(r"_(\d+)", path.name)[1] for path in RECORDS[0].parent.glob("result_*")}
    assert formats <= {record.stem.removeprefix("manual_") for record in RECORDS}
    assert all(tuple(json.loads(record.read_text(encoding="utf-8"))) == PAGES for record in RECORDS)


@pytest.mark.parametrize("steps", distinct_pages())
def test_a_releases_commands_write_what_they_wrote(request, tmp_path, monkeypatch, steps):
    if not request.config.getoption("--releases"):
        pytest.skip("needs --releases, and two more minutes")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for step in steps:
        assert set(step["wrote"]) - set(run_step(step, namespace)) == set(), step.get("qpat")
