"""Where an anatomical image, such as an ultrasound, lies under the maps.

Its place comes from the user, or else from the two headers, or else from its own spacing and origin. What none of
them states is assumed, and said.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.matching import (
    STORED,
    TRANSPOSED,
    Match,
    by_headers,
    has_same_field,
    stretching,
    usual_order,
)
from qpat_gpu.inputs.pixel_geometry import COLUMNS, ROWS, PixelGeometry, reordering, scaling

SAME_PROPORTIONS = 0.03
FLAGS = "--underlay-spacing and --underlay-origin"


class StatedPlace(NamedTuple):
    """By the user: in mm, along the image's axes. The origin is the pixel with the lowest coordinates."""

    spacing: np.ndarray | None = None
    origin: np.ndarray | None = None


class _Turn(NamedTuple):
    order: tuple[int, ...]  # the image's axis for each of the underlay's
    signs: np.ndarray  # −1 where the two run against each other


def _turn(own: PixelGeometry, image: PixelGeometry, top: str | None, word: str | None) -> _Turn:
    """A picture keeps the way up that it has in a viewer. Any other array is indexed as the image is."""
    forward, as_indexed = np.ones(own.ndim), tuple(range(own.ndim))
    if word in (STORED, TRANSPOSED):
        return _Turn((image.stored_order or as_indexed)[:: -1 if word == TRANSPOSED else 1], forward)
    if own.first_axis == ROWS and own.ndim == 2 and top != "x-":
        return _Turn((1, 0), np.array([1 if top == "y-" else -1, 1]))
    return _Turn(usual_order(own, image) if own.first_axis == COLUMNS else as_indexed, forward)


def _stretched(own: PixelGeometry, image: PixelGeometry, turn: _Turn) -> np.ndarray:
    flips = scaling(turn.signs, (turn.signs < 0) * (np.array(own.shape) - 1))
    return flips @ stretching(own, image, turn.order)


def _without_spacing(own: PixelGeometry, image: PixelGeometry, turn: _Turn) -> Match:
    to_own, extents = _stretched(own, image, turn), image.extents
    if own.shape == tuple(np.take(image.shape, turn.order)) or extents is None:
        return Match(to_own)
    steps = np.take(extents, turn.order) / own.shape
    taken = f"has no spacing, so it is stretched over the image's field. If it shows another, give {FLAGS}."
    return Match(to_own, taken) if np.ptp(steps) < SAME_PROPORTIONS * steps.max() else Match(to_own, warning=taken)


def _assumed_starts(own: PixelGeometry, image: PixelGeometry, top: str | None, turn: _Turn, steps: np.ndarray) -> Match:
    """Both come from one scanner, so they share its middle. A probe is at the top of both."""
    assert image.steps is not None
    low = np.zeros(image.ndim) if image.starts is None else image.starts
    high = low + image.steps * (np.array(image.shape) - 1)
    scanner_at, own_at = np.where((low < 0) & (high > 0), 0, (low + high) / 2), (np.array(own.shape) - 1) / 2
    taken = "their middles"
    if top in ("x-", "y-") and image.ndim == 2:
        depth, taken = "xy".index(top[0]), "the middles of their top edges"
        scanner_at[depth], own_at[turn.order.index(depth)] = min(low[depth], 0), 0
        own_at = own_at if own.probe_at is None else np.array(own.probe_at)
    starts = np.take(scanner_at, turn.order) - turn.signs * steps * own_at
    return Match(
        _placed(image, turn, steps, starts),
        warning=f"shows another field than the image, and has no origin. So {taken} are laid on each other. Check it "
        "in the report, and give --underlay-origin.",
    )


def _placed(image: PixelGeometry, turn: _Turn, steps: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`starts` is where its first pixel lies, in the image's coordinates."""
    to_place = reordering(turn.order) @ scaling(image.steps, image.starts)
    return np.linalg.solve(scaling(turn.signs * steps, starts), to_place)


def underlay_match(
    own: PixelGeometry, image: PixelGeometry, top: str | None, stated: StatedPlace, word: str | None = None
) -> Match:
    is_left_to_files = stated.spacing is None and stated.origin is None and word not in (STORED, TRANSPOSED)
    if is_left_to_files and (found := by_headers(own, image)):
        return found
    if own.ndim != image.ndim:
        raise InputError(f"The underlay has shape {own.shape}, but the image {image.shape}. Give one grey picture.")

    turn = _turn(own, image, top, word)
    own_steps = None if own.has_unit_steps and not image.has_unit_steps else own.steps
    steps = own_steps if stated.spacing is None else np.take(stated.spacing, turn.order)
    if steps is None and stated.origin is not None:
        raise InputError("The underlay's file has no spacing, so --underlay-origin needs --underlay-spacing too.")
    if steps is None or image.steps is None:
        return _without_spacing(own, image, turn)
    if stated.origin is not None:
        starts = np.take(stated.origin, turn.order) + (turn.signs < 0) * steps * (np.array(own.shape) - 1)
        return Match(_placed(image, turn, steps, starts))
    if own.starts is not None and stated.spacing is None:
        return Match(_placed(image, turn, steps, turn.signs * own.starts))
    if has_same_field(PixelGeometry(own.shape, steps), image, turn.order):
        return Match(_stretched(own, image, turn))
    return _assumed_starts(own, image, top, turn, steps)
