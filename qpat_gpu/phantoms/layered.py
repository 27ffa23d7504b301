"""Skin, fat and muscle with blood vessels, at five wavelengths."""

from __future__ import annotations

import numpy as np

from qpat_gpu.blood.spectra import built_in_spectrum
from qpat_gpu.phantoms.shapes import Phantom, Points, Region, ellipsoid, paint, piecewise

WAVELENGTHS = np.array([700.0, 730.0, 760.0, 800.0, 850.0])
HALF_WIDTH, HALF_DEPTH = 1.5, 1.0


def tissue_optics(blood: float, saturation: float, scattering: float, **others: float) -> np.ndarray:
    """(absorption, diffusion) per wavelength in cm, from volume fractions and the reduced scattering at 800 nm."""
    fractions = {"oxyhaemoglobin": blood * saturation, "deoxyhaemoglobin": blood * (1 - saturation), **others}
    absorption = sum(share * built_in_spectrum(name).at(WAVELENGTHS) for name, share in fractions.items())
    return np.stack([absorption, 1 / (3 * (absorption + scattering * 800 / WAVELENGTHS))])


def _above(depth: float) -> Region:
    return lambda points: points[1] + HALF_DEPTH < depth


def _lights(points: Points) -> np.ndarray:
    x, y = points
    return np.stack([np.exp(-(((x - centre) / 1.1) ** 2)) * (y == y.min()) for centre in (-0.6, 0.6)])


def layered(rng: np.random.Generator) -> Phantom:
    """Two beams on the skin at low y. Four vessels of random saturation lie 0.5 to 1.3 cm deep."""
    centres = zip((-1.0, -0.35, 0.35, 1.0) + rng.uniform(-0.1, 0.1, 4), rng.permutation([0.55, 0.8, 1.05, 1.3]))
    vessels = [
        (ellipsoid((x, depth - HALF_DEPTH), [rng.uniform(0.07, 0.11)] * 2), rng.uniform(0.5, 0.98))
        for x, depth in centres
    ]
    layers = [
        (_above(0.31), tissue_optics(0.015, 0.7, 11, fat=0.7)),
        (_above(0.11), tissue_optics(0.03, 0.7, 13, melanin=0.002)),
    ]
    blood = [(shape, tissue_optics(1.0, saturation, 10)) for shape, saturation in vessels]
    return Phantom(
        piecewise(tissue_optics(0.04, 0.7, 9, water=0.7), layers + blood),
        {"boundary": "robin", "wavelengths": WAVELENGTHS},
        (HALF_WIDTH, HALF_DEPTH),
        _lights,
        cells=120,
        noise=0.02,
        extras={
            "oxygen_saturation": lambda points: paint(0.7, vessels, points),
            "vessels": lambda points: np.any([shape(points) for shape, _ in vessels], axis=0),
        },
    )
