"""The phantoms by name."""

from __future__ import annotations

import numpy as np

from qpat_gpu.inputs import validation
from qpat_gpu.phantoms.anatomy import ANATOMIES
from qpat_gpu.phantoms.layered import layered
from qpat_gpu.phantoms.paper import paper_phantom
from qpat_gpu.phantoms.random_media import KINDS
from qpat_gpu.phantoms.shapes import Phantom

_PAPER = {f"paper{case}": (case, 2) for case in range(1, 6)} | {f"paper{case}-3d": (case, 3) for case in range(1, 4)}
_RANDOM = {**KINDS, "layered": layered, **ANATOMIES}
PHANTOMS = (*_PAPER, *_RANDOM)


def find_phantom(name: str, rng: np.random.Generator) -> Phantom:
    """The phantom called `name`. The random kinds are drawn from `rng`."""
    name = validation.choice("phantom", name, PHANTOMS)
    return paper_phantom(*_PAPER[name]) if name in _PAPER else _RANDOM[name](rng)
