"""Labels and underlays from a file, for maps that are already made."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.inputs.drawing import Drawing
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.inputs.underlay import underlay_on
from qpat_gpu.io.maps import PICTURES, as_painted, as_underlay, file_reference, laid_onto, read_map
from qpat_gpu.io.source import Variable


def read_labels(reference: str, result: Any, is_upright_tiff: bool = False) -> dict[str, Any]:
    """`labels` and `label_names` on a result's grid, from FILE or FILE:VARIABLE.

    If the result is an upright TIFF, ImageJ's ROIs and pictures of regions were made on that.
    """
    stored = read_map("labels", *(file_reference(reference) or (Path(reference), None)))
    if is_upright_tiff and not stored.variable.drawing and stored.path.suffix.lower() in PICTURES:
        stored = as_painted(stored)
    image = Variable.holding("", result.mask, affine=result.affine)
    values = laid_onto("labels", stored, stored.path, image, result.top == "x-")[0]
    if is_upright_tiff and isinstance(values, Drawing) and not values.in_metres:
        values = replace(values, upright=True)
    return labels_on(
        result, np.squeeze(values) if isinstance(values, np.ndarray) else values, stored.variable.names or None
    )


def read_underlay(reference: str, result: Any) -> np.ndarray:
    stored = read_map("underlay", *(file_reference(reference) or (Path(reference), None)))
    return underlay_on(as_underlay(stored), result.mask.shape, result.top)


def labels_on(result: Any, labels: Any, names: Any) -> dict[str, Any]:
    """An array or a drawing, checked against a result's grid."""
    place = {name: getattr(result, name) for name in ("spacing", "length_unit", "origin", "mask", "top")}
    checked = Measurement(1.0 * result.mask[None], labels=labels, label_names=names, **place)
    return {"labels": checked.labels, "label_names": checked.label_names, "label_overlaps": checked.label_overlaps}
