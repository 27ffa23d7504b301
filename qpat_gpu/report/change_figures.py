"""Each animal's map of its change in one window, side by side on one scale."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.report.figures import PAGE_WIDTH
from qpat_gpu.result.colours import line_colour
from qpat_gpu.result.figure import FONT_SIZE, journal_figure, verbatim
from qpat_gpu.result.panels import Frame

COLUMNS, MOST_TILES = 6, 48


class ChangeMap(NamedTuple):
    group: str | None
    animal: str
    slice: str
    window: str
    quantity: str
    change: np.ndarray  # NaN outside the tissue
    responds: np.ndarray
    regions: dict[str, np.ndarray]
    spacing: tuple[float, ...]
    top: str | None


def _draw_tile(axes: Any, one: ChangeMap, factor: float, reach: float, colours: dict[str, str]) -> Any:
    """Of a volume, the slice that changes most. A pixel that does not respond is drawn faint."""
    at: Any = ...
    if one.change.ndim == 3:
        at = (..., int(abs(np.nan_to_num(one.change) * one.responds).sum(axis=(0, 1)).argmax()))
    upright, tissue = Frame(one.spacing, None, one.top).upright, np.isfinite(one.change[at])
    aspect = (one.spacing[1] / one.spacing[0]) ** (-1 if one.top == "x-" else 1)
    style = {"interpolation": "none", "aspect": aspect}
    axes.imshow(upright(np.where(tissue, 0.92, np.nan)), "gray", vmin=0, vmax=1, **style)
    opacity = upright(np.where(one.responds[at], 1.0, 0.35))
    picture = axes.imshow(upright(factor * one.change[at]), "RdBu_r", vmin=-reach, vmax=reach, alpha=opacity, **style)
    for name, inside in one.regions.items():
        if inside[at].any() and not inside[at].all():
            axes.contour(upright(inside[at]), [0.5], colors=colours[name], linewidths=0.6)
    name, inside = next(iter(one.regions.items()))
    counted = inside & np.isfinite(one.change)
    share = f"{name}: {one.responds[counted].mean():.0%}" if counted.any() else ""
    title = ", ".join(filter(None, [one.animal, one.slice and f"slice {one.slice}"]))
    axes.set_title(verbatim(f"{title}\n{one.group or ''}".strip()), size=FONT_SIZE, pad=2)
    axes.set_xlabel(verbatim(share), size=FONT_SIZE - 1, labelpad=1)
    axes.set(xticks=[], yticks=[], frame_on=False)
    return picture


def change_figure(maps: list[ChangeMap], quantity: dict[str, Any]) -> Any:
    """`maps` are of one window and of this quantity."""
    from matplotlib.lines import Line2D

    shown, factor = maps[:MOST_TILES], quantity["factor"]
    largest = max(np.quantile(abs(np.nan_to_num(one.change)), 0.995) for one in shown)
    reach, lines = max(factor * largest, quantity["span"] / 2), -(-len(shown) // COLUMNS)
    names = dict.fromkeys(name for one in shown for name in one.regions)
    colours = {name: line_colour(2 + number) for number, name in enumerate(names)}  # the first two are the map's own
    figure = journal_figure(1.5 * lines + 0.5, PAGE_WIDTH)
    for number, one in enumerate(shown):
        picture = _draw_tile(figure.add_subplot(lines, COLUMNS, number + 1), one, factor, reach, colours)
    bar = figure.colorbar(picture, ax=figure.axes, shrink=0.8)
    bar.ax.tick_params(labelsize=FONT_SIZE)
    some = f": the first {MOST_TILES} of {len(maps)}" * (len(maps) > MOST_TILES)
    figure.suptitle(verbatim(f"{quantity['title']}, in the window {shown[0].window}{some}"), size=FONT_SIZE + 1)
    handles = [Line2D([], [], color=colour, label=verbatim(name)) for name, colour in colours.items()]
    caption = "Under each map is the share of a region that responds. Pixels that do not respond are faint."
    style = {"frameon": False, "fontsize": FONT_SIZE, "title": caption, "title_fontsize": FONT_SIZE}
    figure.legend(handles=handles, loc="outside lower center", ncols=COLUMNS, **style)
    return figure
