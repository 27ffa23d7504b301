"""A recording's time axis, from a vector beside the signals or from their own first column."""

from __future__ import annotations

import re

import numpy as np

from qpat_gpu.inputs.signals import FEWEST_SAMPLES, SAMPLING_RATES
from qpat_gpu.io import keys
from qpat_gpu.io.selection import Reading
from qpat_gpu.io.source import Source, Variable

SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "µs": 1e-6, "ns": 1e-9}
_TIME = re.compile(rf"(?:t|times?)(?:array|axis|vec|vector|base|s)??({'|'.join(SECONDS)})?")
LIKELY_RATES = (4e6, 4e9)  # a thousandfold, so that only one unit fits


def _is_even(values: np.ndarray) -> bool:
    """It rises steadily, but for the rounding of a scope's few digits."""
    line = np.linspace(values[0], values[-1], len(values))
    return bool(len(values) >= FEWEST_SAMPLES and abs(values - line).max() < (values[-1] - values[0]) / len(values))


def without_time_column(signals: Variable) -> tuple[Variable, Variable | None]:
    """A bare table whose first column or row is its time, apart."""
    if len(signals.shape) != 2 or signals.axes or signals.dtype.kind != "f":
        return signals, None
    values = signals.read()
    for table, back in ((values, np.asarray), (values.T, np.transpose)):
        if len(table) > table.shape[1] / 4 and _is_even(table[:, 0]):
            unit = re.search(rf"(?<![a-z])({'|'.join(SECONDS)})(?![a-z])", "".join(signals.titles[:1]))
            axes = "td" if back is np.asarray else "dt"
            rest = Variable.holding(signals.name, back(table[:, 1:]), axes=axes, notes=signals.notes)
            return rest, Variable.holding(f"time {unit[1] if unit else ''}", table[:, 0])
    return signals, None


def time_vector(source: Source, samples: tuple[int, ...]) -> Variable | None:
    """The one that is as long as an axis of the signals."""
    for one in source.variables.values():
        is_vector = one.dtype.kind == "f" and max(one.shape, default=0) == np.prod(one.shape) in samples
        if is_vector and _TIME.fullmatch(keys.plain(one.name)) and _is_even(one.read().reshape(-1)):
            return one
    return None


def apply_times(times: Variable, reading: Reading, given: dict[str, object]) -> None:
    """Sets the sampling rate and the delay, unless they are stated. A stated rate that differs is warned of."""
    values, stated = times.read().reshape(-1).astype(float), reading.values.get("sampling_rate")
    step, named = np.ptp(values) / (len(values) - 1), _TIME.fullmatch(keys.plain(times.name))
    if named and named[1] and keys.plain(times.name) not in ("times", "ts"):
        unit = SECONDS[named[1]]
    elif step == 1:
        return
    else:
        wanted = np.sqrt(np.prod(LIKELY_RATES)) if stated is None else float(np.ravel(stated)[0])
        unit = (
            1.0 if SAMPLING_RATES[0] < 1 / step else min(SECONDS.values(), key=lambda u: abs(np.log(u * step * wanted)))
        )
    rate, start = 1 / (unit * step), unit * values[0]
    if stated is None:
        reading.values["sampling_rate"] = rate
    elif abs(float(np.ravel(stated)[0]) / rate - 1) > 0.005 and "sampling_rate" not in given:
        reading.warnings.append(
            f"{times.name.strip()!r} gives {rate:.4g} samples a second, but the file states another rate, which is "
            "used."
        )
    if reading.values.get("delay") is None and reading.values.get("pretrigger") is None:
        reading.values["delay"] = start
    reading.notes.append(
        f"{times.name.strip()!r} is the time axis: {rate / 1e6:.4g} MHz, from {1e6 * start:.3g} µs after the pulse."
    )
