"""TIFF images and stacks, with what ImageJ and OME say about them. Pages, rows and columns keep their stored order."""

from __future__ import annotations

import json
import zlib
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES, length_unit
from qpat_gpu.io.formats.hdf5 import stack_of
from qpat_gpu.io.formats.pictures import colours_as_labels
from qpat_gpu.io.formats.stacking import page_names, stack_maps, unstack_maps
from qpat_gpu.io.source import Source, Variable, rounded, source_of

CENTIMETRE = 3  # of the ResolutionUnit tag. Inches are a printer's default, never a scanner's.
WHITE_IS_ZERO = 0
REMAINDER_TAG = 65000  # private: what single precision leaves of our values
UPRIGHT = "upright"
POLYNOMIALS, NO_FUNCTION = range(4), 20  # ImageJ's numbers for its calibration functions
_OTHER_UNITS = {"nm": 1e-7, "inch": 2.54, "inches": 2.54, "in": 2.54}
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "min": 60.0, "h": 3600.0}


def _centimetres(unit: Any) -> float | None:
    text = str(unit).replace("\\u00B5", "u").lower()
    try:
        return _OTHER_UNITS.get(text) or CENTIMETRES[length_unit(text)]
    except InputError:
        return None


def _ome_pixels(tiff: Any) -> dict[str, Any]:
    from defusedxml import ElementTree

    pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
    channels = [
        one.get("ExcitationWavelength") or one.get("EmissionWavelength") for one in pixels.findall("{*}Channel")
    ]
    factor = (
        (_centimetres(pixels.find("{*}Channel").get("ExcitationWavelengthUnit", "nm")) or 1e-7) / 1e-7
        if channels
        else 1
    )
    return dict(pixels.attrib) | {
        "wavelengths": [rounded(factor * float(w)) for w in channels] if all(channels) else [],
        "channel names": [one.get("Name", "") for one in pixels.findall("{*}Channel")],
    }


def _page_names(tiff: Any, axes: str, channels: list[str]) -> tuple[str, ...]:
    """ImageJ's labels, whose further lines are the source's header; OME's channels; or the pages' own tags."""
    if labels := (tiff.imagej_metadata or {}).get("Labels"):
        return tuple(str(label).partition("\n")[0] for label in np.ravel(labels))
    pages = tiff.series[0].shape[:-2]
    if "C" in axes[:-2] and len(pages) == len(axes) - 2 and len(channels) == pages[axes.index("C")]:
        return tuple(channels[index[axes.index("C")]] for index in np.ndindex(pages))
    if "PageName" in tiff.pages.first.tags:
        return tuple(str(page.aspage().tags.valueof("PageName", "")) for page in tiff.pages)
    return ()


def _described(tiff: Any, axes: str) -> dict[str, Any]:
    """The meaning, spacing and start of each axis. Zero stands for a spacing that the file does not give."""
    page, imagej, ome = tiff.pages.first, tiff.imagej_metadata or {}, _ome_pixels(tiff) if tiff.is_ome else {}
    across, down = (1 / value if value else 0.0 for value in page.resolution)
    if any(f"PhysicalSize{axis}" in ome for axis in "XY"):
        sizes = {a: (float(ome.get(f"PhysicalSize{a}", 0)), ome.get(f"PhysicalSize{a}Unit", "um")) for a in "XYZ"}
    else:
        unit = (
            imagej.get("unit")
            if _centimetres(imagej.get("unit"))
            else "cm"
            if page.resolutionunit == CENTIMETRE
            else None
        )
        sizes = {"X": (across, unit), "Y": (down, imagej.get("yunit", unit))}
        sizes["Z"] = float(imagej.get("spacing", 0)), imagej.get("zunit", unit)
    meanings = {"Y": "x", "X": "y", "T": "f", "C": "c", "S": "c", "Z": "s" if sizes["Z"][0] else "p"}
    described: dict[str, Any] = {"meanings": "".join(meanings.get(axis, "p") for axis in axes)}
    if ome.get("wavelengths"):
        described["facts"] = {"wavelengths": ome["wavelengths"]}
    described["page_names"] = _page_names(tiff, axes, ome.get("channel names", []))
    interval = float(imagej.get("finterval", 0) or ome.get("TimeIncrement", 0))
    if interval and "T" in axes:
        seconds = _SECONDS.get(imagej.get("tunit") or ome.get("TimeIncrementUnit", "s"), 1.0)
        described["times"] = interval * seconds * np.arange(tiff.series[0].shape[axes.index("T")])
    # ImageJ leaves a spacing of 1 out, so a stack of lights can look the same as these slices.
    if not sizes["Z"][0] and "slices" in imagej:
        sizes["Z"] = 1.0, sizes["Z"][1]
    if own := _centimetres(sizes["X"][1]):
        unit = next((name for name, size in CENTIMETRES.items() if size == own), "um")
        steps = {axis: rounded(size * (_centimetres(u) or 0) / CENTIMETRES[unit]) for axis, (size, u) in sizes.items()}
        described |= {"steps": tuple(steps.get(axis, 0.0) for axis in axes), "unit": unit}
        if any(f"{axis}origin" in imagej for axis in "xyz"):
            described["starts"] = tuple(-imagej.get(f"{a.lower()}origin", 0) * steps.get(a, 0.0) for a in axes)
    return described


def _check_whole(tiff: Any) -> None:
    """tifffile reads the first pages of a file that was cut short, and only logs the rest."""
    if not len(tiff.pages):
        raise EOFError("pages are missing")
    declared = (tiff.imagej_metadata or {}).get("images", 0)
    ends = [offset + size for page in tiff.pages for offset, size in zip(page.dataoffsets, page.databytecounts)]
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    more = any(tiff.filehandle.read(tiff.tiff.offsetsize))
    if more or max(ends) > tiff.filehandle.size or declared * tiff.pages.first.size > tiff.series[0].size * 4:
        raise EOFError("pages are missing")


def _decoded(path: Path, series: Any) -> np.ndarray:
    try:
        return series.asarray()
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
    # Pillow has the LZW and fax codecs that MATLAB and Octave use.
    from PIL import Image, ImageSequence

    with Image.open(path) as picture:
        pages = [np.array(ImageSequence.Iterator(picture)[page.index]) for page in series.pages]
    stored = np.reshape(pages, series.shape)
    # Pillow shows such a file as it looks, and tifffile as it is stored.
    return ~stored if series.keyframe.photometric == WHITE_IS_ZERO and stored.dtype.itemsize == 1 else stored


def _values(path: Path, tiff: Any, series: Any, index: tuple[Any, ...]) -> np.ndarray:
    values, imagej = _decoded(path, series)[index], tiff.imagej_metadata or {}
    if values.dtype == bool:
        return ~values if series.keyframe.photometric == WHITE_IS_ZERO else values
    if imagej.get("cf", NO_FUNCTION) == NO_FUNCTION:
        return values
    if imagej["cf"] not in POLYNOMIALS:
        raise InputError(f"{path} has a calibration curve that is no polynomial. In ImageJ convert it to 32-bit.")
    return np.polynomial.polynomial.polyval(
        values.astype(float), [imagej.get(f"c{k}", 0) for k in range(imagej["cf"] + 2)]
    )


def _upright(maps: np.ndarray, top: str) -> np.ndarray:
    """(maps, x, y) or (maps, x, y, z) as pages of rows and columns, the way up that the report shows them."""
    pages = np.moveaxis(maps, (1, 2), (-2, -1))
    return pages if top == "x-" else np.swapaxes(pages, -1, -2)[..., :: 1 if top == "y-" else -1, :]


def _as_indexed(pages: np.ndarray, top: str) -> np.ndarray:
    pages = pages if top == "x-" else np.swapaxes(pages[..., :: 1 if top == "y-" else -1, :], -1, -2)
    return np.ascontiguousarray(np.moveaxis(pages, (-2, -1), (1, 2)))


def is_upright(path: Path) -> bool:
    """Whether this is a TIFF of ours whose pages are the way up that the report shows."""
    import tifffile

    if path.suffix.lower() not in (".tif", ".tiff"):
        return False
    with tifffile.TiffFile(path) as tiff:
        return UPRIGHT in json.loads((tiff.imagej_metadata or {}).get("Info", "{}"))


def _ours(tiff: Any, stack: Variable) -> list[Variable] | None:
    page = tiff.pages.first
    description = (tiff.imagej_metadata or {}).get("Info", page.description)

    def exact() -> np.ndarray:
        maps = stack.read().reshape(-1, *stack.shape[-2:]).astype(float)
        if REMAINDER_TAG in page.tags:
            maps += np.frombuffer(
                zlib.decompressobj().decompress(page.tags[REMAINDER_TAG].value, maps.nbytes), "<f8"
            ).reshape(maps.shape)
        stored = json.loads(description)
        # Up to format 3 the maps were stored as they are indexed.
        return (
            _as_indexed(maps.reshape(stored[UPRIGHT]["shape"]), stored[UPRIGHT]["top"]) if UPRIGHT in stored else maps
        )

    return unstack_maps(description, exact)


def read(path: Path, stack: ExitStack) -> Source:
    import tifffile

    tiff = stack.enter_context(tifffile.TiffFile(path))
    _check_whole(tiff)
    parts = [
        Variable(f"image{k or ''}", s.shape, s.dtype, partial(_values, path, tiff, s), **_described(tiff, s.axes))
        for k, s in enumerate(tiff.series)
    ]
    if ours := _ours(tiff, parts[0]):
        return source_of("TIFF", ours)
    if len(parts) > 1 and len({part.shape for part in parts}) == 1:
        parts = [stack_of("image", parts, **_described(tiff, "Q" + tiff.series[0].axes))]
    if tiff.series[0].axes.endswith("S") and tiff.series[0].dtype.itemsize == 1:
        parts = [colours_as_labels(parts[0])]
    return replace(source_of("TIFF", parts), rows_run_down=True)


def write(file: IO[bytes], arrays: dict[str, Any]) -> None:
    """An ImageJ stack in single precision, one named page per map or slice. Its Info holds the rest, in JSON."""
    import tifffile

    maps, description = stack_maps(arrays)
    top = str(arrays.get("top", "y+"))
    upright = _upright(maps, top)
    description[UPRIGHT] = {"top": top, "shape": upright.shape}
    pages = upright.reshape(-1, *upright.shape[-2:])
    single = pages.clip(np.finfo("f4").min, np.finfo("f4").max).astype("f4")
    remainder = zlib.compress(
        np.nan_to_num(pages - single, nan=0, posinf=np.inf, neginf=-np.inf).astype("<f8").tobytes(), 1
    )
    to_mm = 10 * CENTIMETRES[str(arrays["length_unit"])]
    shown_axes = [1, 0] if top == "x-" else [0, 1]
    across, down, *between = (to_mm * arrays["spacing"][axis] for axis in [*shown_axes, 2][: maps.ndim - 1])
    metadata: dict[str, Any] = {
        "axes": "ZYX",
        "unit": "mm",
        "Labels": page_names(description),
        "Info": json.dumps(description),
    }
    metadata |= {"spacing": between[0]} if between else {}
    if "origin" in arrays:
        column, row = (-float(arrays["origin"][axis] / arrays["spacing"][axis]) for axis in shown_axes)
        metadata |= {"xorigin": column, "yorigin": row if top in ("x-", "y-") else pages.shape[1] - 1 - row}
    tifffile.imwrite(
        tifffile.FileHandle(file, mode="wb", name="maps.tif"),
        single,
        imagej=True,
        resolution=(1 / across, 1 / down),
        metadata=metadata,
        extratags=[(REMAINDER_TAG, "B", len(remainder), remainder, True)],
    )
