"""A result at a glance: the data, the maps, a profile and the convergence."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.io.atomic import atomically, refuse_overwriting
from qpat_gpu.report.panels import Panel, busiest_node, panels_of
from qpat_gpu.result.record import Result

OBJECTIVES = {"auto": "misfit over noise", "sqh": "J", "fixed-point": "misfit"}


def draw_map(axes: Any, panel: Panel, image: np.ndarray, spacing: tuple[float, ...], unit: str) -> None:
    """`image` is indexed (x, y)."""
    from matplotlib.colors import LogNorm, Normalize

    extent = [edge * h for n, h in zip(image.shape, spacing) for edge in (-0.5, n - 0.5)]
    norm = (LogNorm if panel.logarithmic else Normalize)(panel.low, panel.high)
    shown = axes.imshow(image.T, panel.colours, norm, origin="lower", extent=extent, interpolation="nearest")
    axes.set(title=panel.title, xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.045, 1)), label=panel.unit)


def draw_convergence(axes: Any, result: Result) -> None:
    from matplotlib.ticker import MaxNLocator

    curves = {OBJECTIVES[result.method]: result.history["objective"]}
    if result.method == "sqh":
        curves |= {"ε": result.history["penalty"], "τ": result.history["step"]}
    for label, values in curves.items():
        axes.plot(np.where(values > 0, values, np.nan), "o-", markersize=4, label=label)
    if any((values > 0).any() for values in curves.values()):
        axes.set_yscale("log")
    axes.set(title="Convergence", xlabel="step")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend(frameon=False)


def _draw_profile(axes: Any, result: Result, node: tuple[int, ...], truth: dict[str, np.ndarray] | None) -> None:
    def line(values: np.ndarray) -> np.ndarray:
        at: Any = (slice(None), *node[1:])
        return np.where(result.mask[at], values.reshape(-1, *result.mask.shape)[0][at], np.nan)

    unit, x = result.length_unit, np.arange(result.mask.shape[0]) * result.spacing[0]
    if result.absorption_uncertainty is not None:
        axes.fill_between(x, *map(line, result.interval("absorption")), alpha=0.3, linewidth=0, label="90% interval")
    axes.plot(x, line(result.absorption), label="result")
    if truth is not None:
        axes.plot(x, line(truth["absorption"]), "k--", linewidth=1, label="truth")
    axes.set(
        title=f"Absorption at y = {node[1] * result.spacing[1]:.3g} {unit}", xlabel=f"x ({unit})", ylabel=f"1/{unit}"
    )
    axes.set_ylim(0, 1.12 * axes.get_ylim()[1])
    axes.legend(frameon=False, loc="upper center", ncols=3, columnspacing=1, handlelength=1.4)


def save_picture(result: Result, path: str | PathLike[str], truth: dict[str, np.ndarray] | None = None) -> None:
    """Write a PNG of the first light and wavelength; of a volume, one slice. `truth` is drawn in the profile."""
    from matplotlib.figure import Figure

    refuse_overwriting([Path(path)], result._files)
    panels, node = panels_of(result), busiest_node(result)
    names = ["pressure", "absorption", "diffusion", "saturation" if "saturation" in panels else "residual"]
    figure = Figure(figsize=(13.5, 7.6), layout="constrained")
    grid = figure.subplots(2, 3).reshape(-1)
    for axes, name in zip(grid, names):
        draw_map(axes, panels[name], panels[name].values[0, 0][:, :, *node[2:]], result.spacing, result.length_unit)
    _draw_profile(grid[4], result, node, truth)
    draw_convergence(grid[5], result)
    title = [f"Method {result.method}: {result.stop_reason}"]
    title += [] if result.wavelengths is None else [f"{result.wavelengths[0]:g} nm"]
    title += [f"z = {k * result.spacing[2]:.3g} {result.length_unit}" for k in node[2:]]
    title += [f"{len(result.warnings)} warning(s): see the report"] if result.warnings else []
    figure.suptitle("  ·  ".join(title), parse_math=False)
    with atomically(Path(path)) as file:
        figure.savefig(file, format="png", dpi=90)
