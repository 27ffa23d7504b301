"""Non-negative unmixing of absorption maps into the amounts of a few substances."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from qpat_gpu.backend import Array, array_module


def unmix(spectra: np.ndarray, absorption: Array) -> Array:
    """The amounts x >= 0, as (substances, nodes), that minimise |spectra @ x - absorption| at each node.

    The answer is the plain least-squares fit of some subset of the substances, so every subset is tried at once.
    """
    xp, count = array_module(absorption), spectra.shape[1]
    subsets = [list(subset) for size in range(1, count + 1) for subset in combinations(range(count), size)]
    inverses = np.zeros((len(subsets), count, len(spectra)))
    for inverse, subset in zip(inverses, subsets):
        inverse[subset] = np.linalg.pinv(spectra[:, subset])
    # A least-squares fit x of a subset leaves the error |absorption|² − x · (spectraᵀ absorption).
    overlaps = xp.asarray(spectra.T) @ absorption
    best, most_explained = xp.zeros((count, absorption.shape[1])), xp.zeros(absorption.shape[1])
    for inverse in xp.asarray(inverses):
        amounts = inverse @ absorption
        explained = (amounts * overlaps).sum(axis=0)
        better = (amounts.min(axis=0) >= 0) & (explained > most_explained)
        best, most_explained = xp.where(better, amounts, best), xp.where(better, explained, most_explained)
    return best


def saturation(oxygenated: Array, deoxygenated: Array) -> Array:
    """Zero where there is no blood."""
    return oxygenated / (oxygenated + deoxygenated + 1e-300)
