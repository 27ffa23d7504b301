"""A result at a glance: the data, the maps, a profile and the convergence."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.report.figures import VECTOR_ENDINGS, save_figure
from qpat_gpu.report.sheet import Sheet, coloured
from qpat_gpu.result.figure import result_figure
from qpat_gpu.result.panels import Frame, busiest_node, convergence, panels_of
from qpat_gpu.result.record import Result
from qpat_gpu.result.table import on_screen

OUTLINE, REGION = (80, 220, 255), (255, 255, 255)


def _draw_profile(sheet: Sheet, result: Result, node: tuple[int, ...], truth: dict[str, np.ndarray] | None) -> None:
    per, factor = on_screen(result.length_unit)

    def line(values: np.ndarray) -> np.ndarray:
        at: Any = (slice(None), *node[1:])
        return np.where(result.mask[at], factor * values.reshape(-1, *result.mask.shape)[0][at], np.nan)

    unit, origin = result.length_unit, result.origin or (0.0, 0.0)
    x, y = origin[0] + np.arange(len(result.mask)) * result.spacing[0], origin[1] + node[1] * result.spacing[1]
    band = [] if result.absorption_uncertainty is None else list(map(line, result.interval("absorption")))
    curves = {"result, 90%" if band else "result": line(result.absorption)}
    curves |= {} if truth is None else {"truth": line(truth["absorption"])}
    sheet.chart(f"Absorption in 1/{per} at y = {y:.3g} {unit}", f"x ({unit})", x, curves, band=band)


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
    heading += [f"z = {k * result.spacing[2]:.3g} {result.length_unit}" for k in node[2:]]
    heading += [f"{len(result.warnings)} warning(s): see the report"] if result.warnings else []
    sheet, frame = Sheet("  ·  ".join(heading), 6, 3), Frame(result.spacing, result.length_unit, result.top)

    def colours(name: str) -> np.ndarray:
        return coloured(panels[name], panels[name].values[0, 0][at])

    sheet.map(panels["pressure"], colours("pressure"), frame, [(result.mask[at], OUTLINE)])
    sheet.map(
        panels["absorption"],
        colours("absorption"),
        frame,
        [] if result.labels is None else [(result.labels[at], REGION)],
    )
    if "saturation" in panels:
        opacity = np.nan_to_num(panels["opacity"].values[0, 0][at])[..., None]
        sheet.map(
            panels["saturation"],
            (opacity * colours("saturation") + (1 - opacity) * colours("anatomy")).astype(np.uint8),
            frame,
        )
    for name in ("scattering",) if "saturation" in panels else ("diffusion", "residual"):
        sheet.map(panels[name], colours(name), frame)
    _draw_profile(sheet, result, node, truth)
    sheet.chart("Convergence", "step", np.arange(result.iterations + 1), *convergence(result))
    sheet.save(Path(path))
