"""From a fitted point to the solver's estimate."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.water import energy_at_tissue, transmission
from qpat_gpu.inputs.references import references_in
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.assessment import assess
from qpat_gpu.tissue.common.edges import measure_jumps
from qpat_gpu.tissue.common.point_spread import estimate_point_spread
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.estimate import Choices, Estimate, Uncertainty
from qpat_gpu.tissue.unknown_light.artefacts.haze import haze_out_of_reach
from qpat_gpu.tissue.unknown_light.fluence import Point, Transport
from qpat_gpu.tissue.unknown_light.maps.budget import variance_budget
from qpat_gpu.tissue.unknown_light.maps.corrections import Corrected, corrected_maps, rough_maps
from qpat_gpu.tissue.unknown_light.maps.neighbours import neighbours_of
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.posterior import Posterior
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms import priors_on_pixels
from qpat_gpu.tissue.unknown_light.wavelengths import images_to_fit, lighting_of_all

PIXEL_VARIANCE = 1 / 6  # in pixels²: the part of an edge's squared width that the pixels themselves give


class Evidence(NamedTuple):
    """What a finished fit knows of itself, besides its posterior."""

    vessels: int
    blood_spectra: bool
    light_excess: tuple[float, float] | None = None  # over a calibration's: as a factor, and in SDs
    unlogged_jitter: float = 0.0  # in a frame that takes this light from another
    is_fitted_frame: bool = True


class FittedLight:
    """Without `evidence` the fit is unfinished, and its maps are rough and have no intervals."""

    def __init__(
        self,
        problem: Problem,
        model: ScanModel,
        scene: Scene,
        point: Point,
        transport: Transport,
        evidence: Evidence | None,
        point_spread: float | None = None,
    ) -> None:
        self.problem, self.model, self.scene = problem, model, scene
        self.point, self.transport, self.evidence = point, transport, evidence
        self._known_point_spread = problem.settings.point_spread if point_spread is None else point_spread

    @cached_property
    def pixels(self) -> Pixels:
        problem, model = self.problem, self.model
        pixels = Pixels(
            problem, model, lighting_of_all(self.scene, self.point, self.transport, images_to_fit(model), model)
        )
        pixels.unlogged_jitter = self.evidence.unlogged_jitter if self.evidence else 0.0
        pixels.priors = priors_on_pixels()
        if self.evidence is not None and self._known_point_spread is not None:
            pixels.point_spread = self._known_point_spread
        elif self.evidence is not None:
            edge_width = estimate_point_spread(problem.model, measure_jumps(problem.channels[0], pixels.light[0]))
            pixels.point_spread = max(edge_width**2 - PIXEL_VARIANCE, 0) ** 0.5
        return pixels

    def maps(self) -> Corrected:
        return rough_maps(self.pixels) if self.evidence is None else corrected_maps(self.pixels)

    def rough_absorption(self) -> Array:
        return rough_maps(self.pixels).absorption

    def _light_colour(self) -> list[float]:
        """The light that arrives over the logged energy, at each wavelength, with a geometric mean of 1."""
        scan, fitted = self.model.scan, self.scene.scan.wavelengths
        log_light = self.scene.host_parameters.log_light.at(to_host(self.point.weights)).mean(axis=1)
        order = np.argsort(fitted)
        log_colour = np.interp(scan.wavelengths[:: scan.lights], fitted[order], log_light[order])
        log_colour += np.log(transmission(self.problem.measurement))
        return np.exp(log_colour - log_colour.mean()).tolist()

    def _choices(self, posterior: Posterior | None) -> Choices:
        scan, problem, pixels = self.model.scan, self.problem, self.pixels
        beliefs, parameters, weights = self.model.beliefs, self.scene.host_parameters, to_host(self.point.weights)
        bulk, scattering = to_host(pixels.bulk[:, 0]), to_host(pixels.scattering[:, 0])
        water, fat = beliefs.specimen.water, beliefs.specimen.fat
        water_weight, fat_weight = weights[parameters.water_and_fat.span]
        choices: Choices = {
            "point_spread": pixels.point_spread,
            "scattering": "tied" if beliefs.scattering_exponent else "held",
            "shape": "labels" if problem.settings.shape == "labels" else "nodes",
            "prior_exponent": [beliefs.scattering_exponent] * len(bulk),
            "background_absorption": bulk.tolist(),
            "background_diffusion": (1 / (3 * (bulk + scattering))).tolist(),
            "scale": [channel.nominal_scale for channel in problem.channels],
            "light": "corrected" if problem.channels[0].light_known else "estimated",
        }
        if references := references_in(problem.measurement, problem.settings.reference_saturation):
            choices["reference_labels"] = list(references)
            choices["saturation_is_given"] = self.evidence is None or self.evidence.is_fitted_frame
            choices["light_colour"] = self._light_colour()
        if beliefs.light is not None:
            choices["calibrated_level"] = True
        if self.evidence is None or posterior is None:
            return choices

        if self.evidence.light_excess is not None:
            choices["light_over_calibration"], choices["calibration_disagreement"] = self.evidence.light_excess
        if self.evidence.unlogged_jitter:
            choices["unlogged_jitter"] = self.evidence.unlogged_jitter
        if not self.evidence.blood_spectra:
            choices["blood_spectra"] = False
        return choices | {
            "level_uncertainty": posterior.level_sd,
            "level_rests_on": posterior.level_shares,
            "level_disagreement": posterior.disagreement,
            "toward_cope": float(parameters.toward_cope.at(weights)[0]),
            "vessels": self.evidence.vessels,
            "first_layer_loss": float(parameters.first_layer_loss.at(weights).mean()),
            "haze": float(abs(parameters.background.at(weights)[:, scan.cells.tissue]).mean()),
            "haze_out_of_reach": haze_out_of_reach(scan),
            "water": float(np.clip(water.typical + water.sd * water_weight, 0, 1)),
            "fat": float(np.clip(fat.typical + fat.sd * fat_weight, 0, 1)),
        }

    def _uncertainty(self, maps: Corrected, posterior: Posterior | None) -> Uncertainty | None:
        if posterior is None or not self.problem.settings.uncertainty:
            return None
        budget = variance_budget(self.pixels, maps, posterior)
        bulk_scattering_sd = self.model.beliefs.log_scattering.modes[0, 0]
        scattering_sd = float(np.hypot(priors.local_scattering_sd, bulk_scattering_sd))
        xp = self.pixels.xp
        return Uncertainty(budget, xp.broadcast_to(xp.full(1, scattering_sd), maps.absorption.shape))

    def _against_the_data(self, maps: Corrected) -> tuple[Array, Array, Array]:
        """The fluence, the residual and the visibility."""
        problem, pixels, xp = self.problem, self.pixels, self.pixels.xp
        # Back from the fit's unit to pressure / Γ.
        energy_unit = xp.asarray(self.model.scan.unit * energy_at_tissue(problem.measurement))[:, None, None]
        absorbed = maps.apparent[:, None] * pixels.light
        predicted = absorbed * pixels.tissue + pixels.background - pixels.lost_bulk
        light = energy_unit * pixels.light / pixels.streaming_at(maps.apparent)[:, None]
        residual, visibility = assess(
            problem, light, energy_unit * predicted, energy_unit * absorbed, energy_unit * pixels.noise
        )
        scales = xp.asarray([channel.nominal_scale for channel in problem.channels])[:, None, None]
        return light / (pixels.gain * scales * problem.centimetres_per_unit), residual, visibility

    def estimate(self, maps: Corrected, posterior: Posterior | None) -> Estimate:
        problem, pixels = self.problem, self.pixels
        diffusion = 1 / (3 * (maps.absorption + pixels.scattering_at(maps.apparent)))
        if bounds := problem.settings.diffusion_bounds:
            diffusion = diffusion.clip(*(bound * problem.centimetres_per_unit for bound in bounds))

        fluence, residual, visibility = self._against_the_data(maps)
        return Estimate(
            absorption=maps.absorption,
            diffusion=diffusion,
            fluence=fluence,
            residual=residual,
            visibility=visibility,
            choices=self._choices(posterior),
            uncertainty=self._uncertainty(maps, posterior),
            neighbours=None if self.evidence is None else neighbours_of(maps.absorption, pixels),
            skin=None if self.evidence is None else pixels.depth < priors.skin_depth,
        )
