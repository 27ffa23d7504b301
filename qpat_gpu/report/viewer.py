"""The maps of one animal's frames, for a page's viewer with a slider."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.report.page import encoded, page_data
from qpat_gpu.result.panels import Panel, measured_panels, on_grid_of, panels_of
from qpat_gpu.result.record import load_result

MOST_FRAMES = 60
SHOWN = ("pressure", "absorption", "saturation", "anatomy", "opacity", "shown", "scattering", "visibility")


class Shown(NamedTuple):
    frame: int | None
    time: float | None
    position: float | None
    quality: str
    warnings: tuple[str, ...]
    result: Path | None
    title: str = ""  # of its file, if an animal has several
    animal: str = ""  # if a table says that its files show one animal, which may then share regions
    in_baseline: bool = False


def _since_baseline(panel: Panel, stack: np.ndarray, frames: list[Shown]) -> tuple[Panel, np.ndarray]:
    """Before a dye is given, its map holds only the unmixing's errors, which look like the organs. They stay the same
    in each file and slice, and so are taken out."""
    changes = stack.copy()
    for place in {(one.title, one.position) for one in frames}:
        own = np.array([(one.title, one.position) == place for one in frames])
        if (before := own & [one.in_baseline for one in frames]).any():
            changes[own] -= stack[before].mean(axis=0)
    return replace(panel, title=f"{panel.title}, above the baseline", low=0.0), changes


def viewer_of(frames: list[Shown], most_values: float) -> dict[str, Any]:
    """As a result's page, with the frames in the place of the lights."""
    some = [frames[k] for k in np.unique(np.linspace(0, len(frames) - 1, MOST_FRAMES).astype(int))]
    path = next((one.result for one in sorted(frames, key=lambda one: one.quality != "ok") if one.result), None)
    if path is None:
        return {}
    first = load_result(path)
    panels = {
        name: panel for name, panel in measured_panels(first).items() if name in SHOWN or name.startswith("amount")
    }
    size = len(some) * sum(panel.values[:, 0].size for panel in panels.values())
    stride = int(np.ceil((size / most_values) ** (1 / first.mask.ndim)))
    sampled: Any = (slice(None), *[slice(None, None, stride)] * first.mask.ndim)
    stacks = {
        name: np.full((len(some), *panel.values[:, 0][sampled].shape), np.nan, np.float32)
        for name, panel in panels.items()
    }
    for k, one in enumerate(some):
        if one.result and (result := load_result(one.result)).absorption.ndim == first.absorption.ndim:
            for name, panel in panels_of(result).items():
                if name in stacks and len(panel.values) == stacks[name].shape[1]:
                    stacks[name][k] = on_grid_of(first, result, panel.values[:, 0])[sampled]
                    panels[name] = replace(
                        panels[name], high=max(panel.high, panels[name].high) if "amount" in name else panels[name].high
                    )
    for name in [name for name in panels if name.startswith("amount") and name != "amount total_haemoglobin"]:
        if panels[name].title and any(one.in_baseline for one in some):
            panels[f"gain {name}"], stacks[f"gain {name}"] = _since_baseline(panels[name], stacks[name], some)
            panels[name] = replace(panels[name], title="")  # it still serves the spectrum's fit
    gains_first = sorted(stacks, key=lambda name: not name.startswith("gain"))
    coded = {name: encoded(replace(panels[name], values=stacks[name].swapaxes(0, 1)), 1, True) for name in gains_first}
    shown = [{name: getattr(one, name) for name in Shown._fields if name != "result"} for one in some]
    return page_data(first, stride) | {"panels": coded, "signals": [], "convergence": None, "frames": shown}
