"""The cases of each suite, and how one is drawn from a seed."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body
from qpat_gpu.phantoms.bodies.tissue import Tissue
from qpat_gpu.phantoms.body_scans import Subject, scan_body
from qpat_gpu.phantoms.catalogue import SUBJECTS, draw_subject
from qpat_gpu.phantoms.courses import dye_bolus, oxygen_ramp
from qpat_gpu.phantoms.flaws import FLAWS, flawed_scan
from qpat_gpu.phantoms.lab import LABS, draw_lab
from qpat_gpu.phantoms.paper import PUBLISHED_ERRORS
from qpat_gpu.phantoms.random_media import KINDS
from qpat_gpu.phantoms.sampling import Request, Simulation
from qpat_gpu.phantoms.simulation import simulate

FIRST_REPORTING_SEED = 1000
"""Constants may be fitted on the seeds below this one, and on no others."""
SATURATION_CHANGES, INK_FACTORS = (0.1, 0.25), (1.3, 1.8)
COURSES = {"oxygen-ramp": oxygen_ramp, "dye-bolus": dye_bolus}

Draw = Callable[..., list[Simulation]]
"""(seed, backend=, device=) to a scan, and then perhaps more of the same subject as it changes."""


class Suite(NamedTuple):
    cases: dict[str, Draw]
    draws: int  # by default


def _paper_case(number: int, percent_noise: int, seed: int, **on: Any) -> list[Simulation]:
    return [simulate(f"paper{number}", noise=percent_noise / 100, seed=seed, **on)]


def _medium(kind: str, seed: int, **on: Any) -> list[Simulation]:
    return [flawed_scan(kind, seed, **on) if kind in FLAWS else simulate(kind, seed=seed, **on)]


def _with_changed_targets(body: Body, rng: np.random.Generator) -> Body:
    """Each target's tissue changes by its own amount, up or down, so that a neighbour's change is no help."""

    def changed(tissue: Tissue) -> Tissue:
        sign = rng.choice([-1, 1])
        if not tissue.blood:
            return tissue._replace(ink=tissue.ink * rng.uniform(*INK_FACTORS) ** sign)
        step = sign * rng.uniform(*SATURATION_CHANGES)
        return tissue._replace(saturation=tissue.saturation + (step if 0 <= tissue.saturation + step <= 1 else -step))

    changes = {part.tissue: changed(part.tissue) for part in body.parts if part.name}
    return body.changed(lambda tissue: changes.get(tissue, tissue))


def _subject(kind: str, case: str, seed: int) -> tuple[Subject, np.random.Generator]:
    rng = np.random.default_rng([seed, zlib.crc32(case.encode())])
    return draw_subject(kind, rng), rng


def _as_a_scanners_file(scan: Simulation) -> Simulation:
    """Its signals say nothing of the image's grid. The truth has its own."""
    assert scan.signals is not None
    place = {"origin": np.array(scan.signals.origin), "spacing": np.array(scan.signals.spacing)}
    return replace(scan, truth=scan.truth | place, signals=replace(scan.signals, grid=None, origin=None, spacing=None))


def _request(on: dict[str, Any]) -> Request:
    return Request(signals=True, transport="monte-carlo", **on)


def _signals_of(subject: Subject, later: list[Body], rng: np.random.Generator, on: dict[str, Any]) -> list[Simulation]:
    return list(map(_as_a_scanners_file, scan_body(subject, _request(on), rng, later)))


def _in_lab(case: str, seed: int, **on: Any) -> list[Simulation]:
    """A subject, and then the phantom on which its scanner is calibrated."""
    lab = draw_lab(case, _request(on), np.random.default_rng([seed, zlib.crc32(case.encode())]))
    return list(map(_as_a_scanners_file, lab))


def _scanned(kind: str, seed: int, **on: Any) -> list[Simulation]:
    subject, rng = _subject(kind, kind, seed)
    return _signals_of(subject, [_with_changed_targets(subject.body, rng)], rng, on)


def _followed(case: str, seed: int, **on: Any) -> list[Simulation]:
    """A mouse's series. Each frame's truth has its `time`, and a dye's `half_life`."""
    subject, rng = _subject("mouse", case, seed)
    course = COURSES[case](subject.body, rng)
    scans = _signals_of(subject, course.states[1:], rng, on)
    of_dye = {} if course.half_life is None else {"half_life": np.array(course.half_life)}
    return [replace(s, truth=s.truth | of_dye | {"time": np.array(time)}) for s, time in zip(scans, course.times)]


SUITES = {
    "paper": Suite({f"paper{n}-noise{noise}": partial(_paper_case, n, noise) for n, noise in PUBLISHED_ERRORS}, 1),
    "media": Suite({kind: partial(_medium, kind) for kind in (*KINDS, "layered", *FLAWS)}, 6),
    "scanners": Suite(
        {kind: partial(_scanned, kind) for kind in SUBJECTS}
        | {case: partial(_followed, case) for case in COURSES}
        | {case: partial(_in_lab, case) for case in LABS},
        3,
    ),
}
