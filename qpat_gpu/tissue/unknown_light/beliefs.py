"""What is believed of the tissue and its light before the fit: what the user states, or else what is usual."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.specimens import Specimen, specimen_named
from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, absorption_of
from qpat_gpu.inputs.calibration import TILT_LENGTH
from qpat_gpu.inputs.references import Reference, references_in
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.common.smooth_modes import smooth_modes
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.calibrated_light import ExpectedLight, expected_light

UNKNOWN_SCALE_SD = 30.0  # of a logarithm that may be anything
TINT_MODES = 5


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

    # What a calibration or a region of known saturation says of the light.
    light: ExpectedLight | None
    energy_sd: np.ndarray  # (images,): of each one's log energy
    log_tint: Gaussian  # (images,): a smooth error of the light's colour
    references: list[Reference]

    def of_images(self, chosen: np.ndarray) -> Beliefs:
        bulk = self.log_bulk.of_images(chosen)
        return replace(
            self,
            log_scattering=self.log_scattering.of_images(chosen),
            log_bulk=bulk._replace(modes=bulk.modes[bulk.modes.any(axis=1)]),
            water_and_fat=self.water_and_fat.of_images(chosen),
            dyes=self.dyes[:, chosen],
            energy_sd=self.energy_sd[chosen],
            log_tint=self.log_tint.of_images(chosen),
        )


def slice_model(problem: Problem, scan: Acquisition, is_real_scanner: bool) -> SliceModel:
    """A real scanner's beam ends across the slice. A thin slice of another kind may have been simulated in 2D."""
    measurement = problem.measurement
    if scan.beam_sd is not None:
        return SliceModel(scan.beam_sd, 0.0, priors.slice_loss_sd)
    if measurement.transverse_decay or len(measurement.grid) == 3:
        decay = measurement.transverse_decay / CENTIMETRES[measurement.length_unit]
        return SliceModel(None, decay**2, priors.slice_loss_sd)
    if scan.losses.slice_sd or is_real_scanner:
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


def _energy_sd(problem: Problem, scan: Acquisition) -> np.ndarray:
    measurement = problem.measurement
    if (calibration := measurement.calibration) is None:
        return np.full(len(scan.values), priors.pulse_energy_sd if scan.energies_stated else UNKNOWN_SCALE_SD)
    of_pulse = priors.pulse_energy_sd if scan.energies_stated else priors.laser_jitter_sd
    return np.repeat(np.hypot(of_pulse, calibration.colour_sd_at(measurement.wavelengths)), problem.lights)


def _log_tint(problem: Problem, wavelengths: np.ndarray) -> Gaussian:
    """With neither a calibration nor a reference, no scan can tell a tint from saturation, and none is allowed."""
    modes = np.zeros((0, len(wavelengths)))
    if (calibration := problem.measurement.calibration) is not None:
        modes = calibration.tilt_sd * (wavelengths - wavelengths.mean())[None] / TILT_LENGTH
    elif problem.settings.reference_saturation:
        modes = smooth_modes(
            (wavelengths - wavelengths.mean())[:, None], {priors.tint_length: priors.tint_sd}, TINT_MODES
        )
    return Gaussian(np.zeros(len(wavelengths)), modes)


def gather_beliefs(problem: Problem, scan: Acquisition) -> Beliefs:
    specimen, wavelengths = specimen_named(problem.measurement.specimen), scan.wavelengths
    usable_wavelengths = wavelengths if problem.in_nanometres else np.full(len(wavelengths), REFERENCE_WAVELENGTH)
    return Beliefs(
        specimen=specimen,
        slice=slice_model(problem, scan, problem.measurement.calibration is not None),
        log_scattering=_log_scattering(problem, specimen, usable_wavelengths),
        log_bulk=_log_bulk(problem, specimen, usable_wavelengths),
        water_and_fat=_water_and_fat(specimen, wavelengths),
        dyes=np.repeat(problem.dyes, problem.lights, axis=1),
        scattering_exponent=_scattering_exponent(problem),
        light=expected_light(problem.measurement, scan),
        energy_sd=_energy_sd(problem, scan),
        log_tint=_log_tint(problem, wavelengths),
        references=list(references_in(problem.measurement, problem.settings.reference_saturation).values()),
    )
