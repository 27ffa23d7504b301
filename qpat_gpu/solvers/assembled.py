"""A stencil as a sparse matrix of the backend's sparse module."""

from __future__ import annotations

import copy
from functools import lru_cache
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, Backend, backend_of
from qpat_gpu.solvers.lattice import Lattice, Stencil


@lru_cache(maxsize=2)
def _pattern(lattice: Lattice, backend: Backend) -> tuple[Any, Array]:
    """A CSR matrix of ones, and where each entry sits in (diagonal, weights) laid end to end."""
    size, node = lattice.size, np.arange(lattice.size)
    links = lattice.links(np.ones(size, bool))
    axes = list(enumerate(lattice.strides))
    slots = [(np.roll(links[axis], step), node - step, (axis + 1) * size + node - step) for axis, step in axes]
    slots += [(np.ones(size, bool), node, node)]
    slots += [(links[axis], node + step, (axis + 1) * size + node) for axis, step in reversed(axes)]
    present, columns, sources = (np.stack(part, axis=1) for part in zip(*slots))
    pointers = np.r_[0, np.cumsum(present.sum(axis=1))]
    upload = backend.xp.asarray
    parts = backend.xp.ones(pointers[-1]), upload(columns[present].astype(np.int32)), upload(pointers.astype(np.int32))
    return backend.sparse.csr_matrix(parts, shape=(size, size)), upload(sources[present])


def assemble(stencil: Stencil) -> Any:
    """The CSR matrix of `stencil`, with ones on the diagonal at nodes outside the problem."""
    backend = backend_of(stencil.shunt)
    pattern, sources = _pattern(stencil.lattice, backend)
    diagonal = stencil.diagonal()
    values = backend.xp.concatenate([diagonal + (diagonal == 0), -stencil.weights.reshape(-1)])
    # Building a matrix makes the host wait for a GPU; sharing the pattern does not.
    matrix = copy.copy(pattern)
    matrix.data = values[sources]
    return matrix
