"""Which of a map's pixels lies on which of the image's. The evidence is tried in this order:

1. both headers, if they place their pixels in one space;
2. the shapes, with each format's habit of counting rows or columns first;
3. the two spacings, for a picture that is finer, coarser or cropped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.inputs.pixel_geometry import (
    AS_ITK_HAS_PICTURES,
    COLUMNS,
    IN_DOUBT,
    PATIENT,
    ROWS,
    PixelGeometry,
    reordering,
    scaling,
    shared_share,
)

STORED, TRANSPOSED = "stored", "transposed"  # words after a file's name, that overrule its header
WHOLE = 0.01  # how near to a whole number the ratio of two equal spacings comes
ABSURD_RATIO = 5.0  # between the fields of two arrays of one shape: a header's unit is then wrong
PARALLEL = 1e-3


class Match(NamedTuple):
    """The messages go on from the file's name, which also stands for {name} in them."""

    to_own: np.ndarray
    note: str = ""
    warning: str = ""


def _by_affines(own: PixelGeometry, image: PixelGeometry) -> np.ndarray | None:
    is_blank = own.has_unit_steps and not own.states_origin and not image.has_unit_steps
    if own.affine is None or is_blank:
        return None
    if image.affine is not None and image.space == own.space:
        to_own = np.linalg.solve(own.affine, image.affine)
    elif own.space == PATIENT and own.runs_along(1) and image.steps is not None:
        # It was drawn on a NIfTI file of ours, whose affine is just the spacing and the origin.
        to_own = np.linalg.solve(own.affine, scaling(image.steps, image.starts))
    else:
        return None
    if own.ndim == image.ndim == 2 and abs(to_own[2, :2]).max() < PARALLEL:
        to_own[2] = 0  # one slice serves for any that is parallel to it
    return to_own


def _covering(to_own: np.ndarray, own: PixelGeometry, image: PixelGeometry) -> np.ndarray | None:
    """The same turn with the shift that lays pixel on pixel. None unless the two have the same pixels."""
    turn = to_own[:3, : image.ndim]
    whole = turn.round()
    are_same_steps = np.allclose(turn, whole, atol=WHOLE) and (abs(whole).sum(axis=0) == 1).all()
    if own.ndim != image.ndim or not are_same_steps or tuple(abs(whole[: own.ndim]) @ image.shape) != own.shape:
        return None
    covering = np.zeros((4, 4))
    covering[:3, : image.ndim] = whole
    covering[: own.ndim, 3] = (whole[: own.ndim] < 0).any(axis=1) * (np.array(own.shape) - 1)
    return covering


def _of_same_pixels(to_own: np.ndarray, covering: np.ndarray, own: PixelGeometry, image: PixelGeometry) -> Match:
    shift, turn = abs(to_own - covering)[: own.ndim, 3].max(), covering[: own.ndim, : own.ndim]
    is_turned = not np.array_equal(turn, reordering(image.stored_order or range(own.ndim))[: own.ndim, : own.ndim])
    turned = "was turned to the image's orientation, by their headers." * is_turned
    if shift < 1 / 2 or (image.affine is None and image.starts is None):
        return Match(covering, turned)
    if own.states_origin and shared_share(own.shape, to_own, image.shape):
        return Match(
            to_own,
            warning=f"has the image's size, but its header shifts it by {shift:.0f} pixel(s), and is followed. To lay "
            f"it pixel on pixel, give {{name}}:{STORED} or {{name}}:{TRANSPOSED}.",
        )
    taken = "is laid over the whole image, since its header has no origin that fits."
    if own.states_origin or (turn < 0).any():
        return Match(covering, warning=f"{taken} Check it in the report; {{name}}:{STORED} ignores the header.")
    return Match(covering, taken)


def by_headers(own: PixelGeometry, image: PixelGeometry) -> Match | None:
    if (to_own := _by_affines(own, image)) is None:
        return None
    if (covering := _covering(to_own, own, image)) is not None:
        return _of_same_pixels(to_own, covering, own, image)
    resampled = "was resampled onto the image, by their headers."
    if sorted(own.shape) != sorted(image.shape):
        return Match(to_own, resampled)

    # As many pixels of another size: the header may be right, or its program may not have cared.
    ratios = np.linalg.norm(to_own[:3, : image.ndim], axis=0)
    is_absurd = max(ratios.max(), 1 / (ratios.min() + 1e-12)) > ABSURD_RATIO
    if is_absurd or not (image.affine is not None or own.states_origin):
        return None
    if not shared_share(own.shape, to_own, image.shape):
        return None
    return Match(to_own, warning=f"{resampled} But it has the image's shape: to ignore them, give {{name}}:{STORED}.")


def _stored_order(image: PixelGeometry) -> tuple[int, ...]:
    return image.stored_order or tuple(range(image.ndim))


def usual_order(own: PixelGeometry, image: PixelGeometry) -> tuple[int, ...]:
    """The image's axis for each of the map's. A program that counts columns first reverses a picture's axes."""
    return _stored_order(image)[:: -1 if (own.first_axis, image.first_axis) == (COLUMNS, ROWS) else 1]


def _fits(order: tuple[int, ...], own: PixelGeometry, image: PixelGeometry) -> bool:
    return own.shape == tuple(image.shape[axis] for axis in order)


def by_word(word: str, own: PixelGeometry, image: PixelGeometry) -> Match | None:
    order = _stored_order(image)[:: -1 if word == TRANSPOSED else 1]
    return Match(reordering(order)) if _fits(order, own, image) else None


def by_shapes(own: PixelGeometry, image: PixelGeometry) -> Match | None:
    usual, habits = usual_order(own, image), {own.first_axis, image.first_axis}
    # Only NIfTI and NRRD count otherwise than an array is indexed, and a bare array is indexed as the image is.
    may_be_reversed = len(habits) > 1 and own.first_axis is not None and bool(habits & {COLUMNS, IN_DOUBT})
    if (own.first_axis, image.first_axis) == (IN_DOUBT, COLUMNS):
        may_be_reversed = False
    fitting = [order for order in (usual, usual[::-1])[: 1 + may_be_reversed] if _fits(order, own, image)]
    if not fitting:
        return None

    to_own, is_reversed = reordering(fitting[0]), fitting[0] != _stored_order(image)
    reversed_note = "has its axes reversed, since one of the two formats counts along the rows first." * is_reversed
    if len(fitting) == 1 or (is_reversed and own.runs_along(AS_ITK_HAS_PICTURES)):
        return Match(to_own, reversed_note)
    taken, other_word = ("transposed", STORED) if is_reversed else ("as it is stored", TRANSPOSED)
    return Match(
        to_own,
        warning=f"is square, and no header settles its orientation. It is taken {taken}; if the report shows it "
        f"mirrored along the diagonal, give {{name}}:{other_word}.",
    )


def has_same_field(own: PixelGeometry, image: PixelGeometry, order: tuple[int, ...]) -> bool:
    """To within one of the larger pixels."""
    if own.steps is None or image.steps is None:
        return False
    difference = abs(own.steps * own.shape - np.take(image.steps * image.shape, order))
    return bool((difference < 1.001 * np.maximum(own.steps, np.take(image.steps, order))).all())


def stretching(own: PixelGeometry, image: PixelGeometry, order: tuple[int, ...]) -> np.ndarray:
    """The index map that lays edge on edge."""
    ratios = np.divide(own.shape, np.take(image.shape, order))
    return scaling(ratios, (ratios - 1) / 2) @ reordering(order)


def by_spacings(own: PixelGeometry, image: PixelGeometry) -> Match | None:
    if own.ndim != image.ndim or own.steps is None or image.steps is None:
        return None
    order, note = usual_order(own, image), "was resampled onto the image, by their spacings."
    if has_same_field(own, image, order):
        return Match(stretching(own, image, order), note)
    if own.starts is None or image.first_axis != ROWS:
        return None
    # ITK puts a picture's first pixel at zero, and counts in pixels unless it finds their size.
    image_steps = np.ones(image.ndim) if own.first_axis == COLUMNS and own.has_unit_steps else image.steps
    to_place = reordering(order) @ scaling(image_steps, None if own.first_axis == COLUMNS else image.starts)
    return Match(np.linalg.solve(scaling(own.steps, own.starts), to_place), note)


def match(own: PixelGeometry, image: PixelGeometry, word: str | None = None) -> Match | None:
    if word in (STORED, TRANSPOSED):
        return by_word(word, own, image)
    return by_headers(own, image) or by_shapes(own, image) or by_spacings(own, image)
