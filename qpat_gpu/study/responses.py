"""What one curve of change comes to: its peak, its area and its half-life."""

from __future__ import annotations

import numpy as np

HALF_LIVES_TRIED = 4000
LEAST_FALL = 0.2  # of the peak, within the study, for a half-life to be given


def half_life(times: np.ndarray, changes: np.ndarray) -> float | None:
    """T in the least-squares fit of A × 2^(−t / T), from the peak on. None unless two later values show a fall."""
    peak = int(abs(changes).argmax())
    since, shape = times[peak:] - times[peak], changes[peak:] / (changes[peak] or 1)
    if len(since) < 3 or since[1] <= 0:
        return None
    longest = since[-1] / -np.log2(1 - LEAST_FALL)
    tried = np.geomspace(since[1] / 8, longest, HALF_LIVES_TRIED)
    decays = 0.5 ** (since / tried[:, None])
    best = int(((decays @ shape) / np.linalg.norm(decays, axis=1)).argmax())
    return None if best == len(tried) - 1 else float(tried[best])


def curve_measures(times: np.ndarray | None, changes: np.ndarray, doubts: np.ndarray) -> dict[str, float | None]:
    """The curve begins with the baseline's last visit. `doubts` are the changes' half-widths: a peak that is no larger
    than its own is noise, and has no half-life."""
    peak = 1 + int(abs(changes[1:]).argmax())
    if times is None:
        return {"peak": float(changes[peak])}
    return {
        "peak": float(changes[peak]),
        "time_to_peak": float(times[peak]),
        "area": float(np.diff(times) @ (changes[1:] + changes[:-1]) / 2),
        "half_life": half_life(times[1:], changes[1:]) if abs(changes[peak]) > doubts[peak] else None,
    }
