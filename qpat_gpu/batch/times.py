"""Times as people write them: "90", "5 min", "2 weeks", "day 3", "10:30" or "2026-03-01 10:30"; and windows of them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple

from qpat_gpu.errors import InputError

MINUTE, HOUR, DAY, WEEK = 60, 3600, 86400, 604800
SECONDS = {"": 1, "s": 1, "sec": 1, "min": MINUTE, "h": HOUR, "hr": HOUR, "hour": HOUR, "d": DAY, "day": DAY}
SECONDS |= {"w": WEEK, "wk": WEEK, "week": WEEK}
_NUMBER = r"[-+]?\d*[.,]?\d+(?:e[-+]?\d+)?"
_CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*([ap]m)?")
_DATE = re.compile(r"(\d{1,4})([-./])(\d{1,2})\2(\d{1,4})(?:[t ,]+(.+))?")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_NAMED_DATE = re.compile(r"(?:(\d{1,2})[-. ]+([a-z]{3})[a-z]*|([a-z]{3})[a-z]*\.? (\d{1,2}))[-., ]+(\d{4}|\d\d\b)")
DATES = "date"  # as a column's unit
MEASURES = ("baseline", "peak", "time_to_peak", "area", "half_life")
_TAKEN_NAMES = (*MEASURES, "group", "animal", "label", "name", "quantity", "format_version")


class Time(NamedTuple):
    seconds: float
    is_on_clock: bool = False  # it says when, and not how long since the study began


class TimeWindow(NamedTuple):
    name: str
    start: float  # seconds
    end: float

    def holds(self, time: float | None) -> bool:
        return time is not None and self.start <= time <= self.end


def seconds_in(unit: str) -> int | None:
    return SECONDS.get(unit) or SECONDS.get(re.sub(r"(ond|ute)?s?$", "", unit) or "?")


def _span(text: str, unit: str, where: str) -> float | None:
    after, before = re.fullmatch(rf"({_NUMBER})\s*([a-z]*)", text), re.fullmatch(rf"([a-z]+)\s*({_NUMBER})", text)
    number, word = after.groups() if after else before.groups()[::-1] if before else ("", "?")
    if not (seconds := seconds_in(word or unit)):
        return None
    if re.fullmatch(r"[1-9]\d{0,2}(,\d{3}|\.\d\d0)", number):
        raise InputError(
            f"{where}: the mark in {text!r} could be decimal or could group thousands. Leave out zeros or it."
        )
    return float(number.replace(",", ".")) * seconds


def _clock(text: str, unit: str) -> float | None:
    """Hours and minutes; but under a title that says minutes, minutes and seconds."""
    if not (found := _CLOCK.fullmatch(text)):
        return None
    first, second, third, half_of_day = found.groups()
    if seconds_in(unit) == MINUTE and not (third or half_of_day):
        return MINUTE * int(first) + int(second)
    hours = int(first) % 12 + 12 * (half_of_day == "pm") if half_of_day else int(first)
    return HOUR * hours + MINUTE * int(second) + float(third or 0)


def _date(text: str, day_first: bool | None) -> float | None:
    if not (found := _DATE.fullmatch(text)):
        return None
    first, mark, second, last, clock = found.groups()
    if len(first) == 4:
        year, month, day = first, second, last
    elif mark == "." or day_first:
        year, month, day = last, second, first
    elif day_first is None:
        return None
    else:
        year, month, day = last, first, second
    try:
        midnight = datetime(int(year) + 2000 * (len(year) <= 2), int(month), int(day), tzinfo=UTC).timestamp()
    except ValueError:
        return None
    time_of_day = _clock(clock, "") if clock else 0.0
    return None if time_of_day is None else midnight + time_of_day


def _with_numbered_month(text: str) -> str:
    """Such as "1 mar 2026" or "march 1, 2026", as 1.3.2026."""
    if not (found := _NAMED_DATE.match(text)) or (month := found[2] or found[3]) not in _MONTHS:
        return text
    return f"{found[1] or found[4]}.{1 + _MONTHS.index(month)}.{found[5]}{text[found.end() :]}"


def _comes_day_first(cells: Sequence[str]) -> bool | None:
    """In dates such as 3/1/2026, only a number above 12 tells."""
    dates = [found for found in map(_DATE.fullmatch, cells) if found and len(found[1]) < 4 and found[2] != "."]
    first, second = (any(int(date[part]) > 12 for date in dates) for part in (1, 3))
    return None if first == second else first


def may_count_days(text: str) -> bool:
    """A spreadsheet may save a date as the days since 1900. These are the years from 2009 to 2064."""
    return bool(re.fullmatch(r"[45]\d{4}([.,]\d+)?", text))


def read_times(cells: dict[str, str], unit: str) -> dict[str, Time | None]:
    """One column's `cells`, by where each stands. None for a cell that is no time."""
    texts = {where: _with_numbered_month(cell.lower().replace("−", "-")) for where, cell in cells.items()}
    day_first = _comes_day_first(list(texts.values()))

    def read(text: str, where: str) -> Time | None:
        if (on_clock := _clock(text, unit)) is not None:
            return Time(on_clock, is_on_clock=unit in ("", DATES))
        if (on_clock := _date(text, day_first)) is not None:
            return Time(on_clock, is_on_clock=True)
        if unit == DATES and re.fullmatch(r"\d{5}([.,]\d+)?", text):  # a spreadsheet's count of days
            return Time(DAY * float(text.replace(",", ".")), is_on_clock=True)
        span = _span(text, unit, where)
        return None if span is None else Time(span)

    return {where: read(text, where) for where, text in texts.items()}


def read_span(text: str, flag: str) -> float:
    span = _span(text.strip().lower().replace("−", "-"), "", flag)
    if span is None:
        raise InputError(f"{flag}: cannot read the time {text!r}. Write a number of seconds, or one such as 5min.")
    return span


def read_windows(words: Sequence[str]) -> list[TimeWindow]:
    """Each is NAME=START:END."""
    windows: dict[str, TimeWindow] = {}
    for word in words:
        if not (found := re.fullmatch(r"\s*([^=]*[^=\s])\s*=([^:]+):([^:]+)", word)):
            raise InputError(f"Cannot read --window {word}. Write NAME=START:END, as in oxygen=5min:10min.")
        window = TimeWindow(found[1], *(read_span(end, f"--window {found[1]}") for end in found.groups()[1:]))
        if window.name in (*windows, *_TAKEN_NAMES):
            raise InputError(f"The name {window.name!r} is taken by another column. Give the window another.")
        if window.start > window.end:
            raise InputError(f"The window {window.name!r} ends before it starts. Give each end its unit.")
        windows[window.name] = window
    return list(windows.values())
