"""What a method says of each quantity, beside the truth: pixel by pixel, or as each target's median."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import built_in_spectrum
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.blood.water import energy_at_tissue
from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.phantoms.errors import target_medians
from qpat_gpu.result.record import Result

SATURATION = "oxygen_saturation"
DYE = "icg"
QUANTITIES = ("absorption", "diffusion", SATURATION)
ENDINGS = ("", "_low", "_high")
Maps = dict[str, np.ndarray]


class Comparison(NamedTuple):
    true: np.ndarray
    found: np.ndarray
    low: np.ndarray | None = None  # of the 90% interval
    high: np.ndarray | None = None


def _result_maps(result: Result) -> Maps:
    maps = {name: getattr(result, name) for name in QUANTITIES if getattr(result, name) is not None}
    for name in [name for name in maps if getattr(result, f"{name}_uncertainty") is not None]:
        maps[f"{name}_low"], maps[f"{name}_high"] = result.interval(name)
    return maps


def _unmixed(image: Measurement, spectra: np.ndarray) -> np.ndarray | None:
    """The saturation of (wavelengths, ...)."""
    saturation = Unmixing(image.wavelengths, image.length_unit)(spectra.reshape(len(spectra), -1)).get(SATURATION)
    return None if saturation is None else saturation.reshape(spectra.shape[1:])


def maps_of(answer: Any, image: Measurement) -> Maps:
    """A method's maps, with those of the coefficients as (wavelengths, *grid). One with no saturation is unmixed."""
    given = _result_maps(answer) if isinstance(answer, Result) else answer
    if not isinstance(given, Mapping) or all(given.get(name) is None for name in QUANTITIES):
        raise InputError(f"A method must return a Result, or a dictionary with any of {', '.join(QUANTITIES)}.")
    maps = {}
    for key in (name + ending for name in QUANTITIES for ending in ENDINGS if given.get(name + ending) is not None):
        shape = image.grid if key.startswith(SATURATION) else (len(image.images), *image.grid)
        values = validation.real_array(key, given[key])
        if values.size > 1 and values.squeeze().shape not in (image.grid, shape):
            raise InputError(f"The method's {key} has shape {values.shape}; for this scan it must be {shape}.")
        maps[key] = np.broadcast_to(np.nan_to_num(values.squeeze().astype(float), posinf=0, neginf=0), shape)
    if SATURATION not in maps and "absorption" in maps and len(image.images) > 1:
        saturation = _unmixed(image, maps["absorption"])
        maps |= {} if saturation is None else {SATURATION: saturation}
    return maps


def pixel_comparisons(answer: Any, image: Measurement, truth: Maps) -> dict[str, Comparison]:
    """Of all the tissue; the saturation only in the vessels."""
    maps, comparisons = maps_of(answer, image), {}
    for name in maps.keys() & truth.keys() & set(QUANTITIES):
        where = truth["vessels"] if name == SATURATION else truth.get("mask", np.ones(image.grid, bool))
        ends = [maps[name + ending][..., where] for ending in ENDINGS if name + ending in maps]
        comparisons[name] = Comparison(truth[name][..., where], *ends)
    return comparisons


def targets_on(image: Measurement, truth: Maps) -> np.ndarray:
    """The true targets on the image's grid."""
    from scipy import ndimage

    places = (np.indices(image.grid).T * image.spacing + image.origin - truth["origin"]) / truth["spacing"]
    return ndimage.map_coordinates(truth["targets"], places.T, order=0)


def _true_medians(name: str, truth: Maps) -> np.ndarray:
    """(targets, wavelengths), or (targets, 1)."""
    medians = target_medians(truth[name], truth["targets"])
    return medians.reshape(len(medians), -1)


def _per_target(values: np.ndarray, targets: np.ndarray, truth: Maps, summary: Any = np.median) -> np.ndarray:
    """A target that the image or its mask leaves out reads zero."""
    maps = values.reshape(-1, *targets.shape)
    regions = (targets == label for label in np.unique(truth["targets"][truth["targets"] > 0]))
    return np.array([summary(maps[:, inside], axis=1) if inside.any() else np.zeros(len(maps)) for inside in regions])


def _table_ends(result: Result, name: str, targets: np.ndarray, truth: Maps) -> list[np.ndarray]:
    """A region's own interval, which is narrower than its pixels'."""
    labels, rows = np.unique(truth["targets"][truth["targets"] > 0]), result.table(targets) if targets.any() else []
    ends = np.zeros((2, *_true_medians(name, truth).shape))
    for number, label in enumerate(labels):
        for wavelength, row in enumerate([row for row in rows if row["label"] == label][: ends.shape[2]]):
            ends[:, number, wavelength] = row[f"{name}_low"], row[f"{name}_high"]
    return list(ends)


def target_comparisons(answer: Any, image: Measurement, truth: Maps) -> dict[str, Comparison]:
    maps, comparisons = maps_of(answer, image), {}
    targets = targets_on(image, truth) * (answer.mask if isinstance(answer, Result) else True)
    for name in maps.keys() & truth.keys() & set(QUANTITIES):
        found, *ends = (_per_target(maps[name + end], targets, truth) for end in ENDINGS if name + end in maps)
        if ends and isinstance(answer, Result) and name != "diffusion":
            ends = _table_ends(answer, name, targets, truth)
        comparisons[name] = Comparison(_true_medians(name, truth), found, *ends)
    return comparisons


def plain_target_comparisons(image: Measurement, truth: Maps, scale: float | None = None) -> dict[str, Comparison]:
    """Each target's mean in the image, allowing for the stated energies and water, and its linear unmixing.

    An image has no scale, so it is given the one that suits the targets best: more than any method is told. The
    frames of a series are given one `scale`.
    """
    means = _per_target(image.images.sum(axis=1), targets_on(image, truth), truth, np.mean) / energy_at_tissue(image)
    true = _true_medians("absorption", truth)
    comparisons = {"absorption": Comparison(true, means / (scale or max(float(np.median(means / true)), 1e-300)))}
    if (saturation := _unmixed(image, means.T)) is not None:
        comparisons[SATURATION] = Comparison(_true_medians(SATURATION, truth), saturation[:, None])
    return comparisons


def dye_in_targets(answer: Any, comparisons: dict[str, Comparison], image: Measurement, truth: Maps) -> np.ndarray:
    """The ICG that a result states; or else that which the targets' absorption unmixes to."""
    if isinstance(answer, Result) and DYE in answer.concentrations:
        return _per_target(answer.concentrations[DYE], targets_on(image, truth) * answer.mask, truth)[:, 0]
    if "absorption" not in comparisons:
        return np.zeros(len(_true_medians("absorption", truth)))
    return Unmixing(image.wavelengths, image.length_unit, [built_in_spectrum(DYE)])(comparisons["absorption"].found.T)[
        DYE
    ]
