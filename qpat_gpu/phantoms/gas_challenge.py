"""A gas challenge with a known answer: mice with a tumour each breathe air, and then oxygen."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.phantoms.bodies.body import Body, Part
from qpat_gpu.phantoms.bodies.tissue import Tissue
from qpat_gpu.phantoms.body_scans import scan_body
from qpat_gpu.phantoms.catalogue import draw_subject
from qpat_gpu.phantoms.sampling import Request
from qpat_gpu.phantoms.shapes import Region, ellipsoid

GAINS = {"control": 0.15, "treated": 0.05}  # of the tumour's saturation under oxygen
GASES = {"air": 0.0, "oxygen": 600.0}  # and when each is scanned, in seconds
TUMOUR = Tissue(scattering=9, slope=1.0, speed=1550, blood=0.2, water=0.7)


class GasScan(NamedTuple):
    group: str
    animal: str
    gas: str
    time: float
    measured: Measurement | Signals
    regions: dict[str, Any]  # the tumour and its core, as a report saves them
    saturation: float  # the tumour's true one


def _with_tumour(body: Body, tumour: Region, saturation: float) -> Body:
    return replace(body, parts=(*body.parts, Part(tumour, TUMOUR._replace(saturation=saturation))))


def gas_challenge(count: int, request: Request, seed: int = 0) -> Iterator[GasScan]:
    """`count` mice of each group."""
    rng = np.random.default_rng(seed)
    for number, group in enumerate(np.repeat(list(GAINS), count).tolist(), 1):
        subject, in_air, gain = draw_subject("mouse", rng), rng.uniform(0.4, 0.6), GAINS[group] + rng.normal(0, 0.015)
        centre, radius = rng.uniform((0.3, -0.5), (0.45, -0.35)).tolist(), rng.uniform(0.24, 0.3)
        drawn = {"tumour": ellipsoid(centre, [0.85 * radius] * 2), "core": ellipsoid(centre, [0.45 * radius] * 2)}
        tumour, saturations = ellipsoid((*centre, 0), [radius] * 3), (in_air, in_air + gain)
        first, *later = (_with_tumour(subject.body, tumour, saturation) for saturation in saturations)
        scans = scan_body(subject._replace(body=first), request, rng, later)
        for (gas, time), scan, saturation in zip(GASES.items(), scans, saturations):
            image, origin = scan.measurement, -np.array(first.half_sides)
            image = replace(image, specimen="mouse", origin=origin, pulse_energy=1.0)
            points = (origin + np.indices(image.grid).T * image.spacing).T
            regions = {"shape": image.grid, "origin": image.origin, "spacing": image.spacing, "length_unit": "cm"}
            regions["regions"] = [
                {"name": name, "nodes": np.flatnonzero(inside(points)).tolist()} for name, inside in drawn.items()
            ]
            yield GasScan(group, f"mouse{number}", gas, time, scan.signals or image, regions, saturation)
