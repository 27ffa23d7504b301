"""Find what a recording does not state about its scanner.

Each step is a function from the `ScannerFindings` and the `Listening` to better findings. ring.py lists the steps for
detectors that surround the sample, and probe.py those for detectors on one side. Throughout, the sharpness of a
backprojection proposes a value, and the misfit of a coarse model-based image decides between models.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpat_gpu.backend import Backend
from qpat_gpu.imaging.calibration.listening import Listening
from qpat_gpu.imaging.calibration.models import turned_by
from qpat_gpu.imaging.calibration.notes import describe_findings
from qpat_gpu.imaging.calibration.probe import PROBE_STEPS
from qpat_gpu.imaging.calibration.ring import RING_STEPS
from qpat_gpu.imaging.calibration.state import ScannerFindings
from qpat_gpu.imaging.field import Box
from qpat_gpu.imaging.recording import Recording
from qpat_gpu.imaging.stated_scanner import StatedScanner


def find_scanner(
    recording: Recording,
    stated: StatedScanner,
    usual: Box,
    widest: Box,
    backend: Backend,
    progress: Callable[[float], None],
) -> ScannerFindings:
    """`usual` is where the array hears well, and `widest` where it hears at all."""
    listening = Listening(recording, backend)
    found = ScannerFindings(stated.scanner, usual, widest, stated.assumptions, notes=stated.notes)
    steps = RING_STEPS if listening.all_round else PROBE_STEPS
    for done, step in enumerate(steps, 1):
        found = step(found, listening)
        progress(done / len(steps))
    if stated.assumptions.is_inverted:
        found = replace(found, scanner=turned_by(found.scanner, np.pi))
    return describe_findings(found, stated.scanner, recording.signals)
