"""Drawn regions: ImageJ's .roi files and sets of them, and the JSON file that our report saves."""

from __future__ import annotations

import json
import zipfile
from contextlib import ExitStack
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.drawing import Drawing, Outline
from qpat_gpu.errors import InputError
from qpat_gpu.io.source import Source, Variable, source_of

ROI_HEADER_BYTES, MOST_ROI_BYTES = 64, 50e6


def _polygons(roi: Any) -> list[np.ndarray]:
    """As (column, row) of pixel corners."""
    kind = roi.roitype.name
    left, top, width, height = roi.left, roi.top, roi.right - roi.left, roi.bottom - roi.top
    if roi.subpixelrect:
        left, top, width, height = roi.xd, roi.yd, roi.widthd, roi.heightd
    if roi.composite:
        return list(roi.coordinates(multi=True))
    if kind == "OVAL":
        turn = np.linspace(0, 2 * np.pi, 720, endpoint=False)
        return [(1 + np.stack([np.cos(turn), np.sin(turn)], axis=1)) * [width / 2, height / 2] + [left, top]]
    if kind == "RECT":
        return [np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * [width, height] + [left, top]]
    if kind not in ("POLYGON", "FREEHAND", "TRACED"):
        raise InputError(
            f"The ROI {roi.name!r} is of the kind {kind.lower()}, which encloses no area. Draw a closed one."
        )
    return [roi.coordinates()]


def _outline(data: bytes, name: str) -> Outline:
    import roifile

    points, second_header = int.from_bytes(data[16:18], "big"), int.from_bytes(data[60:64], "big")
    if len(data) < max(
        ROI_HEADER_BYTES + 4 * points * (data[6:7] in b"\0\7\10"), second_header + 52 * (second_header > 0)
    ):
        raise EOFError("the ROI is cut off")
    roi = roifile.ImagejRoi.frombytes(data)
    page = roi.z_position or roi.position
    # Nodes are the pixels' centres, and rows come first.
    return Outline(
        roi.name or name, [np.asarray(p, float)[:, ::-1] - 0.5 for p in _polygons(roi)], page - 1 if page else None
    )


def _source(outlines: list[Outline]) -> Source:
    parts = [Variable.drawn(outline.name, Drawing((outline,)), is_part=True) for outline in outlines]
    return source_of("ImageJ ROI", [*parts, Variable.drawn("rois", Drawing(tuple(outlines)))], "rois")


def _refuse_large(path: Path, size: int) -> None:
    if size > MOST_ROI_BYTES:
        raise InputError(f"{path} is beyond the limit of {MOST_ROI_BYTES / 1e6:.0f} MB for drawn regions.")


def read_roi(path: Path, _: ExitStack) -> Source:
    _refuse_large(path, path.stat().st_size)
    return _source([_outline(path.read_bytes(), path.stem)])


def read_roi_set(path: Path, archive: zipfile.ZipFile) -> Source:
    members = [member for member in archive.infolist() if member.filename.lower().endswith(".roi")]
    _refuse_large(path, sum(member.file_size for member in members))
    return _source([_outline(archive.read(member), Path(member.filename).stem) for member in members])


def read_json(path: Path) -> Source:
    """Each region lists its nodes by their flat index on the result's grid."""
    _refuse_large(path, path.stat().st_size)
    try:
        stored = json.loads(path.read_bytes())
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not Unicode, so its names cannot be read. Save it as UTF-8.") from error
    except ValueError as error:
        raise EOFError("its JSON breaks off") from error
    shape, regions = tuple(map(int, stored["shape"])), stored["regions"]

    def labels(index: tuple[Any, ...]) -> np.ndarray:
        values = np.zeros(prod(shape), np.int32)
        for number, region in enumerate(regions, 1):
            values[np.array(region["nodes"], int)] = number
        return values.reshape(shape)[index]

    names = tuple(str(region.get("name") or "") for region in regions)
    drawn = Variable("labels", shape, np.dtype(np.int32), labels, axes="xyz"[: len(shape)], names=names)
    return source_of(
        "drawn regions", [drawn, *(Variable.holding(k, stored[k]) for k in ("qpat_kind", "format_version"))], "labels"
    )
