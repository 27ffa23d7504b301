"""What the names of files and pages say of their order: numbers, wavelengths and times."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError

USUAL = range(500, 1301)  # nm
LEAST_STEP = 5  # nm. Numbers that lie closer only count the files; and a laser may be this far from its name
SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "d": 86400, "day": 86400, "days": 86400}
_TIME = re.compile(rf"(?<![\d.])(\d+(?:\.\d+)?)[ _]?({'|'.join(SECONDS)})(?![a-z])", re.IGNORECASE)
_OTHER_THAN_NM = re.compile(rf"(?<![a-z])(t|time|frame|z)[ _=]?\d+|\d+ ?({'|'.join(SECONDS)}|[muµ]m|hz)(?![a-z])", re.I)


def natural_key(name: str) -> list[Any]:
    """By this, 2 comes before 10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", name))]


def named_wavelengths(names: Sequence[str]) -> list[int] | None:
    """The one number that differs between the names, and could be nm in each."""
    with_unit = [re.findall(r"(?<![\d.])(\d{3,4})(?:\.\d+)?[ _-]?nm", name, re.IGNORECASE) for name in names]
    bare = [re.findall(r"\d+", _OTHER_THAN_NM.sub(" ", name)) for name in names]
    for numbers in (with_unit, bare):
        columns = [list(map(int, column)) for column in zip(*numbers)] if len(set(map(len, numbers))) == 1 else []
        varying = [own for own in columns if len(set(own)) > 1 and np.diff(np.unique(own)).min() >= LEAST_STEP]
        fitting = [own for own in varying if numbers is with_unit or all(one in USUAL for one in own)]
        if len(fitting) == 1:
            return fitting[0]
    return None


def paired_wavelengths(named: list[int], listed: Any, names: Sequence[str], whose: str) -> list[float] | None:
    """For each name, the `listed` wavelength that it stands for. None if its number seems to be no wavelength."""
    listed = np.ravel(listed).astype(float)
    nearest = listed[abs(listed - np.c_[named]).argmin(axis=1)]
    agrees = abs(nearest - named) < LEAST_STEP
    if agrees.all() and len(set(nearest.tolist())) == len(set(named)) == len(set(listed.tolist())):
        return nearest.tolist()
    if agrees.any() or all(re.search(r"\d[ _-]?nm", name, re.IGNORECASE) for name in names):
        raise InputError(
            f"The {whose} names say {', '.join(map(str, dict.fromkeys(named)))} nm, but --wavelengths says "
            f"{', '.join(f'{nm:g}' for nm in listed)}. Leave it out, or correct the names."
        )
    return None


def named_times(names: Sequence[str]) -> np.ndarray | None:
    """In seconds, if each name has one time with its unit, and they differ."""
    found = [list(_TIME.finditer(name)) for name in names]
    if any(len(own) != 1 for own in found):
        return None
    seconds = np.array([float(time[1]) * SECONDS[time[2].lower()] for (time,) in found])
    # A dash is a minus, unless it joins the time to a word in every name.
    before = [name[: time.start()] for name, (time,) in zip(names, found)]
    if not all(re.search(r"[^\W_]-$", text) for text in before):
        seconds *= [-1 if text.endswith(("-", "−")) else 1 for text in before]
    return seconds if np.ptp(seconds) else None


def doubts_of_dashes(names: Sequence[str], ordered: Sequence[str]) -> tuple[str, ...]:
    """A warning if `names` were put in reverse order, and with each dash as a minus they would have been in order."""
    times = named_times(names)
    all_have_dashes = all(re.search(rf"-{_TIME.pattern}", name, re.IGNORECASE) for name in names)
    if times is None or not all_have_dashes or (np.diff(times) >= 0).any() or list(ordered) != list(names[::-1]):
        return ()
    return (
        f"The dash in {names[0]} is not taken as a minus, so that comes last. If it is one, put an "
        "underscore before it in each name.",
    )


def _is_sorted_as_text(names: Sequence[str]) -> bool:
    """A shell may count the punctuation or not."""
    plain = [re.sub(r"[\W_]", "", name).lower() for name in names]
    return any(all(one <= other for one, other in pairwise(texts)) for texts in (names, plain))


def _time_or_number_key(name: str) -> tuple[str, list[Any]]:
    """What the name has besides its numbers, and those."""
    in_seconds = _TIME.sub(lambda time: f"{round(1e3 * float(time[1]) * SECONDS[time[2].lower()])}", name)
    return re.sub(r"\d+", "#", in_seconds), natural_key(in_seconds)


def counting_order(names: Sequence[str]) -> list[int]:
    """The places of the `names`, with numbers sorted as numbers among names that are otherwise alike.

    That undoes only a sorting as text, as in 1, 10, 11, 2. Any other order was meant.
    """
    keys, order = list(map(_time_or_number_key, names)), list(range(len(names)))
    if len(names) > 1 and (times := named_times(names)) is not None and times.min() < 0:
        return order  # -10 rightly comes before -5
    for pattern in {pattern for pattern, _ in keys}:
        places = [k for k, key in enumerate(keys) if key[0] == pattern]
        if _is_sorted_as_text([names[k] for k in places]):
            for place, own in zip(places, sorted(places, key=keys.__getitem__)):
                order[place] = own
    return order
