"""A result's maps as a Matplotlib figure."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.result.panels import Frame, Panel, busiest_node, panels_of, round_below
from qpat_gpu.result.values import Values

TILE = 2.7  # inches


def verbatim(text: str) -> str:
    return text.replace("$", r"\$")


def tiled(rows: int, columns: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure((1.2 * TILE * columns, TILE * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw_map(axes: Any, panel: Panel, values: np.ndarray, result: Values, labels: np.ndarray | None) -> None:
    from matplotlib.colors import LogNorm, Normalize

    frame = Frame(result.spacing, result.length_unit, result.top)
    sides = np.multiply(values.shape, result.spacing[:2]) * 10 * CENTIMETRES[result.length_unit]
    width, height = sides[:: -1 if result.top == "x-" else 1]
    norm = (LogNorm if panel.logarithmic else Normalize)(panel.low, panel.high)
    shown = frame.upright(values.clip(panel.low, panel.high))
    picture = axes.imshow(shown, panel.colours, norm, extent=(0, width, 0, height), interpolation="nearest")
    axes.figure.colorbar(picture, ax=axes, label=panel.unit, shrink=0.8)
    for label in [] if labels is None else np.unique(labels[labels > 0]):
        axes.contour(
            frame.upright(labels == label),
            [0.5],
            colors="white",
            linewidths=0.5,
            extent=(0, width, 0, height),
            origin="upper",
        )
    length = round_below(width / 3)
    axes.plot([0, length], [-0.04 * height] * 2, color="black", linewidth=3, clip_on=False, solid_capstyle="butt")
    axes.text(length + 0.02 * width, -0.04 * height, f"{length:g} mm", va="center")
    axes.set(title=verbatim(panel.title), xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()


def result_figure(result: Values) -> Any:
    panels = panels_of(result)
    at: Any = (slice(None), slice(None), *busiest_node(result)[2:])
    names = ["pressure", "absorption", "saturation" if "saturation" in panels else "scattering"]
    names += [name for name, panel in panels.items() if name.startswith("amount") and panel.title]
    columns = 2 if len(names) == 4 else 3
    figure, tiles = tiled(-(-len(names) // columns), columns)
    for axes, name in zip(tiles.flat, names):
        _draw_map(
            axes,
            panels[name],
            panels[name].values[0, 0][at],
            result,
            None if result.labels is None else result.labels[at],
        )
    for axes in tiles.flat[len(names) :]:
        axes.set_axis_off()
    if result.wavelengths is not None:
        for axes in tiles.flat[:2]:
            axes.set_title(f"{axes.get_title()} at {result.wavelengths[0]:g} nm")
    return figure
