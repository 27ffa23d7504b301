"""DICOM files of one size as one array: (wavelengths, slices, moments, rows, columns). Lengths are in mm."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.pixel_geometry import PATIENT, VOLUME
from qpat_gpu.io.formats.pictures import grey_of
from qpat_gpu.io.source import Variable

PLANAR, IN_CENTIMETRES = 1, 3  # an ultrasound region's codes for its format and its units
UNEVEN = 0.02  # of the gap between slices
TO_NIFTI = np.diag([-1, -1, 1, 1])  # DICOM counts toward the left and the back, and NIfTI the other way

Headers = dict[Path, Any]


class _Page(NamedTuple):
    path: Path
    header: Any
    frame: int

    def stated(self, name: str) -> Any:
        return stated(self.header, self.frame, name)


def stated(header: Any, frame: int, name: str) -> Any:
    """An attribute of one frame, wherever the file keeps it: in the frame's own groups, the shared ones, or on top."""
    lights = header.get("ExcitationWavelengthSequence", [])
    places = [
        *header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1],
        *header.get("SharedFunctionalGroupsSequence", []),
        *header.get("RealWorldValueMappingSequence", [])[:1],
        *(lights if len(lights) == 1 else []),
    ]
    nested = (element.value for place in places for element in place.iterall() if element.keyword == name)
    return next(nested, header.get(name))


def _each(pages: list[_Page], name: str) -> np.ndarray | None:
    values = [page.stated(name) for page in pages]
    return None if any(value in (None, "") for value in values) else np.array(values, float)


def _stored_pixels(page: _Page) -> np.ndarray:
    from pydicom.pixels import pixel_array

    try:
        return pixel_array(page.path, index=page.frame)
    except (RuntimeError, NotImplementedError) as error:
        remedy = "Unpack it: gdcmconv --raw IN OUT"
        raise InputError(f"{page.path} is compressed in a way that is not read. {remedy}") from error
    except (ValueError, AttributeError) as error:
        raise EOFError("its pixels are cut off") from error


def _real_world(stored: np.ndarray, stated: Callable[[str], Any]) -> np.ndarray:
    """A real-world mapping starts from the stored numbers, and so comes in the place of any other."""

    def looked_up(table: Any, first: int) -> np.ndarray:
        table = np.frombuffer(table, "<u2") if isinstance(table, bytes) else np.array(table, float).reshape(-1)
        return table[(stored.astype(int) - first).clip(0, len(table) - 1)].astype(float)

    if (table := stated("RealWorldValueLUTData")) is not None:
        return looked_up(table, int(stated("RealWorldValueFirstValueMapped") or 0))
    if (slope := stated("RealWorldValueSlope")) is not None:
        return stored * float(slope) + float(stated("RealWorldValueIntercept") or 0)
    if modality := stated("ModalityLUTSequence"):
        return looked_up(modality[0].LUTData, int(modality[0].LUTDescriptor[1]))
    return stored * float(stated("RescaleSlope") or 1) + float(stated("RescaleIntercept") or 0)


def _has_palette(header: Any) -> bool:
    return bool(header.get("PhotometricInterpretation") == "PALETTE COLOR")


def _values(page: _Page) -> np.ndarray:
    stored = _stored_pixels(page)
    return grey_of(stored) if page.header.get("SamplesPerPixel", 1) > 1 else _real_world(stored, page.stated)


def _brightness(page: _Page) -> np.ndarray:
    from pydicom.pixels import apply_color_lut

    return grey_of(apply_color_lut(_stored_pixels(page), page.header)) if _has_palette(page.header) else _values(page)


def _in_ultrasound_region(header: Any) -> tuple[list[float], tuple[float, float]] | None:
    """The spacing of the rows and the columns, and where the probe is. A machine states them for part of its screen."""
    for region in header.get("SequenceOfUltrasoundRegions", []):
        units = region.get("PhysicalUnitsYDirection"), region.get("PhysicalUnitsXDirection")
        if region.get("RegionSpatialFormat", PLANAR) == PLANAR and units == (IN_CENTIMETRES, IN_CENTIMETRES):
            steps = np.abs([region.PhysicalDeltaY, region.PhysicalDeltaX])
            top, left = region.get("RegionLocationMinY0", 0), region.get("RegionLocationMinX0", 0)
            width = region.get("RegionLocationMaxX1", header.Columns - 1) - left
            depth = region.get("ReferencePixelPhysicalValueY") or 0.0
            row = top + (region.get("ReferencePixelY0") or 0) - depth / steps[0]
            return (10 * steps).tolist(), (row, left + width / 2)
    return None


class _Layout(NamedTuple):
    pages: list[_Page]  # by wavelength, then slice, then moment
    shape: tuple[int, int, int]
    wavelengths: np.ndarray | None
    down_and_along: np.ndarray  # (2, 3): the directions in which the rows' and the columns' numbers grow
    positions: np.ndarray | None  # of the slices
    space: str


def _layout(headers: Headers, path: Path) -> _Layout:
    files = sorted(headers, key=lambda one: int(headers[one].get("InstanceNumber") or 0))
    pages = [_Page(one, headers[one], k) for one in files for k in range(int(headers[one].get("NumberOfFrames") or 1))]
    space = VOLUME if _each(pages, "ImagePositionPatient") is None else PATIENT
    positions, cosines = (_each(pages, f"Image{what}{space.title()}") for what in ("Position", "Orientation"))
    along, down = np.eye(3)[:2] if cosines is None else cosines[0].reshape(2, 3)

    depths = np.zeros(len(pages)) if positions is None else (positions @ np.cross(along, down)).round(5)
    wavelengths, moments = _each(pages, "ExcitationWavelength"), _each(pages, "TemporalPositionTimeOffset")
    colours = np.zeros(len(pages)) if wavelengths is None else wavelengths
    order = np.lexsort((0 * depths if moments is None else moments, depths, colours))
    gaps, kinds = np.diff(np.unique(depths)), np.unique(colours)
    repeats, left_over = divmod(len(pages), (len(gaps) + 1) * len(kinds))
    if left_over or (len(gaps) > 1 and np.ptp(gaps) > UNEVEN * gaps.mean()):
        raise InputError(f"The slices of {path} are not evenly spaced, or some are missing. Copy the whole series.")
    return _Layout(
        [pages[k] for k in order],
        (len(kinds), len(gaps) + 1, repeats),
        None if wavelengths is None else kinds,
        np.array([down, along]),
        None if positions is None else positions[order][: (len(gaps) + 1) * repeats : repeats],
        space,
    )


def _to_next_slice(layout: _Layout) -> np.ndarray:
    if layout.positions is not None and len(layout.positions) > 1:
        return (layout.positions[-1] - layout.positions[0]) / (len(layout.positions) - 1)
    normal = np.cross(*layout.down_and_along[::-1])
    return normal * float(layout.pages[0].header.get("SpacingBetweenSlices") or 0)


def _placed(image: Variable, layout: _Layout, kept: list[bool]) -> Variable:
    first, to_next_slice = layout.pages[0], _to_next_slice(layout)
    spacing, probe_at = first.stated("PixelSpacing") or first.header.get("ImagerPixelSpacing"), None
    if region := _in_ultrasound_region(first.header):
        spacing, probe_at = spacing or region[0], region[1]
    if not spacing:
        return image
    normal = np.cross(*layout.down_and_along[::-1])
    between, spacing = abs(float(to_next_slice @ normal)), [float(step) for step in spacing]
    steps = tuple(np.compress(kept, [0, between, between, *spacing]).round(7).tolist())
    image = replace(image, steps=steps, probe_at=probe_at)
    if layout.positions is None:
        return image
    columns = list(layout.down_and_along * np.c_[spacing])
    columns.insert(0 if "s" in str(image.meanings) else 2, to_next_slice if between else normal)
    affine = TO_NIFTI @ np.vstack([np.c_[(*columns, layout.positions[0])], [0, 0, 0, 1]])
    return replace(image, affine=affine, space=layout.space)


def series_variable(name: str, headers: Headers, path: Path) -> Variable:
    first = next(iter(headers.values()))
    count = sum(int(header.get("NumberOfFrames") or 1) for header in headers.values())
    Variable(name, (count, first.Rows, first.Columns), np.dtype(float), np.empty).refuse_large()
    layout = _layout(headers, path)
    pages, whole_shape = layout.pages, (*layout.shape, first.Rows, first.Columns)
    kept = [count > 1 for count in whole_shape]
    shape = tuple(np.compress(kept, whole_shape).tolist())

    times = _each(pages[: layout.shape[2]], "TemporalPositionTimeOffset")
    if times is None and (interval := float(first.get("FrameTime") or 0) / 1000):
        times = interval * np.arange(layout.shape[2])
    stacked = "f" if times is not None else "s" if layout.shape[1] == 1 and _to_next_slice(layout).any() else "p"

    facts = {"wavelengths": layout.wavelengths, "calibrated": False}
    if (energies := _each(pages, "ExcitationEnergy")) is not None and energies.all():
        per_frame = energies.reshape(layout.shape).mean(axis=1).T
        facts["pulse_energy"] = per_frame if stacked == "f" else per_frame.mean(axis=0)
    is_mixed = any(len(header.get("ExcitationWavelengthSequence", [])) > 1 for header in headers.values())
    image = Variable(
        name,
        shape,
        np.dtype(float),
        lambda index: np.reshape(list(map(_values, pages)), shape)[index],
        unit="mm",
        meanings="".join(np.compress(kept, list(f"cs{stacked}xy"))),
        times=times,
        facts=facts,
        warnings=("The image was made from several wavelengths together, so it may not be a pressure.",) * is_mixed,
        grey=lambda: np.reshape(list(map(_brightness, pages)), shape),
        is_picture=first.get("SamplesPerPixel", 1) > 1 or _has_palette(first),
    )
    return _placed(image, layout, kept)
