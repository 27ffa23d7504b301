"""Times in the unit that people would use."""

from __future__ import annotations

# Each unit's seconds, and how many of it a time must reach.
UNITS = {"d": (86400, 3), "h": (3600, 3), "min": (60, 15)}


def unit_for(longest: float) -> tuple[str, float]:
    """Its name and its seconds."""
    return next(((name, size) for name, (size, least) in UNITS.items() if abs(longest) >= least * size), ("s", 1))


def in_words(seconds: float) -> str:
    whole = [(name, size) for name, (size, _) in UNITS.items() if seconds and seconds % size == 0]
    name, size = whole[0] if whole else unit_for(seconds)
    return f"{seconds / size:.4g} {name}"
