"""A result at a glance: the data, the maps and a profile."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.report.figures import VECTOR_ENDINGS, save_figure
from qpat_gpu.report.sheet import Sheet
from qpat_gpu.result.figure import result_figure, usual_maps
from qpat_gpu.result.panels import Frame, busiest_node, depth_in_words, panels_of, picture_of
from qpat_gpu.result.record import Result
from qpat_gpu.result.regions import regions_of
from qpat_gpu.result.table import on_screen

OUTLINE, REGION = (80, 220, 255), (255, 255, 255)


def _draw_profile(sheet: Sheet, result: Result, node: tuple[int, ...], truth: dict[str, np.ndarray] | None) -> None:
    per, factor = on_screen(result.length_unit)

    def line(values: np.ndarray) -> np.ndarray:
        at: Any = (slice(None), *node[1:])
        return np.where(result.mask[at], factor * values.reshape(-1, *result.mask.shape)[0][at], np.nan)

    millimetres, origin = 10 * CENTIMETRES[result.length_unit], result.origin or (0.0, 0.0)
    x = millimetres * (origin[0] + np.arange(len(result.mask)) * result.spacing[0])
    y = millimetres * (origin[1] + node[1] * result.spacing[1])
    band = [] if result.absorption_uncertainty is None else list(map(line, result.interval("absorption")))
    curves = {"result, 90%" if band else "result": line(result.absorption)}
    curves |= {} if truth is None else {"truth": line(truth["absorption"])}
    sheet.chart(f"Absorption in 1/{per} at y = {round(y, 9):.3g} mm", "x (mm)", x, curves, band=band)


def save_picture(result: Result, path: str | PathLike[str], truth: dict[str, np.ndarray] | None = None) -> None:
    """Write a PNG of the first light and wavelength; of a volume, one slice. `truth` is drawn in the profile.

    A name that ends in .svg or .pdf gets the figure of `Result.plot`.
    """
    refuse_overwriting([Path(path)], result._files)
    if Path(path).suffix.lower() in VECTOR_ENDINGS:
        save_figure(result_figure(result), Path(path))
        return
    if Path(path).suffix.lower() in (".eps", ".ps", ".jpg", ".jpeg", ".tif", ".tiff"):
        raise InputError(f"A picture is a .png, .svg or .pdf; {Path(path).name} is none of them.")
    panels, node = panels_of(result), busiest_node(result)
    at: Any = (slice(None), slice(None), *node[2:])
    heading = [f"Method {result.method}: {result.stop_reason}"]
    heading += [] if result.wavelengths is None else [f"{result.wavelengths[0]:g} nm"]
    heading += [depth_in_words(result, node)] if len(node) == 3 else []
    heading += [f"{len(result.warnings)} warning(s): see the report"] if result.warnings else []
    names, frame = usual_maps(result, panels), Frame(result.spacing, result.length_unit, result.top)
    sheet = Sheet("  ·  ".join(heading), len(names) + 1, 2 if len(names) == 3 else 3)
    regions = [(inside[at], REGION) for inside in regions_of(result).values()]
    for name in names:
        marks = {"pressure": [(result.mask[at], OUTLINE)], "absorption": regions}.get(name, [])
        sheet.map(panels[name], picture_of(panels, name, at), frame, marks)
    _draw_profile(sheet, result, node, truth)
    sheet.save(Path(path))
