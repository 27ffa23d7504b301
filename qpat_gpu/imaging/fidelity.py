"""What the tissue's fit must know of the scanner: how thick its slice is, and what its image lacks."""

from __future__ import annotations

import numpy as np

from qpat_gpu.imaging.fit import TOLL_WIDTHS, Sparsity
from qpat_gpu.imaging.response import ELECTRICAL, WEAKEST_RESONANCE, WEAKEST_RESPONSE
from qpat_gpu.inputs.measurement import Fidelity
from qpat_gpu.scanner.arrays import surrounds
from qpat_gpu.scanner.effects import ElementHeight, Resonance
from qpat_gpu.scanner.product import Scanner

SLOW_WAVELENGTH = 7e-3  # metres of sound, that carry an organ's shadow
USUAL_DEVIATION = 0.75  # cm, of an inVision's slice
THIN_LEAVES = 0.004  # a body that runs on across the slice leaves at least this unexplained


def fidelity_of(scanner: Scanner, sparsity: Sparsity, unexplained: float, stated_model: bool) -> Fidelity:
    """A thick body passes for a thin slice, so one that was only assumed stays in doubt, unless it explains all."""
    height, frequencies = scanner.get(ElementHeight), np.geomspace(1e4, 1e8, 200)
    response = abs(scanner.spectrum(frequencies, *ELECTRICAL))
    weakest = WEAKEST_RESONANCE if scanner.get(Resonance) else WEAKEST_RESPONSE / 3
    lowest = int(np.argmax(response > weakest * response.max()))
    # A Gaussian blur keeps half of the wavelength that is 5.3 times its deviation.
    lost = 100 * scanner.speed / frequencies[lowest] / 5.3 if lowest else 0.0
    lost = 100 * TOLL_WIDTHS[0] / 2 if sparsity.of_surroundings else lost
    thickness = 100 * height.heard_deviation(SLOW_WAVELENGTH) if height else 0.0
    assumed = not (height or stated_model) and scanner.detectors.shape[1] == 2
    possible = assumed * USUAL_DEVIATION * min(unexplained / THIN_LEAVES, 1)
    return Fidelity(float(thickness), float(lost), float(np.sqrt(unexplained)), surrounds(scanner.detectors), possible)
