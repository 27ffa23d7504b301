"""Each cause's share of the variance, averaged over the tissue."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from qpat_gpu.backend import Array, array_module


def variance_shares(variances: list[tuple[str, Array]], tissue: Array) -> dict[str, float]:
    """Each variance has its cause's name, and is a number or a map with any leading axes. A cause may have several.
    The shares sum to 1, and the largest comes first."""
    shape = np.broadcast_shapes(tissue.shape, *(getattr(variance, "shape", ()) for _, variance in variances))
    total = array_module(tissue).full(shape, 1e-300)
    for _, variance in variances:
        total += variance

    per_total, shares = tissue / total, defaultdict[str, float](float)
    for name, variance in variances:
        shares[name] += float((variance * per_total).sum())
    ranked = sorted(shares.items(), key=lambda item: -item[1])
    return {name: share / sum(shares.values()) for name, share in ranked if share > 0}
