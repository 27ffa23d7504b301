"""Where photons enter the tissue. Places are in voxels: the one round node i reaches from i to i + 1."""

from __future__ import annotations

from math import prod
from typing import NamedTuple

import numpy as np

from qpat_gpu.light.geometry import NORMAL_SMOOTHING, Facets, Geometry

JUST_INSIDE = 1e-3  # voxels, which single precision can still tell


class PhotonSource(NamedTuple):
    """Small boxes that emit light. A slice's vectors have a third component too, which points across it."""

    corners: np.ndarray  # (boxes, 3)
    sides: np.ndarray
    directions: np.ndarray  # of unit length
    energies: np.ndarray  # (boxes,)
    diffuse: bool  # by Lambert's law round each direction, and not along it


def _in_three_dimensions(vectors: np.ndarray, fill: float) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])), constant_values=fill)


def outward_normals(geometry: Geometry) -> np.ndarray:
    """Of the smooth surface that the mask's staircase stands for: (nodes, 3), meaningful near that surface."""
    from scipy import ndimage

    lattice, mask = geometry.lattice, geometry.mask.astype(np.float32)
    normals = np.zeros((lattice.size, 3), np.float32)
    for axis, spacing in enumerate(lattice.spacing):
        order = [int(other == axis) for other in range(lattice.ndim)]
        normals[:, axis] = -ndimage.gaussian_filter(mask, NORMAL_SMOOTHING, order, mode="nearest").ravel() / spacing
    # The middle of a speck has no normal. Any will do, so that light can leave.
    normals[~normals.any(axis=1), 0] = 1
    normals /= abs(normals).max(axis=1, keepdims=True)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _faces(geometry: Geometry, facets: Facets, normals: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """The facets' corners, sides and inward normals."""
    shape, axis = np.array(geometry.lattice.shape), facets.axis
    nodes = np.transpose(np.unravel_index(facets.nodes, shape))
    low, high = np.maximum(nodes, 0.5) + JUST_INSIDE, np.minimum(nodes + 1, shape - 0.5) - JUST_INSIDE
    low[:, axis] = high[:, axis] = (low if facets.direction > 0 else high)[:, axis]
    inward = np.zeros((len(nodes), 3))
    inward[:, axis] = facets.direction
    if normals is not None:
        smooth = -normals[facets.nodes]
        on_mask = (facets.depth > 0) & (smooth[:, axis] * facets.direction > 0)
        inward[on_mask] = smooth[on_mask]
    return _in_three_dimensions(low, 0.5), _in_three_dimensions(high - low, 0), inward


def surface_source(geometry: Geometry, light: np.ndarray, normals: np.ndarray | None, collimated: bool) -> PhotonSource:
    """`light` is the energy per area that enters, at each node. `normals` are needed under a mask."""
    cell_volume = prod(geometry.lattice.spacing)
    energies = np.concatenate([f.area * cell_volume * geometry.light_on(f, light[None])[0] for f in geometry.facets])
    faces = [_faces(geometry, facets, normals) for facets in geometry.facets]
    corners, sides, directions = (np.concatenate(parts)[energies > 0] for parts in zip(*faces))
    return PhotonSource(corners, sides, directions, energies[energies > 0], not collimated)
