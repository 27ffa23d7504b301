"""NRRD, as 3D Slicer saves volumes and segmentations. The first axis counts fastest: it runs along a picture's rows."""

from __future__ import annotations

import re
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.source import Source, Variable, rounded, source_of


def _affine(header: dict[str, Any], directions: np.ndarray, unit: str | None) -> np.ndarray | None:
    space = header.get("space", "").lower()
    letters = "".join(word[0] for word in space.split("-")[:3]) if "-" in space else space[:3]
    origin = np.array(header.get("space origin", np.zeros(3)), float)
    if directions.shape == (2, 2) and not space:
        # ITK names no space for a picture, and means its own.
        directions, origin, letters = np.pad(directions, ((0, 0), (0, 1))), np.r_[origin[:2], 0], "lps"
    if directions.shape == (2, 3):
        normal = np.cross(*directions)
        directions = np.vstack([directions, normal / (np.linalg.norm(normal) or 1)])
    if directions.shape != (3, 3) or letters not in ("ras", "las", "lps"):
        return None
    signs = np.where([letter in "ras" for letter in letters], 1, -1)[:, None]
    return np.vstack([10 * CENTIMETRES[unit or "mm"] * signs * np.c_[directions.T, origin], [0, 0, 0, 1]])


def _segments(header: dict[str, Any]) -> list[tuple[str, int, int]]:
    """Each segment's name, value and layer."""
    numbers = sorted(int(found[1]) for key in header if (found := re.fullmatch(r"Segment(\d+)_Name", key)))
    return [
        (
            header[f"Segment{k}_Name"],
            int(header.get(f"Segment{k}_LabelValue", k + 1)),
            int(header.get(f"Segment{k}_Layer", 0 if "Segment0_LabelValue" in header else k)),
        )
        for k in numbers
    ]


def _other_axis(header: dict[str, Any], shape: tuple[int, ...]) -> dict[str, Any]:
    """What the one axis is that is not space: time, or a list of channels."""
    rows, kinds = header.get("space directions", ()), [str(kind).lower() for kind in header.get("kinds", ())]
    found = [k for k, row in enumerate(rows) if row is None or not np.isfinite(row).all()]
    found = found or [k for k, kind in enumerate(kinds) if kind in ("time", "list", "vector")]
    if len(found) != 1 or len(shape) < 3:
        return {}
    axis, letters = found[0], list("xyz"[: len(shape) - 1])
    moments = header.get(f"axis {axis} index values", "").split()
    letters.insert(axis, "f" if moments or kinds[axis : axis + 1] == ["time"] else "c")
    numeric = moments and header.get(f"axis {axis} index type", "numeric") == "numeric"
    return {"meanings": "".join(letters), "times": np.array(moments, float) if numeric else None}


def read(path: Path, stack: ExitStack) -> Source:
    import nrrd

    with path.open("rb") as file:
        header, start = nrrd.read_header(file), file.tell()
    shape, segments = tuple(map(int, header.get("sizes", ()))), _segments(header)
    if "data file" in header or "datafile" in header:
        raise InputError(f"{path} points into another file. Save it as one .nrrd file.")
    if start >= path.stat().st_size:
        raise EOFError("the values are missing")
    directions = np.array(
        [row for row in header.get("space directions", ()) if row is not None and np.isfinite(row).all()]
    )
    layered = bool(segments) and len(shape) == 4
    other = {} if layered else _other_axis(header, shape)

    def stored() -> np.ndarray:
        try:
            with path.open("rb") as own:  # pynrrd 1.1.1 closes the file that it has read
                own.seek(start)
                return nrrd.read_data(header, own, str(path))
        except (nrrd.NRRDError, ValueError, zlib.error) as error:
            raise EOFError(str(error)) from error

    def layers() -> np.ndarray:
        """Slicer keeps segments that overlap in layers. Older files have a layer for each, and no value."""
        values, labels = stored(), np.zeros(shape, np.int32)
        for number, (_, value, layer) in enumerate(segments, 1):
            labels[layer][values[layer] == value if "Segment0_LabelValue" in header else values[layer] != 0] = number
        return labels

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        return (layers().max(axis=0) if layered else stored())[index]

    named = {k + 1 if layered else value: name for k, (name, value, _) in enumerate(segments)}
    steps = np.linalg.norm(directions, axis=1) if len(directions) else np.nan_to_num(header.get("spacings", []))
    if other and len(steps) == len(shape) - 1:
        steps = np.insert(steps, next(k for k, letter in enumerate(other["meanings"]) if letter in "fc"), 0.0)
    unit = next(filter(None, header.get("space units", header.get("units", []))), "mm" if "space" in header else None)
    unit = unit if unit in CENTIMETRES else None
    variable = Variable(
        "image",
        shape[layered:],
        np.dtype(float),
        fetch,
        steps=tuple(map(rounded, steps)) if len(steps) == len(shape[layered:]) else None,
        unit=unit,
        affine=_affine(header, directions, unit),
        names=tuple(named.get(k + 1, "") for k in range(min(max(named, default=0), 2**16))),
        layers=layers if layered else None,
        **other,
    )
    return source_of("NRRD", [variable], "image")
