"""All that an image holds besides absorbed light. A new artefact is one function, and one line in `ARTEFACTS`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.artefacts.base import Artefact
from qpat_gpu.tissue.unknown_light.artefacts.haze import haze, offset
from qpat_gpu.tissue.unknown_light.artefacts.skin_echo import skin_beside_slice, skin_echo
from qpat_gpu.tissue.unknown_light.artefacts.slow_part import (
    beside_slice,
    lost_slow_part,
    one_sided_view,
    unexplained_signals,
)
from qpat_gpu.tissue.unknown_light.artefacts.streaks import streaks
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs

SKIN_ECHO = "the skin's echo"
ARTEFACTS: dict[str, Callable[[Acquisition, Beliefs, np.ndarray], Artefact | None]] = {
    "the haze": haze,
    "an offset": offset,
    "streaks": streaks,
    "the skin beside the slice": skin_beside_slice,
    SKIN_ECHO: skin_echo,
    "the slice's thickness": beside_slice,
    "unexplained signals": unexplained_signals,
    "the probe's one-sided view": one_sided_view,
    "a lost slow part": lost_slow_part,
}
"""By their names in the report. Each is given the `signal`: the values, less the backgrounds that stand before it."""


def find_artefacts(
    scan: Acquisition, beliefs: Beliefs, earlier: dict[str, Artefact] | None = None
) -> dict[str, Artefact]:
    """Those that this scan can have. A later frame keeps the `earlier` frame's, except for what is heard from beside
    the slice: that changes with the tissue, and would else magnify each change."""
    found, signal = {}, scan.values
    for name, find in ARTEFACTS.items():
        artefact = find(scan, beliefs, signal) if earlier is None or find is beside_slice else earlier.get(name)
        if artefact is not None:
            found[name] = artefact
            signal = signal if artefact.is_gain else signal - artefact.mean * scan.has_data
    return found


__all__ = ["ARTEFACTS", "SKIN_ECHO", "Artefact", "find_artefacts"]
