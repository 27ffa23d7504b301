"""What the photon kernels of both backends are given, and the rules that they share.

A photon flies from one trial collision to the next, at one rate R everywhere (Woodcock's delta tracking), so it never
looks for a voxel's walls. At each collision, for each wavelength,

    the voxel's tally gains the photon's weight, times its odds;
    the weight keeps its `survival`, 1 - μa / R;
    the photon scatters with the `chance` μs / (R - μa), and otherwise flies straight on.

One path serves all wavelengths. Each photon follows the chances of one of them, in turn. A wavelength's `odds` are
how likely it makes the path so far, over the mean of all. That is unbiased, and the odds cannot exceed the number of
wavelengths (Veach's balance heuristic).

A flight that ends outside the tissue is taken back to the surface. There the photon is reflected, with Fresnel's
probability, or is lost. One that was heading inward has only clipped a voxel's corner: it flies again from halfway to
that voxel's centre, where it cannot be trapped.

A photon's random numbers depend on its number and the seed alone, and tallies are integers. So neither the number of
threads nor their order can change the answer.
"""

from __future__ import annotations

from typing import NamedTuple

from qpat_gpu.backend.base import Array

MOST_WAVELENGTHS = 16  # on one path; these five are as in photons.cu
FULL_WEIGHT = 2**24  # in a tally
FAINT, SPARED = 0.01, 0.25  # roulette spares this share of the photons whose weights are all fainter than that
HALVINGS = 10  # of a flight, to find where it crossed a mask's surface
EXITS = 7
"""Light leaves by the low and the high face of each axis, or by the mask's surface."""


class Voxels(NamedTuple):
    """Voxel i reaches from i to i + 1 along its axis. The box ends at the centres of the outermost ones."""

    shape: tuple[int, int, int]
    flight: tuple[float, float, float]  # the mean one, 1 / R, in voxels; zero along an axis that has no end
    optics: Array  # (voxels, wavelengths, 2): the survival and the chance; the survival is negative outside the mask
    normals: Array  # (voxels, 3), outward; read only under a mask, and only if the surface reflects
    anisotropy: float
    refractive_index: float  # the tissue's over its surroundings'


class Emitters(NamedTuple):
    """Photons start anywhere within a small box."""

    table: Array  # (emitters, 10): its corner and its sides in voxels, a direction, and 1 for Lambert's law round that
    ends: Array  # the number of the first photon that belongs to a later emitter
