"""The prior that tissue which looks like blood and water is just that. A dye is so far off that it is left alone."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.blood.spectra import HAEMOGLOBINS, USUAL_AMOUNTS, built_in_spectrum
from qpat_gpu.tissue.auto.objective import SPECTRA, TYPICAL_ABSORPTION

# All nodes share the tables' errors, so together they count as only this many samples.
SAMPLES = 100.0


class SpectralPrior:
    """Acts on log absorption (images, nodes). With under three wavelengths any spectrum is blood, and it is zero."""

    def __init__(self, wavelengths: np.ndarray | None, lights: int, xp: object) -> None:
        upload = xp.asarray  # type: ignore[attr-defined]
        rows = np.repeat(np.zeros(1) if wavelengths is None else wavelengths, lights)
        blood = np.array([built_in_spectrum(name).at(rows) for name in HAEMOGLOBINS])
        metric, usual = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
        if np.isfinite(blood).all() and len(set(rows)) > 2:
            others = np.array([built_in_spectrum(name).at(rows) for name in USUAL_AMOUNTS])
            amounts, spreads = np.array(list(USUAL_AMOUNTS.values())).T
            varying = np.vstack([1e2 * blood / blood.mean(), spreads[:, None] * others / TYPICAL_ABSORPTION[0]])
            metric, usual = np.linalg.inv(varying.T @ varying + SPECTRA**2 * np.eye(len(rows))), amounts @ others
        self._metric, self._usual = upload(metric), upload(usual)[:, None]
        self._freedom = max(len(set(rows)) - 2, 1)

    def switch_off(self) -> None:
        self._metric = 0 * self._metric

    def _parts(self, values: Array) -> tuple[Array, Array, Array, Array]:
        absorption = array_module(values).exp(values)
        level = absorption.mean(axis=0)
        relative = (absorption - self._usual) / level
        pull = self._metric @ relative
        return absorption / level, relative, pull, (relative * pull).sum(axis=0) / self._freedom

    def cost(self, values: Array) -> Array:
        """Geman and McClure's loss, which stops growing."""
        distance2 = self._parts(values)[3]
        return SAMPLES * self._freedom / 2 * (distance2 / (1 + distance2 / 4)).mean()

    def expand(self, values: Array, slopes: Array) -> tuple[Array, Array]:
        """The gradient by the values, and the Hessian by the unknowns."""
        xp, (nodes, images, unknowns) = array_module(values), slopes.shape
        shares, relative, pull, distance2 = self._parts(values)
        weight = SAMPLES / nodes / (1 + distance2 / 4) ** 2
        gradient = weight * shares * (pull - (relative * pull).sum(axis=0) / images)
        scaled = (slopes * (xp.sqrt(weight) * shares).T[..., None]).reshape(nodes, -1)
        products = (scaled.T @ scaled).reshape(images, unknowns, images, unknowns) * self._metric[:, None, :, None]
        return gradient, products.reshape(images * unknowns, -1)
