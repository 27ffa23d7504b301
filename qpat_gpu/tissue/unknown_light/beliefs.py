"""What is believed of the tissue before the fit: what the user states, or else what such a specimen is like."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.specimens import Specimen, specimen_named
from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, absorption_of
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition


class Gaussian(NamedTuple):
    """value = mean + sum over k of weight_k × modes[k], with standard normal weights."""

    mean: np.ndarray
    modes: np.ndarray  # (weights, *mean.shape)

    def of_images(self, chosen: np.ndarray) -> Gaussian:
        return Gaussian(self.mean[chosen], self.modes[:, chosen])


class SliceModel(NamedTuple):
    """How a 2D image's plane loses light: under a Gaussian beam, or else at a fixed rate."""

    beam_sd: float | None
    loss: float  # B², if there is no beam
    loss_sd: float


@dataclass(frozen=True)
class Beliefs:
    specimen: Specimen
    slice: SliceModel
    log_scattering: Gaussian  # (images,)
    log_bulk: Gaussian  # (images,): the absorption of the commonest tissue
    water_and_fat: Gaussian  # (images,): what they absorb
    dyes: np.ndarray  # (dyes, images): the spectra of those that were named
    scattering_exponent: float  # the scattering follows the absorption to this power

    def of_images(self, chosen: np.ndarray) -> Beliefs:
        bulk = self.log_bulk.of_images(chosen)
        return replace(
            self,
            log_scattering=self.log_scattering.of_images(chosen),
            log_bulk=bulk._replace(modes=bulk.modes[bulk.modes.any(axis=1)]),
            water_and_fat=self.water_and_fat.of_images(chosen),
            dyes=self.dyes[:, chosen],
        )


def _slice_model(problem: Problem, scan: Acquisition) -> SliceModel:
    measurement = problem.measurement
    if scan.beam_sd is not None:
        return SliceModel(scan.beam_sd, 0.0, priors.slice_loss_sd)
    if measurement.transverse_decay or len(measurement.grid) == 3:
        decay = measurement.transverse_decay / CENTIMETRES[measurement.length_unit]
        return SliceModel(None, decay**2, priors.slice_loss_sd)
    if scan.losses.slice_sd:
        return SliceModel(priors.usual_beam_sd, 0.0, priors.unstated_beam_loss_sd)
    return SliceModel(None, priors.least_slice_loss, priors.unstated_beam_loss_sd)


def _log_scattering(problem: Problem, specimen: Specimen, wavelengths: np.ndarray) -> Gaussian:
    """log μs′ = level − slope × log(λ / 800 nm). The weights are the errors of the level and of the slope."""
    measurement, stated = problem.measurement, problem.stated_bulk
    per_slope = -np.log(wavelengths / REFERENCE_WAVELENGTH)

    if measurement.background_scattering is None and measurement.background_diffusion is None:
        slope, slope_sd = specimen.slope
        if measurement.scattering_slope is not None:
            slope, slope_sd = measurement.scattering_slope, priors.stated_slope_sd
        mean, level_sd = np.log(specimen.scattering.typical) + slope * per_slope, specimen.scattering.sd
    else:
        mean, level_sd = np.log(np.repeat(stated.implied_scattering(), problem.lights)), priors.stated_scattering_sd
        slope_sd = specimen.slope.sd if stated.slope_assumed else priors.stated_slope_sd

    modes = [np.full(len(wavelengths), level_sd)]
    if len(problem.channels) > 1:
        modes.append(slope_sd * per_slope)
    return Gaussian(mean, np.array(modes))


def _log_bulk(problem: Problem, specimen: Specimen, wavelengths: np.ndarray) -> Gaussian:
    """Unless it is stated, the weights are the bulk's blood, its saturation, and each wavelength's own departure."""
    each_wavelength = np.repeat(np.eye(len(problem.channels)), problem.lights, axis=1)
    if problem.stated_bulk.absorption is not None:
        stated = np.repeat(problem.stated_bulk.absorption, problem.lights)
        return Gaussian(np.log(stated), priors.stated_absorption_sd * each_wavelength)

    usual = specimen.usual_absorption(wavelengths)
    modes = [np.full(len(wavelengths), usual.sd)]
    if len(problem.channels) > 1:
        # What may hold a dye may have any colour.
        only_blood = specimen.living and not problem.settings.chromophores
        modes += [
            usual.per_saturation_sd,
            *(each_wavelength * (priors.bulk_colour_sd if only_blood else priors.edge_sd)),
        ]
    return Gaussian(np.log(usual.absorption), np.array(modes))


def _water_and_fat(specimen: Specimen, wavelengths: np.ndarray) -> Gaussian:
    water, fat = absorption_of("water", wavelengths), absorption_of("fat", wavelengths)
    usual = specimen.water.typical * water + specimen.fat.typical * fat
    return Gaussian(usual, np.array([specimen.water.sd * water, specimen.fat.sd * fat]))


def _scattering_exponent(problem: Problem) -> float:
    """0 holds the scattering uniform. A stated Kubelka-Munk ratio ties it to the absorption, which is 1."""
    settings = problem.settings
    if settings.prior_exponent is not None:
        return settings.prior_exponent
    return 1.0 if settings.scattering_ratio is not None and problem.lights == 1 else 0.0


def gather_beliefs(problem: Problem, scan: Acquisition) -> Beliefs:
    specimen, wavelengths = specimen_named(problem.measurement.specimen), scan.wavelengths
    usable_wavelengths = wavelengths if problem.in_nanometres else np.full(len(wavelengths), REFERENCE_WAVELENGTH)
    return Beliefs(
        specimen=specimen,
        slice=_slice_model(problem, scan),
        log_scattering=_log_scattering(problem, specimen, usable_wavelengths),
        log_bulk=_log_bulk(problem, specimen, usable_wavelengths),
        water_and_fat=_water_and_fat(specimen, wavelengths),
        dyes=np.repeat(problem.dyes, problem.lights, axis=1),
        scattering_exponent=_scattering_exponent(problem),
    )
