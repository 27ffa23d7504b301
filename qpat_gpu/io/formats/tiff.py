"""TIFF images and stacks. Pages, rows and columns keep their stored order."""

from __future__ import annotations

import json
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.hdf5 import stack_of
from qpat_gpu.io.formats.stacking import stack_maps, unstack_maps
from qpat_gpu.io.source import Source, Variable, rounded, source_of
from qpat_gpu.validation import CENTIMETRES, length_unit

CENTIMETRE = 3  # of the ResolutionUnit tag. Inches are a printer's default, never a scanner's.


def _grid(tiff: Any, axes: str) -> dict[str, Any]:
    page, imagej = tiff.pages.first, tiff.imagej_metadata or {}
    try:
        unit = length_unit(str(imagej["unit"]).replace("\\u00B5", "u"))
    except (KeyError, InputError):
        if page.resolutionunit != CENTIMETRE:
            return {}
        unit = "cm"
    across, down = page.resolution
    # Zero stands for a spacing that the file does not give.
    steps = {"X": rounded(1 / across), "Y": rounded(1 / down), "Z": float(imagej.get("spacing", 0))}
    return {"steps": tuple(steps.get(axis, 0.0) for axis in axes), "unit": unit}


def _check_whole(tiff: Any) -> None:
    """tifffile reads the first pages of a file that was cut short, and only logs the rest."""
    declared = (tiff.imagej_metadata or {}).get("images", 0)
    ends = [offset + size for page in tiff.pages for offset, size in zip(page.dataoffsets, page.databytecounts)]
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    more = any(tiff.filehandle.read(tiff.tiff.offsetsize))
    if more or max(ends) > tiff.filehandle.size or declared * tiff.pages.first.size > tiff.series[0].size * 4:
        raise EOFError("pages are missing")


def read(path: Path, stack: ExitStack) -> Source:
    import tifffile

    tiff = stack.enter_context(tifffile.TiffFile(path))
    _check_whole(tiff)
    parts = [
        Variable(f"image{k or ''}", s.shape, s.dtype, lambda index, s=s: s.asarray()[index], **_grid(tiff, s.axes))  # type: ignore[misc]
        for k, s in enumerate(tiff.series)
    ]
    ours = unstack_maps(tiff.pages.first.description, parts[0].read)
    if ours:
        return source_of("TIFF", ours)
    if len(parts) > 1 and len({part.shape for part in parts}) == 1:
        parts = [stack_of("image", parts, **_grid(tiff, "Q" + tiff.series[0].axes))]
    if tiff.series[0].axes.endswith("S") and tiff.series[0].dtype.itemsize == 1:
        raise InputError(f"{path} is a colour picture, not an image of pressures. Export the values themselves.")
    return source_of("TIFF", parts)


def write(file: IO[bytes], arrays: dict[str, Any]) -> None:
    """One page per map or slice. The first page's description names them, in JSON."""
    import tifffile

    maps, description = stack_maps(arrays)
    down, across = (CENTIMETRES[str(arrays["length_unit"])] * h for h in arrays["spacing"][-2:])
    text = json.dumps({"shape": maps.shape, **description})
    handle = tifffile.FileHandle(file, mode="wb", name="maps.tif")
    options: dict[str, Any] = {"resolution": (1 / across, 1 / down), "resolutionunit": CENTIMETRE, "metadata": None}
    tifffile.imwrite(handle, maps, photometric="minisblack", description=text, **options)
