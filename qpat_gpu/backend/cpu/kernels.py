"""The CPU's kernels under the names that both backends share."""

import sys
from functools import partial

from qpat_gpu.backend import cycle
from qpat_gpu.backend.cpu.acoustics import backproject, project
from qpat_gpu.backend.cpu.photons import follow_photons
from qpat_gpu.backend.cpu.search import search
from qpat_gpu.backend.cpu.stencil import apply, relax_from_zero, residual, sweep
from qpat_gpu.backend.cpu.transfer import prolong, restrict
from qpat_gpu.backend.cpu.vectors import advance, dot, quotient, redirect

descend, ascend = (partial(half, sys.modules[__name__]) for half in (cycle.descend, cycle.ascend))

__all__ = [
    "advance",
    "apply",
    "ascend",
    "backproject",
    "descend",
    "dot",
    "follow_photons",
    "project",
    "prolong",
    "quotient",
    "redirect",
    "relax_from_zero",
    "residual",
    "restrict",
    "search",
    "sweep",
]
