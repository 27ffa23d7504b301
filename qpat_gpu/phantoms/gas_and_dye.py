"""A study with a known answer. Mice with a tumour breathe oxygen, and are then given ICG. Each has two slices."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body, Part
from qpat_gpu.phantoms.body_scans import scan_body
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.phantoms.gas_challenge import GAINS, TUMOUR
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.phantoms.shapes import Region, ellipsoid

TIMES = 60.0 * np.array([0, 2, 4, 6, 10, 13, 20])  # seconds
UNDER_OXYGEN = np.array([0, 0, 1, 1, 0, 0, 0])
INJECTION, PEAK = 600.0, 2.0  # seconds, and µM in the tumour
HALF_LIVES = {"control": 180.0, "treated": 420.0}  # of the dye there, in seconds
SLICE_RADII = (1.0, 0.8)  # of the tumour's section, over its largest
REGIONS = ("tumour", "left kidney")


class DyedSlice(NamedTuple):
    group: str
    animal: str
    number: int
    keys: dict[str, Any]  # of a file of frames
    gain: float  # the tumour's true one, in saturation
    half_life: float


def _states(body: Body, tumour: Region, in_air: float, gain: float, half_life: float) -> list[Body]:
    saturations = in_air + gain * UNDER_OXYGEN
    amounts = (TIMES >= INJECTION) * PEAK * 0.5 ** ((TIMES - INJECTION) / half_life)
    tissues = [TUMOUR._replace(saturation=s, icg=c) for s, c in zip(saturations.tolist(), amounts.tolist())]
    return [replace(body, parts=(*body.parts, Part(tumour, tissue, REGIONS[0]))) for tissue in tissues]


def gas_and_dye(count: int, request: Request, seed: int = 0) -> Iterator[DyedSlice]:
    """`count` mice of each group."""
    rng, main = np.random.default_rng(seed), "signals" if request.signals else "pressure"
    for number, group in enumerate(np.repeat(list(GAINS), count).tolist(), 1):
        subject, in_air = draw_subject("mouse", rng), rng.uniform(0.4, 0.6)
        gain, half_life = GAINS[group] + rng.normal(0, 0.015), HALF_LIVES[group] * rng.normal(1, 0.1)
        centre, radius = rng.uniform((0.3, -0.5), (0.45, -0.35)).tolist(), rng.uniform(0.24, 0.3)
        for slice_number, share in enumerate(SLICE_RADII, 1):
            tumour = ellipsoid((*centre, 0), [share * radius] * 3)
            first, *later = _states(subject.body, tumour, in_air, gain, half_life)
            scans = scan_body(subject._replace(body=first), request, rng, later)
            frames, targets = [scan.signals or scan.measurement for scan in scans], scans[0].truth["targets"]
            stack = np.stack([getattr(frame, main) for frame in frames]).astype(np.float32)
            labels = np.select([targets == targets.max(), targets == 1], [1, 2])
            known = {"labels": labels, "label_names": "\n".join(REGIONS), "specimen": "mouse", "time": TIMES}
            known |= {"pulse_energy": np.ones(stack.shape[1]), main: stack}
            yield DyedSlice(group, f"mouse{number}", slice_number, frames[0].arrays() | known, gain, half_life)
