"""A result's maps as a Matplotlib figure for a paper."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.result.colours import region_colour
from qpat_gpu.result.panels import (
    Frame,
    Panel,
    busiest_node,
    depth_in_words,
    is_uniform,
    panels_of,
    picture_of,
    round_below,
)
from qpat_gpu.result.regions import region_name, regions_of
from qpat_gpu.result.values import Values

COLUMN_WIDTH = 3.5  # inches: the 89 mm of most journals
FONT_SIZE = 7  # points
LEAST_DPI = 300
TITLE_AND_BAR = 0.55  # inches of a tile's height
_ALIASES = {
    "oxygen_saturation": "saturation",
    "so2": "saturation",
    "reduced_scattering": "scattering",
    "underlay": "anatomy",
}


def verbatim(text: str) -> str:
    return text.replace("$", r"\$")


def journal_figure(height: float, width: float = COLUMN_WIDTH) -> Any:
    """In a PDF or an SVG, its text stays text in TrueType fonts, however it is saved."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    class JournalFigure(Figure):
        def savefig(self, *arguments: Any, **options: Any) -> None:
            with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
                super().savefig(*arguments, **options)

    return JournalFigure((width, height), dpi=LEAST_DPI, layout="constrained")


def usual_maps(result: Values, panels: dict[str, Panel]) -> list[str]:
    names = ["pressure", "absorption", "saturation" if "saturation" in panels else "scattering"]
    names += [name for name, panel in panels.items() if name.startswith("amount") and panel.title]
    return [name for name in names if not is_uniform(result, name)]


def _panel_name(word: str, panels: dict[str, Panel]) -> str:
    plain = word.lower().replace("-", "_")
    for name in (_ALIASES.get(plain, plain), f"amount {word}", plain.replace("_uncertainty", " uncertainty")):
        if name in panels:
            return name
    known = (name.removeprefix("amount ").replace(" ", "_") for name, panel in panels.items() if panel.title)
    raise InputError(f"This result has no map {word!r}. It has: {', '.join(known)}.")


def _wavelength_index(result: Values, wavelength: float | None) -> int:
    if wavelength is None:
        return 0
    measured = [] if result.wavelengths is None else result.wavelengths.tolist()
    for index, own in enumerate(measured):
        if abs(own - wavelength) < 0.5:
            return index
    listed = ", ".join(f"{own:g}" for own in measured) or "none stated"
    raise InputError(f"This result has no maps at {wavelength:g} nm. Its wavelengths are: {listed}.")


def _with_limits(panels: dict[str, Panel], names: list[str], limits: Any) -> dict[str, Panel]:
    if limits is None:
        return panels
    if not isinstance(limits, dict):
        pairs = [limits] if np.isscalar(limits[0]) else list(limits)
        if len(pairs) != len(names):
            raise InputError(f"There are {len(names)} maps but {len(pairs)} pairs of limits. Give them by name.")
        limits = {name: pair for name, pair in zip(names, pairs) if pair is not None}
    changed = dict(panels)
    for word, (low, high) in limits.items():
        name = _panel_name(word, panels)
        if not low < high:
            raise InputError(f"The limits of {word} must rise; found {low:g} and {high:g}.")
        # The saturation's array runs from 0 to 1, and its bar in percent.
        factor = 100 if name == "saturation" and high <= 1 else 1
        changed[name] = replace(panels[name], low=factor * low, high=factor * high, logarithmic=False)
    return changed


def _outlined(result: Values, labels: Any) -> list[tuple[str, np.ndarray]]:
    if labels is False:
        return []
    own = [(region_name(result.label_names, label), inside) for label, inside in regions_of(result).items()]
    if labels is None or labels is True:
        return own
    if np.ndim(labels) >= result.mask.ndim:
        return [(region_name(None, label), inside) for label, inside in regions_of(result, labels).items()]
    by_name = dict(own) | {str(label): inside for label, inside in regions_of(result).items()}
    if unknown := [str(name) for name in np.ravel(labels) if str(name) not in by_name]:
        raise InputError(f"This result has no region {unknown[0]!r}. It has: {', '.join(dict(own)) or 'none'}.")
    return [(str(name), by_name[str(name)]) for name in np.ravel(labels)]


def _draw_colour_bar(axes: Any, picture: Any, panel: Panel) -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

    ticks = LogLocator(subs=(1, 3) if panel.high < 100 * panel.low else (1,)) if panel.logarithmic else MaxNLocator(4)
    bar = axes.figure.colorbar(picture, cax=axes.inset_axes((0, -0.08, 1, 0.05)), orientation="horizontal")
    bar.set_label(panel.unit, size=FONT_SIZE, labelpad=1)
    bar.ax.xaxis.set(major_locator=ticks, major_formatter="{x:.3g}", minor_formatter=NullFormatter())
    bar.ax.tick_params(labelsize=FONT_SIZE - 1, width=0.5, length=2, pad=1)
    bar.outline.set_linewidth(0.5)


def _draw_map(axes: Any, panel: Panel, colours: np.ndarray, extent: tuple[float, ...]) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize

    axes.imshow(colours, extent=extent, interpolation="none")
    norm = (LogNorm if panel.logarithmic else Normalize)(panel.low, panel.high)
    _draw_colour_bar(axes, ScalarMappable(norm, panel.colours), panel)
    axes.set(xticks=[], yticks=[], frame_on=False, xlim=extent[:2], ylim=extent[2:])


def _draw_scale_bar(axes: Any, width: float, height: float) -> None:
    from matplotlib.patheffects import withStroke

    length, x, y = round_below(width / 3), 0.04 * width, 0.05 * height
    edged = [withStroke(linewidth=3, foreground="black")]
    axes.plot([x, x + length], [y, y], color="white", linewidth=2, solid_capstyle="butt", path_effects=edged)
    box = {"facecolor": "black", "edgecolor": "none", "alpha": 0.5, "pad": 1}
    axes.text(x + length + 0.04 * width, y, f"{length:g} mm", va="center", color="white", size=FONT_SIZE - 1, bbox=box)


def _draw_regions(tiles: Any, regions: list[tuple[str, np.ndarray]], extent: tuple[float, ...]) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    handles = []
    for number, (name, inside) in enumerate(region for region in regions if region[1].any() and not region[1].all()):
        colour = region_colour(number)
        for axes in tiles:
            axes.contour(inside, [0.5], colors=colour, linewidths=0.6, extent=extent, origin="upper")
        edged = [withStroke(linewidth=2.2, foreground="black")]
        handles.append(Line2D([], [], color=colour, linewidth=1.4, label=verbatim(name), path_effects=edged))
    if handles:
        tiles[0].figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=FONT_SIZE)


def result_figure(
    result: Values, maps: Any = None, wavelength: float | None = None, limits: Any = None, labels: Any = None
) -> Any:
    panels, node, index = panels_of(result), busiest_node(result), _wavelength_index(result, wavelength)
    names = usual_maps(result, panels) if maps is None else [_panel_name(str(w), panels) for w in np.ravel(maps)]
    if not names:
        raise InputError("Name at least one map to plot.")
    panels, frame = _with_limits(panels, names, limits), Frame(result.spacing, result.length_unit, result.top)
    at: Any = (slice(None), slice(None), *node[2:])
    regions = [(name, frame.upright(inside[at])) for name, inside in _outlined(result, labels)]

    millimetres = np.multiply(result.mask.shape[:2], result.spacing[:2]) * 10 * CENTIMETRES[result.length_unit]
    width, height = millimetres[:: -1 if result.top == "x-" else 1].tolist()
    extent, columns = (0, width, 0, height), min(len(names), 2)
    rows, tile_width = -(-len(names) // columns), 0.92 * COLUMN_WIDTH / columns
    legend_height = 0.16 * -(-len(regions) // 3)
    figure = journal_figure(rows * (tile_width * min(height / width, 2) * 1.08 + TITLE_AND_BAR) + legend_height)
    figure.set_dpi(max(LEAST_DPI, int(1.2 * max(result.mask.shape[:2]) / tile_width)))
    tiles = [figure.add_subplot(rows, columns, number + 1) for number in range(len(names))]

    for axes, name in zip(tiles, names):
        panel = panels[name]
        _draw_map(axes, panel, frame.upright(picture_of(panels, name, at, index)), extent)
        at_wavelength = ""
        if result.wavelengths is not None and len(panel.values) == len(result.wavelengths):
            at_wavelength = f" at {result.wavelengths[index]:g} nm"
        axes.set_title(verbatim(panel.title) + at_wavelength, size=FONT_SIZE + 1, pad=3)
    _draw_scale_bar(tiles[0], width, height)
    _draw_regions(tiles, regions, extent)
    if len(node) == 3:
        figure.suptitle(depth_in_words(result, node), size=FONT_SIZE)
    return figure
