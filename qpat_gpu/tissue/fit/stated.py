"""What the measurement and its specimen say before the fit, per image and in cm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, built_in_spectrum
from qpat_gpu.inputs.measurement import FULL_WIDTHS, Fidelity, Measurement
from qpat_gpu.inputs.validation import CENTIMETRES, TINY
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.specimens import Specimen, specimen_named

Prior = tuple[np.ndarray, np.ndarray]
"""The mean (images,) and the loadings (weights, images)."""


class Slice(NamedTuple):
    """How a 2D image's plane loses light: under a beam of this deviation, or else at this squared rate."""

    beam: float | None
    loss: float
    spread: float
    fading: tuple[float, float] = (0.0, 0.0)  # the mean and the spread of that unknown


class Stated(NamedTuple):
    specimen: Specimen
    wavelengths: np.ndarray
    lights: np.ndarray  # each image's number
    pulse_energies: bool
    light: np.ndarray  # (images, cells): the log of its shape
    slice: Slice
    scattering: Prior
    bulk: Prior
    water_and_fat: Prior
    exponent: float  # scattering follows absorption to this power

    def rows(self, chosen: np.ndarray) -> Stated:
        def part(prior: Prior) -> Prior:
            return prior[0][chosen], prior[1][:, chosen]

        mean, loadings = part(self.bulk)
        bulk = mean, loadings[loadings.any(axis=1)]
        each = {name: getattr(self, name)[chosen] for name in ("wavelengths", "lights", "light")}
        return self._replace(
            **each, scattering=part(self.scattering), bulk=bulk, water_and_fat=part(self.water_and_fat)
        )


def _slice(measurement: Measurement, fidelity: Fidelity, specimen: Specimen) -> Slice:
    """A thick slice hears the light beside its middle too, which is as if the beam were wider."""
    centimetres, thickness = CENTIMETRES[measurement.length_unit], fidelity.slice_deviation
    mixing = beliefs.THICK_FADING * thickness
    spread = mixing * (2 if specimen.may_live else 1 / 3) + 4 * fidelity.doubt**2
    fading = -mixing * (1 + specimen.living) * fidelity.all_round, spread
    if measurement.beam_height is not None:
        beam = measurement.beam_height * centimetres / FULL_WIDTHS
        return Slice(float(np.hypot(beam, thickness)), 0.0, beliefs.SLICE_LOSS + thickness / 4, fading)
    if measurement.transverse_decay or len(measurement.grid) == 3:
        return Slice(None, (measurement.transverse_decay / centimetres) ** 2, beliefs.SLICE_LOSS)
    if thickness:
        return Slice(float(np.hypot(beliefs.USUAL_BEAM, thickness)), 0.0, beliefs.SLICE_LOSS + thickness, fading)
    return Slice(None, beliefs.LEAST_SLICE_LOSS, 1.0)


def _light(measurement: Measurement, cells: Cells) -> np.ndarray:
    """Only the smooth shape of a stated light counts, and the data may overrule it."""
    count = int(np.prod(measurement.images.shape[:2]))
    if measurement.illumination is None:
        return np.zeros((count, cells.lattice.size))
    on_surface = np.zeros(cells.pixels.shape)
    on_surface.reshape(-1)[measurement.geometry.surface] = 1
    light = np.broadcast_to(measurement.illumination, measurement.images.shape).reshape(count, *cells.pixels.shape)
    weight = cells.means(on_surface[None])[0]
    level = cells.smoothed(cells.means(np.where(on_surface, light, 0.0)) / (weight + TINY), weight, beliefs.SKIN_DEPTH)
    return np.log(level / level.max(axis=1, keepdims=True) + np.exp(-3))


def _scattering(problem: Problem, specimen: Specimen, wavelengths: np.ndarray) -> Prior:
    measurement, lights = problem.measurement, problem.model.lights
    tilt, channels = -np.log(wavelengths / REFERENCE_WAVELENGTH), problem.channels
    if measurement.background_scattering is None and measurement.background_diffusion is None:
        slope = measurement.scattering_slope
        mean = np.log(specimen.scattering.typical) + tilt * (specimen.slope.typical if slope is None else slope)
        spreads = specimen.scattering.spread, specimen.slope.spread if slope is None else beliefs.STATED_SLOPE
    else:
        values = [c.scattering or 1 / (3 * (c.diffusion or 1)) - (c.absorption or 0) for c in channels]
        mean = np.log(np.repeat(values, lights).clip(1e-6) / problem.centimetres)
        spreads = beliefs.STATED_SCATTERING, specimen.slope.spread if problem.slope_assumed else beliefs.STATED_SLOPE
    return mean, np.array([spreads[0] + 0 * tilt, spreads[1] * tilt])[: 1 + (len(channels) > 1)]


def _bulk(problem: Problem, specimen: Specimen, wavelengths: np.ndarray) -> Prior:
    lights, count = problem.model.lights, len(problem.channels)
    each = np.repeat(np.eye(count), lights, axis=1)
    if problem.measurement.background_absorption is not None:
        values = np.repeat([channel.absorption or 0.0 for channel in problem.channels], lights)
        return np.log(values / problem.centimetres), beliefs.STATED_ABSORPTION * each
    usual, spread, by_saturation = specimen.usual_absorption(wavelengths)
    # What may hold a dye may have any colour.
    colour = beliefs.EDGE[1] if specimen.living and not problem.settings.chromophores else beliefs.EDGE[0]
    loadings = np.vstack([spread + 0 * usual, by_saturation, colour * each])
    return np.log(usual), loadings[: 1 if count == 1 else None]


def stated_values(problem: Problem, cells: Cells) -> Stated:
    measurement, settings, lights = problem.measurement, problem.settings, problem.model.lights
    specimen, fidelity = specimen_named(measurement.specimen), measurement._provenance.fidelity or Fidelity()
    given = np.repeat([REFERENCE_WAVELENGTH] if measurement.wavelengths is None else measurement.wavelengths, lights)
    water, fat = (np.nan_to_num(built_in_spectrum(name).at(given)) for name in ("water", "fat"))
    usual = specimen.water.typical * water + specimen.fat.typical * fat
    wavelengths = given if problem.in_nanometres else REFERENCE_WAVELENGTH + 0 * given
    tied = 1.0 * (settings.scattering_ratio is not None and lights == 1)
    return Stated(
        specimen,
        given,
        np.arange(len(given)) % lights,
        measurement.pulse_energy is not None,
        _light(measurement, cells),
        _slice(measurement, fidelity, specimen),
        _scattering(problem, specimen, wavelengths),
        _bulk(problem, specimen, wavelengths),
        (usual, np.array([specimen.water.spread * water, specimen.fat.spread * fat])),
        tied if settings.prior_exponent is None else settings.prior_exponent,
    )
