"""How much of the skin's echo may be left in each pixel once its layers are removed, judged beside the blood.

    image / fluence = a × usual blood + dyes + d × (its change with saturation) + e × the echo's spectrum + error

a and the dyes are free, and are projected out. d and e are normal, with SDs that follow the blood's amount and the
echo's size. The SD that e keeps after such a fit is the echo's part in the intervals.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels

# Tuned on simulated limbs with pale to very dark skin.
ECHO_LEFT_SD = 0.3  # of the echo's size
USUAL_SATURATION, SATURATION_SD = 0.75, 0.2
SHAPE_SD = 0.02  # of a pixel's spectrum, relative to its blood and its echo
POOLING_LENGTH = 0.02  # cm, over which the noise is averaged


def echo_left_sd(images: Array, pixels: Pixels) -> Array:
    """(wavelengths, pixels), as an absorption. `images` are without their haze."""
    assert pixels.echo_size is not None
    xp, lattice, light = pixels.xp, pixels.lattice, pixels.light.sum(axis=1)
    oxy, deoxy = haemoglobin_spectra(pixels.knowledge.wavelengths[:: pixels.problem.lights])
    blood = deoxy + USUAL_SATURATION * (oxy - deoxy)
    free = np.vstack([blood, pixels.problem.dyes])
    projection = xp.asarray(np.eye(len(blood)) - np.linalg.pinv(free) @ free)

    width = POOLING_LENGTH / min(lattice.spacing)
    spectrum = lattice.blur(images.sum(axis=1) * pixels.tissue, width, "nearest") / light
    echo_sd = ECHO_LEFT_SD * pixels.echo_size.sum(axis=1) / light
    amount = xp.maximum(spectrum.mean(axis=0), pixels.bulk.mean())
    error_variance = SHAPE_SD**2 * (amount**2 + (echo_sd.mean(axis=0) / ECHO_LEFT_SD) ** 2)
    error_variance += (1 / pixels.precision).mean(axis=0) / lattice.nodes_averaged(width)

    # The normal equations of (d, e) in units of their SDs, with d eliminated.
    per_saturation = SATURATION_SD * amount * (projection @ xp.asarray((oxy - deoxy) / blood.mean()))[:, None]
    per_echo = projection @ echo_sd
    overlap = (per_saturation * per_echo).sum(axis=0) / (error_variance + (per_saturation**2).sum(axis=0))
    telling = per_echo - overlap * per_saturation
    precision = 1 + (telling * per_echo).sum(axis=0) / error_variance
    return echo_sd / precision**0.5
