"""In a living specimen, a large vessel is whole blood.
That tells the light where it lies, whatever the scanner loses."""

from __future__ import annotations

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.beliefs import TAILS
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point, streaming
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.terms.base import Expansion, Sample, Term
from qpat_gpu.tissue.fit.vessel_search import find_vessels

STEEPER = 3.0


class Vessels(Term):
    evidence = "large vessels being whole blood"

    def __init__(self, scene: Scene, sample: Sample) -> None:
        super().__init__(scene, sample)
        stated, cells = scene.stated, scene.cells
        oxy, deoxy = (built_in_spectrum(name).at(stated.wavelengths) for name in HAEMOGLOBINS)
        self.count = 0
        recognisable = stated.specimen.may_live and len(set(stated.wavelengths.tolist())) > 2
        if not (stated.specimen.living or recognisable) or not np.isfinite(oxy).all() or cells.lattice.ndim != 2:
            return
        insides = find_vessels(cells, np.nan_to_num(sample.pixels).mean(axis=0), float(scene.observed.white.mean()))
        self._blood = deoxy + np.linspace(0.5, 1, 26)[:, None] * (oxy - deoxy)
        if not insides:
            return
        self.count = len(insides)
        places = cells.means(1.0 * np.array(insides)) * cells.tissue
        self._places = self.xp.asarray((places / places.sum(axis=1, keepdims=True)).T)
        self._brightness = np.array([np.nanmedian(sample.pixels[:, inside], axis=1) for inside in insides]).T
        # Where nothing says that the sample lives, only a spot of about blood's colour is a vessel.
        colour = np.log(abs(self._brightness) / self._blood[..., None] + TINY).std(axis=1).min(axis=0)
        self._counted = self.xp.asarray(1 / (1 + (colour * (not stated.specimen.living) / (2 * beliefs.EDGE[1])) ** 8))

    @property
    def applies(self) -> bool:
        return self.count > 0

    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        """The mean log fluence under which each vessel is whole blood, of the saturation that its colour has."""
        logs, offset = to_host(self.xp.stack([point.fluence, -image.haze]) @ self._places)
        scattering = np.exp(self.scene.stated.scattering[0])
        seen = np.log(np.maximum(self._brightness + offset, abs(self._brightness) / 2 + TINY))
        wanted = seen - np.log(self._blood / streaming(self._blood, scattering))[..., None]
        best = (wanted - logs).var(axis=1).argmin(axis=0) if len(logs) > 1 else np.full(self.count, len(wanted) // 2)
        self._wanted = self.xp.asarray(wanted.mean(axis=1)[best, np.arange(self.count)])
        return 0.0

    def _excess(self, point: Point) -> Array:
        haemoglobin = self.scene.unknowns.haemoglobin.change(point.weights)[..., :1]
        return (point.fluence.mean(axis=-2) @ self._places + haemoglobin) / beliefs.VESSEL_IN_IMAGE

    def _off(self, point: Point) -> tuple[Array, Array]:
        """In deviations, and the factor on those. A blur makes a vessel dimmer than blood, but hardly brighter."""
        off = self._excess(point) - self._wanted / beliefs.VESSEL_IN_IMAGE
        factor = self.xp.where(off < -1, STEEPER, 1.0)
        return factor * (off + 1) - 1, factor

    def cost(self, point: Point, image: Image) -> Array:
        """Student's loss, since what looks like a vessel may be something else."""
        return TAILS / 2 * self.xp.log1p(self._off(point)[0] ** 2 / TAILS) @ self._counted

    def expand(self, point: Point, image: Image) -> Expansion:
        (off, factor), images = self._off(point), self.scene.images
        weight = (self._counted / (1 + off**2 / TAILS)) ** 0.5

        def add_gradient(values: Array, out: Point) -> None:
            force = weight * factor * values / (beliefs.VESSEL_IN_IMAGE * images)
            out.fluence[:] += self._places @ force
            self.scene.unknowns.haemoglobin.add_gradient(force.sum() * self.xp.ones(images), out.weights)

        return Expansion(weight * off, lambda step: weight * factor * self._excess(step), add_gradient)
