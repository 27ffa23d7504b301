"""Which axis of a stored array is which: x, y, z, l for lights, w for wavelengths and f for frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qpat_gpu.errors import InputError

ORDER = "wlxyz"
MOST_LIGHTS = 16
THINNEST_VOLUME = 8
AXIS_NAMES = {"l": "lights", "w": "wavelengths", "f": "frames", "d": "detectors", "t": "samples"}
UNUSED = "."  # an axis of length 1


class Hints(NamedTuple):
    """What the rest of the file says about the image."""

    wavelengths: int
    grid: tuple[int, ...] | None  # of a mask or a map
    dimensions: int | None  # from the spacing
    standard: bool  # it is called `pressure`, so its author knew the standard order
    volumetric: bool  # the format is made for volumes
    name: str = "NAME"


def checked_axes(axes: str, shape: tuple[int, ...], order: str = ORDER) -> str:
    """`axes` as the user gave them. Axes of length 1 may be left out."""
    letters = axes.lower().replace(",", "").replace(" ", "")
    single = letters.replace("f", "")
    if not set(order[2:4]) <= set(single) <= set(order) or len(set(single)) < len(single):
        needed = "x, y and any of z," if order == ORDER else "d (detectors), t (samples) and any of"
        raise InputError(f"Cannot read --axes {axes}. Use {needed} l (lights), w (wavelengths), f (frames).")
    if len(letters) not in (len(shape), sum(n > 1 for n in shape)):
        raise InputError(f"--axes {axes} names {len(letters)} axes, but the image has shape {shape}. Name each one.")
    return letters if len(letters) == len(shape) else _with_singles(letters, shape)


def _with_singles(letters: str, shape: tuple[int, ...]) -> str:
    remaining = iter(letters)
    return "".join(next(remaining) if n > 1 else UNUSED for n in shape)


def declared_axes(shape: tuple[int, ...], meanings: str, hints: Hints) -> str | None:
    """Our letters for what a format calls its axes. None if that leaves them open."""
    letters = [meaning if n > 1 else UNUSED for n, meaning in zip(shape, meanings)]
    # People store wavelengths along whichever axis their program offers.
    fitting = [k for meaning in "cpfs" for k, n in enumerate(shape) if letters[k] == meaning and n == hints.wavelengths]
    if fitting:
        letters[fitting[0]] = "w"
    if "c" in letters:
        letters[letters.index("c")] = "l"
    if (
        "p" in letters
        or (hints.wavelengths > 1 and not fitting)
        or ("s" in letters and 2 in (hints.dimensions, len(hints.grid or ())))
    ):
        rest = [k for k, letter in enumerate(letters) if letter == "f"]
        if not rest or hints.wavelengths > 1 and not fitting:
            return None
        letters = [
            "l" if letter in "ps" and "l" not in letters else "s" if letter == "p" else letter for letter in letters
        ]
    spatial = iter("xyz")
    named = "".join(next(spatial, "?") if letter in "sxyz" else letter for letter in letters)
    return named if "y" in named and not set(named) & set("?c") and named.count("l") < 2 else None


def standard_series_axes(shape: tuple[int, ...], hints: Hints, times: int | None, ours: bool) -> str | None:
    """Frames and then the standard order, if the file is ours or has a time for each. That holds even where the frames
    are as many as the wavelengths."""
    dimensions = len(hints.grid) if hints.grid else hints.dimensions or 2
    leading = shape[:-dimensions]
    if leading[1:2] != (hints.wavelengths,) or hints.wavelengths < 2 or len(leading) > 3:
        return None
    is_series = (ours and len(leading) == 3) or (leading[0] == times and (len(leading) == 3 or times != leading[1]))
    return "fwl"[: len(leading)] + "xyz"[:dimensions] if is_series else None


def _readings(shape: tuple[int, ...], hints: Hints) -> Iterator[str]:
    """Each order that fits: the grid in one block, with the lights and the wavelengths before it or behind it."""
    extras = ["w", "wl", "lw"] if hints.wavelengths > 1 else ["", "l"]
    for grid in ("xy", "xyz"):
        for letters in dict.fromkeys(order for extra in extras for order in (extra + grid, grid + extra)):
            sizes = dict(zip(letters, shape))
            if len(letters) != len(shape) or sizes.get("w", hints.wavelengths) != hints.wavelengths:
                continue
            sides = tuple(sizes[axis] for axis in grid)
            if min(sides) >= 3 and hints.dimensions in (None, len(grid)) and hints.grid in (None, sides):
                yield letters


def infer_axes(shape: tuple[int, ...], hints: Hints) -> str:
    """The one order that makes sense of `shape`. Raises InputError if there are none or several."""
    long = tuple(n for n in shape if n > 1)
    possible = list(_readings(long, hints))
    if not possible and (hints.grid or hints.dimensions):
        # The measurement's own check explains the mismatch better.
        return infer_axes(shape, hints._replace(grid=None, dimensions=None))

    def few_lights(letters: str) -> bool:
        sizes = dict(zip(letters, long))
        lights, side = sizes.get("l"), min(sizes[axis] for axis in "xy")
        standard = hints.standard and letters.index("x") > letters.find("l")
        return lights is not None and (2 * lights <= side or lights <= 4) and (lights <= MOST_LIGHTS or standard)

    likely = possible if len(possible) == 1 else [letters for letters in possible if few_lights(letters)]
    if not likely and (hints.volumetric or len(long) < len(shape)):
        likely = [letters for letters in possible if "l" not in letters]
    if hints.standard:
        likely = [
            letters for letters in likely if letters.removeprefix("w").removeprefix("l") in ("xy", "xyz")
        ] or likely
    # Two short axes are likelier to be wavelengths or frames, and lights, than a volume that is a few nodes thick.
    two_short = len(long) == 4 and sum(n <= THINNEST_VOLUME for n in long) == 2 and hints.wavelengths <= 1
    if (
        len(long) > 4
        and sum(n <= THINNEST_VOLUME for n in long) > 2
        and not (hints.standard or hints.grid or hints.dimensions)
    ):
        possible = likely = []
    if len(likely) == 1 and (hints.grid or hints.dimensions or not two_short):
        return _with_singles(likely[0], shape)
    spare = [k for k, n in enumerate(shape) if 1 < n < min(sorted(shape)[-2:]) and n != hints.wavelengths]
    if not possible and len(long) > 3 and spare and (hints.wavelengths <= 1 or hints.wavelengths in shape):
        index = ",".join("1" if k in spare else ":" for k in range(len(shape)))
        raise InputError(
            f"An image of shape {shape} has axes to spare, such as runs or positions. Pick one of each with "
            f"--variable '{hints.name}({index})', counting from 1; or name them f (frames) in --axes, and use --frame."
        )
    if not possible:
        remedy = f"one axis must hold the {hints.wavelengths} wavelengths" if hints.wavelengths > 1 else "see --axes"
        raise InputError(
            f"An image of shape {shape} does not fit a 2D or 3D grid with at least 3 nodes a side; {remedy}."
        )
    options = " or ".join(f"--axes {letters}" for letters in likely + [p for p in possible if p not in likely])
    raise InputError(
        f"An image of shape {shape} can be read in several ways. Name its axes with {options}, or another order of "
        "x, y, z, l (lights), w (wavelengths) and f (frames). Wavelengths also need --wavelengths."
    )


def in_standard_order(array: np.ndarray, letters: str, order: str = ORDER) -> np.ndarray:
    """As (wavelengths, lights, x, y, z) or another `order`, with length 1 along each axis that `letters` lacks."""
    array = array.reshape([n for n, letter in zip(array.shape, letters) if letter != UNUSED])
    letters = letters.replace(UNUSED, "")
    letters += "".join(letter for letter in order if letter not in letters)
    return array.reshape(array.shape + (1,) * (len(order) - array.ndim)).transpose(list(map(letters.index, order)))


def like_image(name: str, array: np.ndarray, letters: str, sizes: dict[str, int]) -> np.ndarray:
    """A mask, a map or lights in standard order, whether they were stored as the image is or in that order already."""
    shape = tuple(n for n in array.shape if n > 1)
    for order in (letters, ORDER):
        for absent in ("", "w", "wl"):
            present = [letter for letter in order if sizes.get(letter, 1) > 1 and letter not in absent]
            if shape == tuple(sizes[letter] for letter in present):
                return in_standard_order(array.reshape(shape), "".join(present))
    stored = tuple(sizes[letter] for letter in letters if sizes.get(letter, 1) > 1)
    hint = (
        " It looks transposed. If it was made on a result's TIFF, give it as FILE:upright."
        if shape[-2:] == stored[:-3:-1]
        else ""
    )
    raise InputError(f"{name} has shape {array.shape}, but the pressure has shape {stored}. They must match.{hint}")
