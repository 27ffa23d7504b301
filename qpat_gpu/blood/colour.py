"""The light's colour on its way to blood, and the saturation that a spectrum then shows.

    spectrum ∝ blood(sO₂) × exp(−water − melanin − depth × μeff) / (1 + shading × blood(sO₂)) + echo × skin's colour

μeff = sqrt(3 μa μs′) is that of the tissue above, and the shading follows from the vessel's diameter (shading.py). The
echo is the skin's sound, reflected by what lies below it. None of these is known, so many plausible ways for the light
are drawn. For each saturation, diameter and size of echo, their log spectra have a mean and a covariance, which give a
measured spectrum's likelihood. Only its shape counts, and not its brightness.

The constants were tuned on measured human vessels and on simulated delay-and-sum images (docs/accuracy.md).
"""

from __future__ import annotations

from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import Array, array_module, to_host
from qpat_gpu.backend.fusion import fused
from qpat_gpu.blood.shading import shading_length
from qpat_gpu.blood.specimens import Specimen
from qpat_gpu.blood.spectra import (
    REFERENCE_WAVELENGTH,
    TOWARD_COPE_SD,
    USUAL_TOWARD_COPE,
    absorption_of,
    haemoglobin_spectra,
)
from qpat_gpu.blood.water import WATER_PATH_SD

SATURATIONS = np.linspace(0, 1, 41)
ECHOES = np.geomspace(0.01, 10, 8)  # the echo's brightness over the blood's
DRAWS = 128

# Each pair is a typical value and the SD of its logarithm.
USUAL_DEPTH = (0.25, 0.5)  # cm, where none is stated
STATED_DEPTH_SD = 0.25
SUPERFICIAL_BLOOD_SHARE = 0.6  # of the bulk's blood, in the skin and fat that the light crosses first

UNSHADED = 0.02  # cm: a diameter that stands for all that is too thin to shade itself
# Each diameter in cm, and its probability where none is stated.
DIAMETERS = {UNSHADED: 0.05, 0.1: 0.2, 0.19: 0.6, 0.32: 0.15}
DIAMETER_SD, STATED_DIAMETER_SD = 0.25, 0.12

# echo / blood = ECHO_AT_EQUAL_BRIGHTNESS × (skin / region)^ECHO_POWER, where the skin's brightness is known.
ECHO_AT_EQUAL_BRIGHTNESS, ECHO_POWER, ECHO_SD = 0.8, 0.5, 0.8
ECHO_DEGREES = 3  # of Student's t: now and then the echo is far from that
UNSEEN_ECHO = 0.03  # where it is not

# What the model leaves out, in the log spectrum: from one wavelength to the next, and over this many nm.
ROUGH_ERROR, SMOOTH_ERROR, SMOOTH_LENGTH = 0.022, 0.015, 40.0
STUDENT_DEGREES = 6

# What the user may say of the saturation: its mean and SD. A twentieth of each prior is even, in case that is wrong.
PRIORS = {"even": None, "arterial": (0.97, 0.025), "venous": (0.65, 0.12)}
EVEN_SHARE = 0.05
MOST_VALUES = 2**22  # at a time


class SpectralFit(NamedTuple):
    """Each has one value per spectrum."""

    saturation: np.ndarray  # the posterior's median
    low: np.ndarray  # the ends of its 90% interval
    high: np.ndarray
    echo_share: np.ndarray  # of the signal
    misfit: np.ndarray  # χ² per degree of freedom, of the hypothesis that fits best


@cache
def _standard_normals() -> np.ndarray:
    """(unknowns, draws, 1): a Latin hypercube, the same in every run."""
    quantiles = np.array([NormalDist().inv_cdf((k + 0.5) / DRAWS) for k in range(DRAWS)])
    shuffled = np.random.RandomState(0).rand(12, DRAWS).argsort(axis=1)
    draws = quantiles[shuffled]
    return np.linalg.solve(np.linalg.cholesky(np.cov(draws)), draws)[..., None]


def expected_echo(skin_over_region: np.ndarray) -> np.ndarray:
    """The echo's typical brightness over the blood's, under skin that is this many times as bright as the region."""
    return ECHO_AT_EQUAL_BRIGHTNESS * skin_over_region**ECHO_POWER


def _tinted_blood(
    wavelengths: np.ndarray, specimen: Specimen, water_depth: np.ndarray, depth: float | None, diameter: float | None
) -> np.ndarray:
    """(diameters, saturations, draws, wavelengths): blood under each way for the light, with a mean of 1.

    The water's stated loss is taken to be divided out, so only its error is left.
    """
    tables, blood, saturation, water, fat, slope, way, melanin, path, size, level, _ = _standard_normals()
    oxy, deoxy = haemoglobin_spectra(wavelengths, USUAL_TOWARD_COPE + TOWARD_COPE_SD * tables)

    def drawn(usual: tuple[float, float], normal: np.ndarray) -> np.ndarray:
        return np.clip(usual[0] + usual[1] * normal, 0, None)

    def drawn_positive(usual: tuple[float, float], normal: np.ndarray) -> np.ndarray:
        return usual[0] * np.exp(usual[1] * normal)

    absorption = drawn(specimen.water, water) * absorption_of("water", wavelengths)
    absorption += drawn(specimen.fat, fat) * absorption_of("fat", wavelengths)
    if specimen.blood is not None and specimen.saturation is not None:
        tissue_blood = deoxy + drawn(specimen.saturation, saturation).clip(0, 1) * (oxy - deoxy)
        absorption += SUPERFICIAL_BLOOD_SHARE * drawn_positive(specimen.blood, blood) * tissue_blood
    elif specimen.absorption is not None:
        absorption += drawn_positive(specimen.absorption, blood)
    scattering = drawn_positive(specimen.scattering, level)
    scattering = scattering * (wavelengths / REFERENCE_WAVELENGTH) ** -drawn(specimen.slope, slope)
    attenuation = np.sqrt(3 * absorption * scattering)

    depths = drawn_positive(USUAL_DEPTH if depth is None else (depth, STATED_DEPTH_SD), way)
    optical_depth = attenuation * depths
    melanin_colour = absorption_of("melanin", wavelengths) / absorption_of("melanin", np.array(REFERENCE_WAVELENGTH))
    optical_depth += drawn_positive(specimen.melanin, melanin) * melanin_colour + WATER_PATH_SD * path * water_depth

    vessel = deoxy + SATURATIONS[:, None, None] * (oxy - deoxy)
    sizes = [(usual, DIAMETER_SD) for usual in DIAMETERS] if diameter is None else [(diameter, STATED_DIAMETER_SD)]
    radii = np.array([drawn_positive(usual, size) / 2 for usual in sizes])[:, None]
    spectra = vessel * np.exp(-optical_depth) / (1 + shading_length(radii, depths, scattering, attenuation) * vessel)
    return spectra / spectra.mean(axis=-1, keepdims=True)


def _prior_of_saturation(name: str) -> np.ndarray:
    """The probability of the step round each of SATURATIONS."""
    edges = np.r_[0, (SATURATIONS[1:] + SATURATIONS[:-1]) / 2, 1]
    if (bell := PRIORS[name]) is None:
        return np.diff(edges)
    steps = np.diff([NormalDist(*bell).cdf(edge) for edge in edges])
    return (1 - EVEN_SHARE) * steps / steps.sum() + EVEN_SHARE * np.diff(edges)


def _quantiles(probabilities: Array, levels: tuple[float, ...]) -> list[Array]:
    """Of (spectra, saturations), taken as even within each step."""
    edges = np.r_[0, (SATURATIONS[1:] + SATURATIONS[:-1]) / 2, 1]
    below, widths = probabilities.cumsum(axis=1) - probabilities, array_module(probabilities).asarray(np.diff(edges))
    return [((level - below) / (probabilities + 1e-300)).clip(0, 1) @ widths for level in levels]


@fused
def _whitened_square(along_axis: Array, mean: Array, variance: Array) -> Array:
    return (along_axis - mean) ** 2 / variance


@fused
def _log_student(chi_square: Array, determinant: Array, dimensions: int) -> Array:
    tail = (STUDENT_DEGREES + dimensions) / 2 * np.log1p(chi_square / STUDENT_DEGREES)
    return -tail - np.log(determinant + 1e-300) / 2


class ColourModel:
    """For spectra at one `depth` in cm, under skin of one colour. `water_depth` is the optical depth of the stated
    water, whose loss must already be divided out of all spectra. `energy_sd` is the error of the pulses' energies.
    `diameter` is the vessels', in cm, and `prior` is one of PRIORS."""

    def __init__(
        self,
        wavelengths: np.ndarray,
        specimen: Specimen,
        water_depth: np.ndarray,
        depth: float | None = None,
        skin: np.ndarray | None = None,
        energy_sd: float = 0.0,
        diameter: float | None = None,
        prior: str = "even",
    ) -> None:
        echo_colour = absorption_of("melanin", wavelengths) if skin is None else skin
        blood = _tinted_blood(wavelengths, specimen, water_depth, depth, diameter)
        # Each size of echo stands for those up to halfway to the next.
        spread = np.exp(np.log(ECHOES[1] / ECHOES[0]) / np.sqrt(12) * _standard_normals()[-1])
        logs = np.log(blood + np.multiply.outer(ECHOES, spread * echo_colour / echo_colour.mean())[:, None, None])

        # An orthonormal basis of the shapes: all that is left once the mean over the wavelengths is removed.
        self._shapes = np.linalg.svd(np.ones((1, len(wavelengths))))[2][1:].T
        shapes = (logs @ self._shapes).reshape(-1, DRAWS, len(wavelengths) - 1)
        means = shapes.mean(axis=1)
        departures = shapes - means[:, None]
        smooth = SMOOTH_ERROR**2 * np.exp(-(((wavelengths[:, None] - wavelengths) / SMOOTH_LENGTH) ** 2) / 2)
        left_out = self._shapes.T @ (smooth + (ROUGH_ERROR**2 + energy_sd**2) * np.eye(len(wavelengths))) @ self._shapes

        # In each hypothesis's principal axes, a spectrum's own noise only adds to the variances.
        self._variances, self._axes = np.linalg.eigh(departures.transpose(0, 2, 1) @ departures / DRAWS + left_out)
        self._means = np.einsum("hs,hsa->ha", means, self._axes)
        self._prior = np.outer([*DIAMETERS.values()] if diameter is None else 1, _prior_of_saturation(prior)).ravel()

    def _fit_some(self, spectra: np.ndarray, noise: np.ndarray, echo: np.ndarray, xp: Any) -> np.ndarray:
        count, degrees, upload = len(spectra), self._shapes.shape[1], xp.asarray
        along_axes = xp.tensordot(upload(np.log(spectra) @ self._shapes), upload(self._axes), (1, 1))
        variances = upload(self._variances) + upload(noise[:, None, None] ** 2)  # (spectra, hypotheses, axes)
        chi_square = _whitened_square(along_axes, upload(self._means), variances).sum(axis=-1)
        log_likelihood = _log_student(chi_square, variances.prod(axis=-1), degrees)

        log_echo_prior = (
            -(ECHO_DEGREES + 1) / 2 * np.log1p((np.log(ECHOES / echo[:, None]) / ECHO_SD) ** 2 / ECHO_DEGREES)
        )
        log_posterior = log_likelihood.reshape(count, len(ECHOES), -1) + upload(log_echo_prior[..., None])
        posterior = xp.exp(log_posterior - log_posterior.max(axis=(1, 2), keepdims=True)) * upload(self._prior)
        posterior /= posterior.sum(axis=(1, 2), keepdims=True)

        likeliest = posterior.reshape(count, -1).argmax(axis=1)
        misfit = chi_square[xp.arange(count), likeliest] / degrees
        echo_share = posterior.sum(axis=2) @ upload(ECHOES / (1 + ECHOES))
        of_saturation = posterior.reshape(count, -1, len(SATURATIONS)).sum(axis=1)
        return to_host(xp.stack([*_quantiles(of_saturation, (0.5, 0.05, 0.95)), echo_share, misfit]))

    def fit(
        self, spectra: np.ndarray, noise: np.ndarray | float = 0.0, echo: np.ndarray | float = UNSEEN_ECHO, xp: Any = np
    ) -> SpectralFit:
        """`spectra` (spectra, wavelengths) are positive. Each has a relative `noise`, and an expected `echo`. They are
        held against all the hypotheses on the device of `xp`, which pays for a map's thousands."""
        noise, echo = np.broadcast_to(noise, len(spectra)), np.broadcast_to(echo, len(spectra))
        at_a_time = max(MOST_VALUES // self._means.size, 1)
        parts = [slice(first, first + at_a_time) for first in range(0, len(spectra), at_a_time)]
        return SpectralFit(*np.concatenate([self._fit_some(spectra[p], noise[p], echo[p], xp) for p in parts], axis=1))
