"""The fluence by Monte Carlo photon transport.

Photons meet trial collisions at one rate R, the greatest μa + μs. So in a voxel of volume V,

    fluence = Σ weight × (energy per photon) / (R V).

A slice stands for a prism that has no end. Light that has left the tissue does not come back.
"""

from __future__ import annotations

from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.backend.transport import FULL_WEIGHT, MOST_WAVELENGTHS, Emitters, Voxels
from qpat_gpu.light.geometry import Geometry
from qpat_gpu.light.sources import PhotonSource, outward_normals

TRANSPORTS = ("diffusion", "monte-carlo")


def bytes_per_voxel(wavelengths: int) -> int:
    """The optics and their makings, the tallies of two threads, the normals and the answer."""
    return 40 + 50 * wavelengths


class PhotonField(NamedTuple):
    fluence: np.ndarray  # (wavelengths, nodes)
    escaped: np.ndarray  # (wavelengths, exits): the energy that left by each axis's low and high face, and by the mask


def _emitters(source: PhotonSource, photons: int, rng: np.random.Generator) -> Emitters:
    """Each box gets its share of the photons to within one, which is less noisy than drawing lots."""
    shares = np.cumsum(source.energies) / source.energies.sum()
    ends = np.minimum(shares * photons + rng.random(), photons).astype(np.int64)
    ends[-1] = photons
    table = np.column_stack([source.corners, source.sides, source.directions, np.full(len(ends), source.diffuse)])
    return Emitters(table.astype(np.float32), ends)


class PhotonTransport:
    """One medium, for any number of sources. The coefficients are (wavelengths, nodes); the scattering is reduced."""

    def __init__(
        self,
        geometry: Geometry,
        absorption: np.ndarray,
        scattering: np.ndarray,
        anisotropy: float,
        refractive_index: float,
        backend: Backend,
    ) -> None:
        self.geometry, self._backend = geometry, backend
        self._anisotropy, self._refractive_index = anisotropy, refractive_index
        self._absorption, self._scattering = absorption, scattering

    @cached_property
    def normals(self) -> np.ndarray | None:
        return None if self.geometry.mask.all() else outward_normals(self.geometry)

    def _voxels(self, wavelengths: slice) -> tuple[Voxels, float]:
        """The medium as the kernels take it, and the rate R."""
        lattice, tissue, upload = self.geometry.lattice, self.geometry.mask.reshape(-1), self._backend.xp.asarray
        absorption = self._absorption[wavelengths].astype(np.float32) * tissue
        scattering = self._scattering[wavelengths].astype(np.float32) * tissue / np.float32(1 - self._anisotropy)
        rate = (absorption + scattering).max()
        optics = np.empty((lattice.size, len(absorption), 2), np.float32)
        optics[..., 0] = np.where(tissue, 1 - absorption / rate, -1).T
        optics[..., 1] = np.minimum(scattering / np.maximum(rate - absorption, 1e-9 * rate), 1).T
        reflecting = self._refractive_index != 1 and self.normals is not None
        normals = self.normals if reflecting else np.zeros((1, 3), np.float32)
        n0, n1, n2 = (*lattice.shape, 1)[:3]
        x, y, z = (*(1 / (float(rate) * spacing) for spacing in lattice.spacing), 0.0)[:3]
        arrays = upload(optics), upload(normals)
        return Voxels((n0, n1, n2), (x, y, z), *arrays, self._anisotropy, self._refractive_index), float(rate)

    def follow(self, source: PhotonSource, photons: int, rng: np.random.Generator) -> PhotonField:
        emitters = Emitters(*map(self._backend.xp.asarray, _emitters(source, photons, rng)))
        energy_per_count = source.energies.sum() / photons / FULL_WEIGHT
        volumes = np.where(self.geometry.volume > 0, self.geometry.volume, 1) * prod(self.geometry.lattice.spacing)
        fluence, escaped = np.empty(self._absorption.shape, np.float32), []
        for first in range(0, len(fluence), MOST_WAVELENGTHS):
            together = slice(first, first + MOST_WAVELENGTHS)
            voxels, rate = self._voxels(together)
            tally, escapes = self._backend.kernels.follow_photons(voxels, emitters, photons, int(rng.integers(2**62)))
            fluence[together] = to_host(tally).T
            fluence[together] *= (energy_per_count / rate / volumes).astype(np.float32)
            escaped.append(energy_per_count * to_host(escapes).T)
        return PhotonField(fluence, np.concatenate(escaped))
