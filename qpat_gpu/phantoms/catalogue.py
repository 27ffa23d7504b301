"""The phantoms by name."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs import validation
from qpat_gpu.phantoms import scanners
from qpat_gpu.phantoms.bodies import gels, limbs, mice
from qpat_gpu.phantoms.body_scans import Subject
from qpat_gpu.phantoms.layered import layered
from qpat_gpu.phantoms.paper import paper_phantom
from qpat_gpu.phantoms.random_media import KINDS
from qpat_gpu.phantoms.shapes import Phantom

# A body, its scanner, and whether the light crosses water on its way.
SUBJECTS = {
    "rods": (gels.rods, scanners.ring, False),
    "tubes": (gels.tubes, scanners.ring, True),
    "mouse": (mice.mouse, scanners.ring, False),
    "tumour": (mice.tumour, scanners.ring, True),
    "trunk": (mice.trunk, scanners.sphere, False),
    "forearm": (limbs.forearm, scanners.handheld, False),
    "muscle": (limbs.muscle, scanners.handheld, False),
    "wrist": (limbs.wrist, scanners.handheld, True),
    "forearm-linear": (limbs.forearm, scanners.linear, False),
}
_PAPER = {f"paper{case}": (case, 2) for case in range(1, 6)} | {f"paper{case}-3d": (case, 3) for case in range(1, 4)}
_RANDOM = {**KINDS, "layered": layered}
PHANTOMS = (*_PAPER, *_RANDOM, *SUBJECTS)


def draw_subject(name: str, rng: np.random.Generator) -> Subject:
    draw_body, draw_scanner, through_water = SUBJECTS[name]
    body, scanner = draw_body(rng), draw_scanner(rng)
    return Subject(body, scanners.through_water(scanner, rng) if through_water else scanner)


def draw_phantom(name: str, rng: np.random.Generator) -> Phantom:
    return paper_phantom(*_PAPER[name]) if name in _PAPER else _RANDOM[name](rng)


def find_phantom(name: str, rng: np.random.Generator) -> Phantom | Subject:
    """The phantom called `name`. The random kinds are drawn from `rng`."""
    name = validation.choice("phantom", name, PHANTOMS)
    return draw_subject(name, rng) if name in SUBJECTS else draw_phantom(name, rng)
