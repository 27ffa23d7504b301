"""The CPU's kernels under the names that both backends share."""

from qpat_gpu.backend.cpu.acoustics import backproject, project
from qpat_gpu.backend.cpu.search import search
from qpat_gpu.backend.cpu.stencil import apply, relax_from_zero, residual, sweep
from qpat_gpu.backend.cpu.transfer import prolong, restrict
from qpat_gpu.backend.cpu.vectors import advance, dot, redirect

__all__ = [
    "advance",
    "apply",
    "backproject",
    "dot",
    "project",
    "prolong",
    "redirect",
    "relax_from_zero",
    "residual",
    "restrict",
    "search",
    "sweep",
]
