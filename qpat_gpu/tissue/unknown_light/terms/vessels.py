"""In a living specimen, a large vessel is whole blood. That tells the fluence there, whatever the scanner has lost.

    residual = (log fluence + log haemoglobin − log(the vessel's brightness / gain / blood's absorption)) / its SD

The logarithms are means over the images. The loss is Student's, since what looks like a vessel may be something else.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.backend.fusion import fused
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.artefacts import SKIN_ECHO
from qpat_gpu.tissue.unknown_light.artefacts.skin_echo import without_skin_colour
from qpat_gpu.tissue.unknown_light.fluence import Point, shading_factor, streaming_factor
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import Linearisation, Term, student_cost, student_scale
from qpat_gpu.tissue.unknown_light.vessel_search import Spot, find_vessels

SATURATIONS = np.linspace(0.5, 1, 26)  # from a vein to an artery
DYE_OVER_BLOOD = np.geomspace(0.03, 3, 30)  # in their mean absorption
FEWEST_WAVELENGTHS = 3  # to tell blood by its colour


@fused
def _excess_light(log_fluence: Array, log_haemoglobin: Array, implied_log_fluence: Array, sd: float) -> Array:
    return (log_fluence + log_haemoglobin - implied_log_fluence) / sd


def _kinds_of_blood(oxy: np.ndarray, deoxy: np.ndarray, dyes: np.ndarray) -> np.ndarray:
    """(kinds, images): of each saturation, and then with each amount of each dye that was named."""
    plain = deoxy + SATURATIONS[:, None] * (oxy - deoxy)
    as_strong = [plain.mean() * dye / (dye.mean() + TINY) for dye in np.nan_to_num(dyes)]
    return np.vstack([plain, *(plain + share * dye for dye in as_strong for share in DYE_OVER_BLOOD)])


def _vessels_in(scene: Scene) -> list[Spot]:
    scan, images = scene.scan, np.nan_to_num(scene.scan.images)
    searched = [images.mean(axis=0)]
    if SKIN_ECHO in scene.model.artefacts:
        # The skin's echo hides vessels, and cancels in an image without the skin's colour.
        skin_colour = scene.model.artefacts[SKIN_ECHO].scatter.sum(axis=1)
        searched.append(without_skin_colour(images, skin_colour, scan.wavelengths))
    in_each = scene.backend.each(partial(find_vessels, scan.cells, noise=float(scan.white_noise.mean())), searched)
    if len(in_each) == 1:
        return in_each[0]

    spots = [*in_each[0], *in_each[1]]
    clearest: list[Spot] = []
    for spot in sorted(spots, key=lambda spot: -spot.probability):
        if not any((spot.inside & other.inside).any() for other in clearest):
            clearest.append(spot)
    return clearest


class WholeBloodVessels(Term):
    evidence = "large vessels being whole blood"

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        cells, specimen, wavelengths = scene.cells, scene.beliefs.specimen, scene.scan.wavelengths
        oxy, deoxy = haemoglobin_spectra(wavelengths)
        self._blood = _kinds_of_blood(oxy, deoxy, scene.beliefs.dyes)

        colour_can_tell = specimen.may_live and len(set(wavelengths.tolist())) >= FEWEST_WAVELENGTHS
        may_be_blood = (specimen.living or colour_can_tell) and np.isfinite(oxy).all()
        self._spots = spots = _vessels_in(scene) if may_be_blood else []
        probabilities = np.array([spot.probability for spot in spots])
        self.count = int((probabilities > 1 / 2).sum())
        heard = scene.scan.losses.bulk_heard
        self._sd = heard * priors.vessel_sd + (1 - heard) * priors.vessel_sd_in_high_band
        self._log_spot_over_vessel = priors.spot_over_vessel * heard * scene.scan.under_probe
        if not spots:
            return

        insides, pixel_images = [spot.inside for spot in spots], scene.scan.images
        shares = np.vstack([cells.means(1.0 * inside[None]) for inside in insides]) * cells.tissue
        self._mean_over_vessel = self.xp.asarray((shares / shares.sum(axis=1, keepdims=True)).T)  # (cells, vessels)
        self._brightness = np.array([np.nanmedian(pixel_images[:, inside], axis=1) for inside in insides]).T
        # Where nothing says that the sample lives, only a spot of about blood's colour is a vessel.
        unlike_blood = np.log(abs(self._brightness) / self._blood[..., None] + TINY).std(axis=1).min(axis=0)
        doubt = soft_step(unlike_blood, 2 * priors.edge_colour_sd, power=8) * (not specimen.living)
        # A volume shows each vessel in many planes, and their errors are the same.
        independent = 1.0 if cells.lattice.ndim == 2 else min(priors.most_vessels_in_volume / probabilities.sum(), 1.0)
        self._credibility = self.xp.asarray(independent * probabilities * (1 - doubt))

    @property
    def applies(self) -> bool:
        return len(self._spots) > 0

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        """The mean log fluence under which each vessel is whole blood, of the kind that its colour shows."""
        log_gain = self.scene.parameters.log_gain.at(point.weights)
        on_cells = self.xp.stack([point.log_fluence, image.background, log_gain])
        log_fluence, background, log_gain = to_host(on_cells @ self._mean_over_vessel)
        log_brightness = np.log(np.maximum(self._brightness - background, abs(self._brightness) / 2 + TINY))
        log_brightness -= log_gain + self._log_spot_over_vessel
        scattering = np.exp(self.scene.beliefs.log_scattering.mean)
        apparent_blood = self._blood / streaming_factor(self._blood, scattering)
        apparent_blood /= shading_factor(apparent_blood, scattering, self.scene.cells)
        implied = log_brightness - np.log(apparent_blood)[..., None]  # (kinds, images, vessels)

        if self.scene.images > 1:
            kind = (implied - log_fluence).var(axis=1).argmin(axis=0)
        else:
            kind = np.full(len(self._spots), len(SATURATIONS) // 2)
        self._implied_log_fluence = self.xp.asarray(implied.mean(axis=1)[kind, np.arange(len(self._spots))])

    def _residual(self, point: Point) -> Array:
        log_fluence = point.log_fluence.mean(axis=0) @ self._mean_over_vessel
        log_haemoglobin = self.scene.parameters.log_haemoglobin.change(point.weights)[0]
        return _excess_light(log_fluence, log_haemoglobin, self._implied_log_fluence, self._sd)

    def cost(self, point: Point, image: ModelImage) -> Array:
        return student_cost(self._residual(point)) @ self._credibility

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        residual, haemoglobin = self._residual(point), self.scene.parameters.log_haemoglobin
        weight = self._credibility**0.5 * student_scale(residual)
        per_fluence = weight / (self._sd * self.scene.images) * self._mean_over_vessel  # (cells, vessels)
        per_haemoglobin = haemoglobin.modes[:, :1] * weight / self._sd  # (its weights, vessels)

        def apply(step: Point) -> Array:
            return step.log_fluence.sum(axis=-2) @ per_fluence + step.weights[..., haemoglobin.span] @ per_haemoglobin

        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.log_fluence[:] += per_fluence @ residual
            gradient.weights[haemoglobin.span] += per_haemoglobin @ residual

        return Linearisation(weight * residual, apply, add_gradient)
