"""Lay a mask, labels and an underlay onto an image, from wherever their own pixels or outlines lie."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.matching import Match, match
from qpat_gpu.inputs.pixel_geometry import COLUMNS, IN_DOUBT, PixelGeometry, resampled, shared_share
from qpat_gpu.inputs.underlay import FLAGS, StatedPlace, underlay_match

ON_UNDERLAY = "underlay"  # a word after a file's name
REGION_KEYS = ("mask", "labels")
UNDERLAY_KEYS = ("underlay", "underlay_spacing", "underlay_origin")
LAID_KEYS = (*REGION_KEYS, "grueneisen", *UNDERLAY_KEYS)


@dataclass(frozen=True, eq=False)
class Located:
    """A map with the geometry of its own pixels."""

    layers: np.ndarray  # (layers, *geometry.shape). Only regions that overlap need more than one
    geometry: PixelGeometry
    name: str  # for messages
    word: str | None = None  # that the user put after the file's name

    @classmethod
    def bare(cls, name: str, values: Any) -> Located:
        array = np.squeeze(validation.real_array(name, values, keep_integers=True))
        return cls(array[None], PixelGeometry(array.shape), f"The {name}")

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.layers[0] if len(self.layers) == 1 else self.layers, dtype, copy=copy)


class _Anatomy(NamedTuple):
    geometry: PixelGeometry
    to_own: np.ndarray


@dataclass
class Laid:
    """The keys that have changed. A map that fits nowhere is left as its bare array, for the later checks to refuse."""

    keys: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def tell(self, name: str, found: Match) -> None:
        for messages, words in ((self.notes, found.note), (self.warnings, found.warning)):
            messages += [f"{name} {words.replace('{name}', name)}"] * bool(words)


def _stated_place(keys: dict[str, Any], ndim: int, unit: str) -> StatedPlace:
    spacing, origin = (validation.in_unit(name, keys.get(name), unit, 1) for name in UNDERLAY_KEYS[1:])
    millimetres = 10 * validation.CENTIMETRES[unit]
    return StatedPlace(
        None if spacing is None else millimetres * validation.one_or_each("underlay_spacing", spacing, ndim, "axis"),
        None if origin is None else millimetres * np.array(validation.coordinates("underlay_origin", origin, ndim)),
    )


def _lay_underlay(keys: dict[str, Any], image: PixelGeometry, unit: str, laid: Laid) -> _Anatomy | None:
    given, stated = keys.get("underlay"), _stated_place(keys, image.ndim, unit)
    if given is None:
        if any(value is not None for value in stated):
            raise InputError(f"{FLAGS} place an underlay, but there is none. Give --underlay.")
        return None
    underlay = given if isinstance(given, Located) else Located.bare("underlay", given)
    found = underlay_match(underlay.geometry, image, validation.text_of(keys.get("top")), stated, underlay.word)
    laid.keys |= dict.fromkeys(UNDERLAY_KEYS)
    is_in_place = underlay.geometry.shape == image.shape and np.array_equal(found.to_own, np.eye(4))
    if not is_in_place and not shared_share(underlay.geometry.shape, found.to_own, image.shape):
        laid.warnings.append(f"{underlay.name} lies wholly outside the image, and is not shown. Give {FLAGS}.")
        return None
    laid.tell(underlay.name, found)
    values = np.nan_to_num(underlay.layers[0].astype(np.float32))
    darkest = min(values.min(), 0)  # where it does not reach
    laid.keys["underlay"] = (
        values if is_in_place else darkest + resampled(values - darkest, found.to_own, image.shape, smooth=True)
    )
    return _Anatomy(underlay.geometry, found.to_own)


def _regions_of(key: str, layers: np.ndarray) -> np.ndarray:
    """One map; or, for labels that overlap, a stack of masks."""
    if len(layers) == 1:
        return layers[0]
    if key != "labels":
        return layers.max(axis=0)
    return np.array([(layers == label).any(axis=0) for label in range(1, int(layers.max()) + 1)])


def _is_drawn_on_underlay(given: Located, image: PixelGeometry, anatomy: _Anatomy | None) -> bool:
    sides = sorted(given.geometry.shape)
    has_its_size = anatomy is not None and sides == sorted(anatomy.geometry.shape) != sorted(image.shape)
    return given.word == ON_UNDERLAY or has_its_size


def _needed(anatomy: _Anatomy | None, name: str) -> _Anatomy:
    if anatomy is None:
        raise InputError(f"{name} is said to be drawn on the underlay, but there is none. Give --underlay.")
    return anatomy


def _lay_located(key: str, given: Located, image: PixelGeometry, anatomy: _Anatomy | None, laid: Laid) -> None:
    if key in REGION_KEYS and _is_drawn_on_underlay(given, image, anatomy):
        anatomy = _needed(anatomy, given.name)
        if (found := match(given.geometry, anatomy.geometry, given.word)) is None:
            shapes = f"{given.geometry.shape}, but the underlay {anatomy.geometry.shape}"
            raise InputError(f"{given.name} has shape {shapes}. They must match.")
        found = Match(found.to_own @ anatomy.to_own, "is taken to be drawn on the underlay.", found.warning)
    elif (found := match(given.geometry, image, given.word)) is None:
        laid.keys[key] = _regions_of(key, given.layers)
        return
    layers = np.array([resampled(layer, found.to_own, image.shape) for layer in given.layers])
    if given.layers.any() and not layers.any():
        raise InputError(f"All of {given.name} lies outside the image. Check that it was made on this scan.")
    laid.tell(given.name, found)
    laid.keys[key] = _regions_of(key, layers)
    if key == "labels" and len(lost := np.setdiff1d(given.layers[given.layers > 0], layers)):
        numbers = ", ".join(f"{label:g}" for label in lost[:8])
        laid.warnings.append(f"Region(s) {numbers} of {given.name} lie outside the image, or between its pixels.")
    if key in REGION_KEYS and anatomy is not None and _may_be_on_either(given, image, anatomy):
        laid.warnings.append(
            f"{given.name} has the size of both the image and the underlay, and is taken to be drawn on the image. If "
            f"it was not, give {given.name}:{ON_UNDERLAY}."
        )


def _may_be_on_either(given: Located, image: PixelGeometry, anatomy: _Anatomy) -> bool:
    if given.word or given.geometry.states_origin or sorted(anatomy.geometry.shape) != sorted(image.shape):
        return False
    own_pixels_per_pixel = np.linalg.norm(anatomy.to_own[:3, : image.ndim], axis=0)
    covers = shared_share(anatomy.geometry.shape, anatomy.to_own, image.shape) == 1
    return not (covers and np.allclose(own_pixels_per_pixel, 1, atol=0.01))


def _lay_drawing_on_underlay(key: str, drawing: Drawing, image: PixelGeometry, anatomy: _Anatomy, laid: Laid) -> None:
    is_reversed = anatomy.geometry.first_axis in (COLUMNS, IN_DOUBT)
    masks = drawing.masks([np.arange(count) for count in anatomy.geometry.shape[:: -1 if is_reversed else 1]])
    on_image = np.array([resampled(mask.T if is_reversed else mask, anatomy.to_own, image.shape) for mask in masks])
    laid.keys[key] = on_image if key == "labels" else on_image.any(axis=0)
    laid.keys |= {"label_names": drawing.names} if key == "labels" else {}


def _doubt_outlines(key: str, drawing: Drawing, image: PixelGeometry, laid: Laid) -> None:
    """An ROI does not say on which picture it was drawn."""
    corners = [polygon.max(axis=0) for outline in drawing.outlines for polygon in outline.polygons]
    reaches_beyond = any((corner > image.shape[-2:]).any() for corner in corners)
    (laid.warnings if reaches_beyond else laid.notes).append(
        f"The outlines of the {key} count the image's pixels. If you drew them on the underlay, give "
        f"FILE:{ON_UNDERLAY}."
    )


def lay_onto(image: PixelGeometry, keys: dict[str, Any], unit: str) -> Laid:
    """`keys` are a measurement's, and `image` is in the order of its grid. Outlines that were drawn on the image
    itself are left for `Drawing.on_grid`."""
    laid = Laid()
    anatomy = _lay_underlay(keys, image, unit, laid)
    has_other_pixels = anatomy is not None and sorted(anatomy.geometry.shape) != sorted(image.shape)
    for key in (*REGION_KEYS, "grueneisen"):
        given = keys.get(key)
        if anatomy and has_other_pixels and key in REGION_KEYS and getattr(given, "shape", 0) == anatomy.geometry.shape:
            given = Located.bare(key, given)
        if isinstance(given, Located):
            _lay_located(key, given, image, anatomy, laid)
        elif isinstance(given, Drawing) and given.on_underlay:
            _lay_drawing_on_underlay(key, given, image, _needed(anatomy, f"The {key}"), laid)
        elif isinstance(given, Drawing) and has_other_pixels and not (given.in_metres or given.upright):
            _doubt_outlines(key, given, image, laid)
    if keys.get("label_names") is not None:
        laid.keys.pop("label_names", None)
    return laid
