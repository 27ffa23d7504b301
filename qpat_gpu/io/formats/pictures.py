"""PNG and BMP pictures, through Pillow: masks and labels as people paint them."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.source import MOST_VALUES, Source, Variable, source_of

MOST_COLOURS = 256
BRIGHTNESS = (0.299, 0.587, 0.114)  # of red, green and blue


def grey_of(colours: np.ndarray) -> np.ndarray:
    return colours[..., :3] @ BRIGHTNESS if colours.shape[-1] > 2 else colours[..., 0]


def colours_as_labels(colours: Variable) -> Variable:
    """Each colour but the background's is a region. Grey keeps its values, and what is transparent is background."""

    def labels(index: tuple[Any, ...]) -> np.ndarray:
        values = colours.read().astype(np.int64)
        opaque = values[..., -1] > 0 if values.shape[-1] in (2, 4) else np.ones(values.shape[:-1], bool)
        values = values[..., : 3 if values.shape[-1] > 2 else 1]
        if not np.ptp(values, axis=-1).any() and opaque.all():
            return values[..., 0][index]
        codes = values @ 256 ** np.arange(values.shape[-1]) + 1
        if opaque.all():
            opaque = codes != (1 if (codes == 1).any() else 256 ** values.shape[-1])
        kinds, numbers = np.unique(np.r_[0, (codes * opaque).reshape(-1)], return_inverse=True)
        if len(kinds) > MOST_COLOURS:
            raise InputError(f"The picture has {len(kinds)} colours, too many for regions. Paint with hard edges.")
        return numbers[1:].reshape(codes.shape)[index]

    def grey() -> np.ndarray:
        return grey_of(colours.read())

    described = {name: values[:-1] for name in ("steps", "starts") if (values := getattr(colours, name))}
    return Variable(
        colours.name,
        colours.shape[:-1],
        np.dtype(int),
        labels,
        unit=colours.unit,
        grey=grey,
        is_picture=True,
        **described,
    )


def read(path: Path, stack: ExitStack) -> Source:
    from PIL import Image

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            picture = stack.enter_context(Image.open(path))
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} declares a size beyond the limit of {MOST_VALUES:,} values. Crop it.") from error
    except Image.UnidentifiedImageError as error:
        raise EOFError("its header is cut off") from error
    bands = len(picture.getbands())
    shape = (picture.height, picture.width, *([bands] if bands > 1 else []))
    # A palette's indices are the values: ImageJ shows a mask's 255 in black.
    variable = Variable(
        "picture", shape, np.dtype("u2"), lambda index: np.array(picture)[index], is_picture=picture.mode == "P"
    )
    if picture.mode == "P":
        variable = replace(variable, grey=lambda: grey_of(np.array(picture.convert("RGBA"))))
    variable = colours_as_labels(variable) if bands > 1 else variable
    return replace(source_of(str(picture.format), [variable], "picture"), rows_run_down=True)
