"""Where each scan belongs in a study: times as people write them, visits, slices, repeats and baselines."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import qpat_gpu as qpat
from qpat_gpu.batch.design import Entry, read_design
from qpat_gpu.batch.planning import Contents
from qpat_gpu.batch.schedule import schedule_of
from qpat_gpu.batch.times import TimeWindow, read_windows

ONE_FRAME = Contents([[0]], False, was_read=True)


def design(folder, titles, *lines):
    for number in range(len(lines)):
        (folder / f"{number}.npz").touch()
    table = folder / "study.csv"
    table.write_text("\n".join([f"file,group,{titles}", *(f"{k}.npz,g,{line}" for k, line in enumerate(lines))]))
    return read_design(table)


def scheduled(times_by_animal, baseline=1, **options):
    entries = [
        Entry(Path(f"{animal}{k}"), "g", animal, time=time, course=animal)
        for animal, times in times_by_animal.items()
        for k, time in enumerate(times)
    ]
    schedule = schedule_of(entries, [ONE_FRAME] * len(entries), baseline, **options)
    return schedule, {animal: [place.visit for place in own] for animal, own in schedule.by_animal().items()}


@pytest.mark.parametrize(
    ("title", "cells", "seconds"),
    [
        ("time", ["0", "5 min", "2 weeks", "day 3", "-1 h"], [0, 300, 1209600, 259200, -3600]),
        ("time (min)", ["0", "1.5", "2:30"], [0, 90, 150]),
        ("time", ["10:30", "9:45", "1:15 PM"], [2700, 0, 12600]),
        ("date", ["2026-03-01", "2026-03-08 12:00"], [0, 648000]),
        ("date", ["1.3.2026", "2.3.2026"], [0, 86400]),
        ("date", ["28 Feb 2026", '"March 1, 2026 0:10"', "2-Mar-26"], [0, 87000, 172800]),
        ("date", ["46082", "46083.5"], [0, 129600]),
        ("date", ["46082", '"46083,5"'], [0, 129600]),
        ("time (s)", ["46082", "46090"], [46082, 46090]),
        ("date", ["2/28/2026", "3/1/2026"], [0, 86400]),
    ],
)
def test_times_as_people_write_them(tmp_path, title, cells, seconds):
    found = design(tmp_path, f"animal,{title}", *(f"m,{cell}" for cell in cells))
    assert [entry.time for entry in found.entries] == seconds and not found.warnings


@pytest.mark.parametrize("cells", [["before", "after"], ["2/3/2026", "3/3/2026"], ["10:30", "5 min"]])
def test_times_that_cannot_be_read_are_warned_of_and_not_used(tmp_path, cells):
    found = design(tmp_path, "animal,time", *(f"m,{cell}" for cell in cells))
    assert [entry.time for entry in found.entries] == [None, None] and "no time is used" in found.warnings[0]


def test_each_animals_clock_starts_at_its_own_first_scan(tmp_path):
    found = design(tmp_path, "animal,time", "a,9:00", "a,9:10", "b,14:12", "b,14:02")
    assert [entry.time for entry in found.entries] == [0, 600, 600, 0]


def test_an_animal_keeps_one_clock_however_its_name_is_spelt(tmp_path):
    found = design(tmp_path, "animal,time", "Mouse,9:00", "mouse.,9:10", "mouse,9:20")
    assert [(entry.animal, entry.time) for entry in found.entries] == [("Mouse", 0), ("Mouse", 600), ("Mouse", 1200)]


def test_seconds_that_may_be_a_spreadsheets_days_are_warned_of(tmp_path):
    found = design(tmp_path, "animal,time", "m,46082.5", "m,46085")
    assert [entry.time for entry in found.entries] == [46082.5, 46085] and "'date'" in found.warnings[0]
    assert not design(tmp_path, "animal,time", "m,0", "m,46085").warnings


@pytest.mark.parametrize(("title", "cell"), [("treatment", "saline"), ("scan", 1), ("label", "left flank")])
def test_a_spare_column_is_left_alone(tmp_path, title, cell):
    found = design(tmp_path, title, cell)
    assert found.entries == [Entry(tmp_path / "0.npz", "g")] and title in found.notes[0]


@given(st.permutations([0, 600, 1200, 7200]), st.lists(st.floats(-40, 40), min_size=4, max_size=4))
def test_visits_follow_the_times_in_any_order_and_with_any_jitter(order, jitter):
    late = [time + off for time, off in zip(order, jitter)]
    visits = scheduled({"a": sorted(order), "b": late})[1]
    assert visits == {"a": [0, 1, 2, 3], "b": [sorted(order).index(time) for time in order]}


def test_a_rescan_is_a_repeat_and_a_lost_scan_shifts_nothing():
    schedule, visits = scheduled({"a": (0, 600, 1200), "b": (0, 20, 600, 1200), "c": (600, 1200), "d": (0, 600, 1200)})
    assert visits == {"a": [0, 1, 2], "b": [0, 0, 1, 2], "c": [1, 2], "d": [0, 1, 2]}
    assert [line[2:] for line in schedule.table()[2:4]] == [["3", "1", "2", "0 s", ""], ["2", "1", "1", "none", "0 s"]]


def test_the_tolerance_can_be_stated():
    times = {"a": (0, 600), "b": (0, 800)}
    assert scheduled(times)[0].times == [0, 600, 800] and scheduled(times, tolerance=300)[0].times == [0, 700]


def test_the_slices_of_one_sweep_are_one_visit():
    times = dict(enumerate([0.0, 5, 300, 305]))
    contents = Contents([[0, 2], [1, 3]], True, was_read=True, times=times)
    schedule = schedule_of([Entry(Path(name), "g") for name in "ab"], [contents] * 2, 1)
    assert schedule.times == [0, 300] and [schedule.places["b", frame].visit for frame in times] == [0, 0, 1, 1]


def test_the_baseline_is_what_comes_before_the_first_window():
    windows = read_windows(["dye=20min:1h", "gas = 10 min : 900"])
    assert windows == [TimeWindow("dye", 1200, 3600), TimeWindow("gas", 600, 900)]
    assert scheduled({"a": (0, 300, 600, 1200)}, None, windows=windows)[0].baselines == {"a": [0, 1]}


@pytest.mark.parametrize(
    ("word", "cause"),
    [("gas", "NAME=START:END"), ("peak=1:2", "taken"), ("gas=5min:10", "ends before"), ("gas=5:10", "holds no visit")],
)
def test_a_bad_window_is_refused(word, cause):
    with pytest.raises(qpat.InputError, match=cause):
        scheduled({"a": (0, 600)}, windows=read_windows([word]))
