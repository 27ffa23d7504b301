"""How much diffuse light the tissue's surface reflects back in."""

from __future__ import annotations

import numpy as np


def effective_reflection(refractive_index: float) -> float:
    """Haskell's R, from the Fresnel reflectance's first two angular moments: 0.431 at 1.33 and 0.493 at 1.4."""
    n = refractive_index
    critical = np.sqrt(max(1 - 1 / n**2, 0.0))  # cosine below which all light is reflected
    points, weights = np.polynomial.legendre.leggauss(64)
    # The square removes the root singularity at the critical angle.
    s = (points + 1) / 2
    inside, weights = critical + (1 - critical) * s**2, weights * s * (1 - critical)
    outside = np.sqrt(1 - n**2 * (1 - inside**2))
    parallel = (n * outside - inside) / (n * outside + inside)
    perpendicular = (n * inside - outside) / (n * inside + outside)
    reflectance = (parallel**2 + perpendicular**2) / 2
    fluence = critical**2 + np.sum(weights * 2 * inside * reflectance)
    flux = critical**3 + np.sum(weights * 3 * inside**2 * reflectance)
    return float((fluence + flux) / (2 - fluence + flux))
