"""A DICOM file, or a study's folder: which of its series is the image, and which the ultrasound."""

from __future__ import annotations

import re
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.dicom_series import Headers, series_variable, stated
from qpat_gpu.io.ordering import natural_key
from qpat_gpu.io.source import ULTRASOUND, Source, Variable

ABSORBERS = "ha?emoglobin|melanin"
SATURATION, DERIVED = "110819", "oxygen|saturation|ha?emoglobin|melanin|concentration|speed of sound"
DEEPEST_FOLDER = 3  # an export may have one for the patient, the study and the series


def recognises(head: bytes) -> bool:
    return head[128:132] == b"DICM"


def files_in(folder: Path) -> list[Path]:
    """Its own; or, if it has none, those of its subfolders."""

    def is_dicom(path: Path) -> bool:
        with path.open("rb") as file:
            return recognises(file.read(132))

    for depth in range(DEEPEST_FOLDER + 1):
        paths = (path for path in folder.glob("*/" * depth + "*") if path.is_file() and path.name != "DICOMDIR")
        if found := sorted(filter(is_dicom, paths), key=lambda path: natural_key(str(path))):
            return found
    return []


def _derived_quantity(header: Any) -> str | None:
    """The standard has no code for a pressure, so one wavelength's image may be labelled as its main absorber."""
    has_one_wavelength = len(header.get("ExcitationWavelengthSequence", [])) == 1
    for name in ("QuantityDefinitionSequence", "ImageDataTypeCodeSequence"):
        for item in stated(header, 0, name) or ():
            for code in item.get("ConceptCodeSequence", [item]):
                meaning = str(code.get("CodeMeaning", ""))
                may_be_pressure = has_one_wavelength and re.fullmatch(ABSORBERS, meaning, re.IGNORECASE)
                if code.get("CodeValue") == SATURATION:
                    return "oxygen saturation"
                if re.search(DERIVED, meaning, re.IGNORECASE) and not may_be_pressure:
                    return meaning
    return None


def _why_unused(header: Any) -> str | None:
    if "Rows" not in header or "Columns" not in header:
        return "holds no DICOM image: it is cut off, or is a report or a set of structures."
    if header.get("Modality") == "SEG":
        return "is a DICOM segmentation, which is not read. Save it from 3D Slicer as .seg.nrrd."
    if quantity := _derived_quantity(header):
        return f"is a map of {quantity}, not an image of pressures. Export each wavelength's own image."
    return None


def _grouped(headers: Headers, *names: str) -> list[Headers]:
    groups: dict[tuple[Any, ...], Headers] = {}
    for path, header in headers.items():
        groups.setdefault(tuple(header.get(name) for name in names), {})[path] = header
    return list(groups.values())


def _first(headers: Headers) -> Any:
    return next(iter(headers.values()))


def _has_wavelength(header: Any) -> bool:
    return header.get("Modality") == "PA" or stated(header, 0, "ExcitationWavelength") is not None


def _photoacoustic_and_ultrasound(headers: Headers) -> tuple[Headers, Headers]:
    """Where no file says that it is photoacoustic, any but an ultrasound may be; and a lone ultrasound may be too."""
    own = {path: header for path, header in headers.items() if _has_wavelength(header)}
    others = {path: header for path, header in headers.items() if path not in own}
    ultrasound = {path: header for path, header in others.items() if header.get("Modality") == "US"}
    own = own or {path: header for path, header in others.items() if path not in ultrasound}
    return (own, ultrasound) if own else (ultrasound, {})


def _or_unreadable(name: str, headers: Headers, folder: Path) -> Variable:
    try:
        return replace(series_variable(name, headers, folder), is_part=True)
    except InputError as error:
        return Variable.unreadable(name, f"cannot be read. {error}")


def _each_series(headers: Headers, folder: Path) -> list[Variable]:
    groups = _grouped(headers, "SeriesInstanceUID")
    numbers = [_first(group).get("SeriesNumber") for group in groups]
    numbers = numbers if None not in numbers and len(set(numbers)) == len(groups) else list(range(1, len(groups) + 1))
    return [_or_unreadable(f"series {k}", group, folder) for k, group in zip(numbers, groups)] if groups[1:] else []


def _whole_image(own: Headers, series: list[Variable], path: Path) -> Variable:
    """Series of one size are one scan: each may hold a wavelength, a plane or a moment."""
    if len(_grouped(own, "Rows", "Columns", "Modality")) > 1:
        choice = ", ".join(f"{one.name!r} {one.shape}" for one in series)
        remedy = f"Pick one with --variable: {choice}." if series else "Put one series in a folder of its own."
        problem = f"would be DICOM images of several sizes or modalities. {remedy}"
        return Variable.unreadable("image", problem)
    image, count = series_variable("image", own, path), len(_grouped(own, "SeriesInstanceUID"))
    if 1 < count < len(own) and "p" in str(image.meanings):
        merged = f"{count} series show one place, and are read together. To read one, give --variable 'series N'."
        image = replace(image, warnings=(*image.warnings, merged))
    return image


def read(path: Path, _: ExitStack) -> Source:
    import pydicom

    files = files_in(path) if path.is_dir() else [path]
    headers = {one: pydicom.dcmread(one, stop_before_pixels=True) for one in files}
    unused = {one: why for one, header in headers.items() if (why := _why_unused(header))}
    usable = {one: header for one, header in headers.items() if one not in unused}
    series_in_use = {header.get("SeriesInstanceUID") for header in usable.values()}
    for one, why in unused.items():
        if not usable or headers[one].get("SeriesInstanceUID") in (*series_in_use, None):
            raise InputError(f"{one} {why}")

    (own, ultrasound), series = _photoacoustic_and_ultrasound(usable), _each_series(usable, path)
    variables = [_whole_image(own, series, path), *series]
    notes = []
    if ultrasound:
        largest = max(_grouped(ultrasound, "SeriesInstanceUID", "Rows", "Columns"), key=len)
        variables.append(_or_unreadable(ULTRASOUND, largest, path))
        ultrasound = {} if variables[-1].problem else largest
        notes += ["The study's ultrasound is the underlay."] * bool(ultrasound)
    if left_out := [header for one, header in headers.items() if one not in own and one not in ultrasound]:
        kinds = ", ".join(sorted({str(header.get("Modality", "no modality")) for header in left_out}))
        notes.append(f"{len(left_out)} file(s) of other series ({kinds}) are not used.")
    variables[0] = replace(variables[0], notes=tuple(notes))
    named = {variable.name: variable for variable in variables}
    return Source("DICOM", named, "image", rows_run_down=True, ultrasound=ULTRASOUND if ultrasound else None)
