"""A vessel shades its own inside, most where it absorbs most. That flattens its spectrum.

    mean fluence in it / the fluence without it = 1 / (1 + length × its absorption)
    length = 1.5 r² μs′ (K₀(μeff r) + 1/4 − K₀(2 μeff z)) + 0.6 r

The first part is diffusion round a long cylinder of radius r: the dip that it digs in the light, the further dip within
it, and what its mirror image gives back at the depth z below the extrapolated surface. The second is the light's own
way through the blood. Its 0.6 was fitted to photon transport, and tests/test_shading.py holds the two together.
"""

from __future__ import annotations

import numpy as np

PATH_PER_RADIUS = 0.6


def shading_length(
    radius: np.ndarray, depth: np.ndarray, scattering: np.ndarray, attenuation: np.ndarray
) -> np.ndarray:
    """In cm. The reduced `scattering` and the effective `attenuation` are those of the tissue round the vessel."""
    from scipy.special import k0

    below_extrapolated_surface = np.maximum(depth, radius) + 2 / (3 * scattering)
    dip = k0(attenuation * radius) + 1 / 4 - k0(2 * attenuation * below_extrapolated_surface)
    return 1.5 * radius**2 * scattering * dip + PATH_PER_RADIUS * radius
