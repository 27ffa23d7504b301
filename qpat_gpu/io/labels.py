"""Labels and an underlay, for maps that are already made."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.laying import UNDERLAY_KEYS
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.pixel_geometry import ROWS
from qpat_gpu.io.maps import as_painted, file_reference, read_map, read_underlay_file

LABEL_KEYS = ("labels", "label_names", "label_overlaps")


def _reference(text: str) -> tuple[Path, str | None]:
    return file_reference(text) or (Path(text), None)


def read_labels(reference: str, is_upright_tiff: bool = False) -> dict[str, Any]:
    """`labels` and `label_names`, from FILE or FILE:VARIABLE.

    If the result is an upright TIFF, ImageJ's ROIs and pictures of regions were made on that.
    """
    stored = read_map("labels", *_reference(reference))
    located = stored.located
    if is_upright_tiff and located is not None and located.geometry.first_axis == ROWS and not located.word:
        stored = as_painted(stored)
    values = stored.located or stored.values
    if is_upright_tiff and isinstance(values, Drawing) and not (values.in_metres or values.on_underlay):
        values = replace(values, upright=True)
    labels = np.squeeze(values) if isinstance(values, np.ndarray) else values
    return {"labels": labels, "label_names": stored.variable.names or None}


def read_underlay(reference: str) -> Any:
    return read_underlay_file(*_reference(reference))


def shown_on(result: Any, keys: dict[str, Any]) -> Measurement:
    """A blank image on the result's grid, which holds these labels and this underlay in their places."""
    place = {name: getattr(result, name) for name in ("spacing", "length_unit", "origin", "affine", "mask", "top")}
    own: dict[str, Any] = {name: keys.get(name) for name in (*LABEL_KEYS, *UNDERLAY_KEYS)}
    return Measurement(1.0 * result.mask[None], **place, **own)
