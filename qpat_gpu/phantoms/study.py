"""A small study with a known answer: mice in two groups, in whose kidneys ICG washes in after two frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body
from qpat_gpu.phantoms.bodies.mice import ORGANS
from qpat_gpu.phantoms.body_scans import scan_body
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.phantoms.sampling import Request

PLATEAUS = {"control": 1.0, "treated": 2.0}  # µM
WASH_IN = (0.0, 0.0, 0.55, 0.85, 1.0)  # of the plateau, per frame
KIDNEYS = ORGANS[:2]
FRAME_GAP = 60.0  # seconds


def _dyed(body: Body, micromolar: float) -> Body:
    return body.changed(lambda tissue: tissue._replace(icg=micromolar), KIDNEYS)


def animals(count: int, request: Request, seed: int = 0) -> Iterator[tuple[str, dict[str, Any], np.ndarray]]:
    """`count` of each group: the group, the keys of a file of frames, and the kidneys' ICG in each frame."""
    rng = np.random.default_rng(seed)
    for group in np.repeat(list(PLATEAUS), count).tolist():
        subject, amounts = draw_subject("mouse", rng), PLATEAUS[group] * rng.normal(1, 0.1) * np.array(WASH_IN)
        scans = scan_body(subject, request, rng, [_dyed(subject.body, amount) for amount in amounts[1:]])
        frames, name = (
            [scan.signals or scan.measurement for scan in scans],
            "signals" if request.signals else "pressure",
        )
        stack = np.stack([getattr(frame, name) for frame in frames]).astype(np.float32)
        known = {"labels": scans[0].truth["targets"], "label_names": "\n".join(ORGANS), "specimen": "mouse"}
        known |= {"pulse_energy": np.ones(stack.shape[1]), name: stack}
        yield group, frames[0].arrays() | known | {"time": FRAME_GAP * np.arange(len(frames))}, amounts
