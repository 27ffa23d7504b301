"""The solver for an image that has lost its fading. It has one step.

absorption = the usual bulk + whole blood × (what stands out / the usual light at its depth) / the brightest of that
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.colour import UNSEEN_ECHO, ColourModel, expected_echo
from qpat_gpu.blood.specimens import specimen_named
from qpat_gpu.blood.spectra import REFERENCE_WAVELENGTH, haemoglobin_spectra
from qpat_gpu.blood.water import water_optical_depth
from qpat_gpu.inputs.settings import SETTING_NAMES
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.estimate import Choices, Estimate, SaturationRange, Uncertainty, Variance
from qpat_gpu.tissue.lost_fading.local_spectra import blurred, local_spectra
from qpat_gpu.tissue.lost_fading.recognition import ENVELOPE, SIGNED
from qpat_gpu.tissue.solver import Checkpoint, Solver, Stop, with_step
from qpat_gpu.tissue.unknown_light.acquisition import absorbed_energy, is_under_probe
from qpat_gpu.tissue.unknown_light.cells import Cells

SKIN_REACH = 0.15  # cm, to which the skin's own lobes reach under a probe
DEPTHS = np.array([0.05, 0.15, 0.3, 0.5, 0.75, 1.1, 1.6])  # cm, at which the light's colour is modelled
FIT_SPACING, MOST_FITTED = 0.04, 6000  # cm between the places whose spectra are fitted, and their number
DETAIL_DIAMETER = 0.1  # cm. Only fine detail is fitted: a wide vessel's rim, which is shaded as little as a thin one
ENERGY_SD = 0.04  # of each wavelength, where the pulses' energies are not stated
PIXEL_SHAPE_SD = 0.02  # what a pixel's spectrum has of its neighbours', however clear it is
ECHO_SHARES = {SIGNED: 0.015, ENVELOPE: 0.035}  # of the echo in a region as a whole, that is left in its fine detail
CLEAR_NOISE = 0.15  # the relative noise at which a place is half visible
STANDS_OUT = 2.0  # the brightness over that of the clutter round it, at which a place is half visible
CLUTTER_LENGTH = 0.5  # cm
DEEPEST_COMPENSATED = 0.8  # cm; any deeper, and the correction would only magnify noise
BRIGHTEST_QUANTILE = 0.995
# SDs of log absorption: of a vessel in a living specimen; of anything else; and of the light's colour.
VESSEL_SD, UNKNOWN_SD, COLOUR_SD = 0.5, 1.4, 0.08


@dataclass(frozen=True, kw_only=True)
class LostFadingState(Checkpoint):
    solver = "lost fading"


class _Colours(NamedTuple):
    spectra: np.ndarray  # (wavelengths, *grid)
    relative_noise: np.ndarray  # (*grid)
    skin: np.ndarray | None  # (wavelengths,): under a probe, the skin's mean spectrum


class LostFadingSolver(Solver):
    """`form` is "signed" or "envelope"."""

    unused_settings = tuple(set(SETTING_NAMES) - {"fading", "uncertainty", "chromophores", "max_iterations"})

    def __init__(self, problem: Problem, form: str) -> None:
        measurement = problem.measurement
        self._problem, self._form, self._specimen = problem, form, specimen_named(measurement.specimen)
        self._spacing = np.multiply(measurement.spacing, problem.centimetres_per_unit)
        self._mask = measurement.geometry.mask
        images = np.nan_to_num(absorbed_energy(measurement)).reshape(measurement.images.shape).sum(axis=1)
        self._images = images / abs(images).max()

        cells = Cells(self._mask, self._spacing, abs(self._images).mean(axis=0))
        self._depth = cells.pixel_depth.clip(0)
        self._under_probe = is_under_probe(measurement, cells) or measurement.specimen in ("limb", "breast")
        stated = measurement.wavelengths is not None and problem.in_nanometres
        self._wavelengths = measurement.wavelengths if stated else np.full(len(images), REFERENCE_WAVELENGTH)
        self.state = LostFadingState(stage="done", history=with_step({}, objective=0.0, stage="spectra"))
        self.advance()

    def advance(self) -> None:
        self.stop = Stop("an image without its fading needs no steps", converged=True)

    def _colours(self) -> _Colours:
        """Under a probe the skin would outshine what lies just below it, so the two are kept apart."""
        skin, is_envelope = self._mask & (self._depth < SKIN_REACH), self._form == ENVELOPE
        if not self._under_probe or skin.sum() > self._mask.sum() / 2:
            return _Colours(*local_spectra(self._images, self._mask, self._spacing, is_envelope), None)
        above, below = (
            local_spectra(self._images, part, self._spacing, is_envelope) for part in (skin, self._mask & ~skin)
        )
        brightness = above.spectra.mean(axis=0)[skin]
        skin_spectrum = above.spectra[:, skin] @ brightness / brightness.sum()
        spectra, noise = (np.where(skin, *parts) for parts in zip(above, below))
        return _Colours(spectra, noise, skin_spectrum)

    def _saturation(self, colours: _Colours) -> SaturationRange | None:
        """Fitted at a few thousand places, each with the model of its depth. A pixel takes the nearest place's."""
        from scipy import ndimage

        problem, measurement, wavelengths = self._problem, self._problem.measurement, self._wavelengths
        used = np.isfinite(haemoglobin_spectra(wavelengths)[0])
        if len(set(wavelengths[used].tolist())) < 2 or len(problem.dyes):
            return None
        affordable = (self._mask.sum() * self._spacing.prod() / MOST_FITTED) ** (1 / self._mask.ndim)
        strides = np.rint(max(FIT_SPACING, affordable) / self._spacing).clip(1).astype(int)
        fitted = np.zeros(self._mask.shape, bool)
        fitted[tuple(slice(None, None, stride) for stride in strides)] = True
        fitted = fitted & self._mask if (fitted & self._mask).any() else self._mask

        water = water_optical_depth(measurement)[used]
        energy_sd = ENERGY_SD if measurement.pulse_energy is None else priors.pulse_energy_sd
        skin = None if colours.skin is None else colours.skin[used]
        layer = np.searchsorted((DEPTHS[1:] + DEPTHS[:-1]) / 2, self._depth)
        ends = np.zeros((3, *self._mask.shape))
        for number in np.unique(layer[fitted]):
            here = fitted & (layer == number)
            spectra = colours.spectra[:, here][used].T
            model = ColourModel(
                wavelengths[used], self._specimen, water, DEPTHS[number], skin, energy_sd, DETAIL_DIAMETER
            )
            echo = (
                UNSEEN_ECHO
                if skin is None
                else ECHO_SHARES[self._form] * expected_echo(skin.mean() / spectra.mean(axis=1))
            )
            noise = np.hypot(colours.relative_noise[here], PIXEL_SHAPE_SD)
            ends[:, here] = model.fit(spectra, noise, echo, problem.backend.xp)[:3]

        nearest = ndimage.distance_transform_edt(~fitted, self._spacing, return_distances=False, return_indices=True)
        return SaturationRange(*problem.backend.xp.asarray(ends[:, *nearest].reshape(3, -1)))

    def _bulk(self) -> tuple[np.ndarray, np.ndarray]:
        """The stated or usual absorption and reduced scattering, per cm, at each wavelength."""
        stated, specimen = self._problem.stated_bulk, self._specimen
        absorption = stated.absorption
        if absorption is None:
            absorption = specimen.usual_absorption(self._wavelengths).absorption
        if stated.scattering is None and stated.diffusion is None:
            relative = (self._wavelengths / REFERENCE_WAVELENGTH) ** -specimen.slope.typical
            return absorption, specimen.scattering.typical * relative
        return absorption, stated.implied_scattering()

    def _visibility(self, colours: _Colours) -> np.ndarray:
        """What has one clear spectrum, and is brighter than the clutter round it."""
        brightness, counted = colours.spectra.mean(axis=0), self._mask * 1.0
        log_clutter = blurred(np.log(brightness) * counted, CLUTTER_LENGTH, self._spacing)
        clutter = np.exp(log_clutter / (blurred(counted, CLUTTER_LENGTH, self._spacing) + TINY))
        return soft_step(brightness, STANDS_OUT * clutter) * (1 - soft_step(colours.relative_noise, CLEAR_NOISE))

    def _share_of_blood(self, light: np.ndarray, visibility: np.ndarray) -> np.ndarray:
        """Each pixel's absorption beyond the bulk's, from 0 to 1. The brightest things below the skin have 1."""
        grey = blurred(self._images.mean(axis=0), self._spacing.min() / 2, self._spacing)
        above_lobes = np.maximum(grey - blurred(grey, CLUTTER_LENGTH / 2, self._spacing).clip(None, 0), 0)
        deepest_light = light[self._depth <= DEEPEST_COMPENSATED].min()
        compensated = above_lobes * visibility / np.maximum(light, deepest_light)
        judged = self._mask & (self._depth > SKIN_REACH)
        brightest = np.quantile(compensated[judged if judged.any() else self._mask], BRIGHTEST_QUANTILE)
        return np.tanh(2 * compensated / (brightest + TINY))

    def estimate(self) -> Estimate:
        problem, xp, colours = self._problem, self._problem.backend.xp, self._colours()
        bulk, scattering = (values.reshape(-1, *[1] * self._mask.ndim) for values in self._bulk())
        light = np.exp(-np.sqrt(3 * bulk * scattering) * self._depth)
        visibility = self._visibility(colours) * self._mask

        spectra = colours.spectra / light
        amount = self._share_of_blood(light.mean(axis=0), visibility)
        absorption = bulk + priors.whole_blood_absorption * amount * spectra / (spectra.mean(axis=0) + TINY)

        def on_device(maps: np.ndarray) -> np.ndarray:
            return xp.asarray(np.broadcast_to(maps, absorption.shape).reshape(len(absorption), -1).copy())

        is_vessel = soft_step(amount, 1 / 3) * self._specimen.living
        level_variance = on_device((is_vessel * VESSEL_SD + (1 - is_vessel) * UNKNOWN_SD) ** 2)
        colour_variance = on_device(COLOUR_SD**2 + colours.relative_noise**2)
        budget = {"the lost fading": Variance(shared=level_variance, colour_shared=colour_variance)}
        uncertainty = Uncertainty(budget, on_device(np.array(self._specimen.scattering.sd)))
        fluence = xp.stack([on_device(light)] * problem.lights, axis=1)
        choices: Choices = {"lost_fading": self._form, "light": "assumed", "scale": [1.0] * len(absorption)}
        return Estimate(
            absorption=on_device(absorption),
            diffusion=on_device(1 / (3 * (absorption + scattering))),
            fluence=fluence,
            residual=0 * fluence,
            visibility=on_device(visibility),
            choices=choices,
            uncertainty=uncertainty if problem.settings.uncertainty else None,
            saturation=self._saturation(colours),
        )
