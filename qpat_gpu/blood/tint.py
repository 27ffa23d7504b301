"""What a wrong colour of the light does to a saturation."""

from __future__ import annotations

import numpy as np

from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.blood.unmixing import saturation, unmix

USUAL_SATURATION = 0.7


def points_moved_by(wavelengths: np.ndarray, tint: np.ndarray) -> float | None:
    """How much higher blood of 70% reads if the light has these factors unnoticed. None if there is no saturation."""
    spectra = haemoglobin_spectra(wavelengths).T
    known = np.isfinite(spectra).all(axis=1)
    if len(set(wavelengths[known].tolist())) < 2:
        return None
    tinted = tint[known] * (spectra[known] @ [USUAL_SATURATION, 1 - USUAL_SATURATION])
    return 100 * (saturation(*unmix(spectra[known], tinted[:, None])).item() - USUAL_SATURATION)
