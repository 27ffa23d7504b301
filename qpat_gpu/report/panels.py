"""The maps of a result, with the names, units and colour scales that the picture and the page share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qpat_gpu.result.record import Result

PRESSURE_RANGE = 1e4
# Where there is less blood than this share of the most, the saturation fades out.
FAINT_BLOOD = 0.02


@dataclass(frozen=True)
class Panel:
    """`values` is (wavelengths, lights, *grid), with length 1 along an axis that does not apply and NaN outside."""

    title: str
    unit: str
    values: np.ndarray
    colours: str
    low: float
    high: float
    logarithmic: bool = False


def _panel(
    result: Result, title: str, unit: str, values: np.ndarray, colours: str, limits: tuple[float, float] | None = None
) -> Panel:
    per_wavelength = result.absorption.ndim > result.mask.ndim and values.ndim > result.mask.ndim
    values = values.reshape(len(values) if per_wavelength else 1, -1, *result.mask.shape).astype(np.float32)
    values = np.where(result.mask & np.isfinite(values), values, np.nan)
    if limits is None:
        low, high = map(float, np.nanquantile(values, [0.001, 0.999]))
        # A flat map must look flat, not show its rounding errors.
        margin = max(0.1 * abs(high) - (high - low) / 2, 1e-30)
        limits = max(low - margin, min(low, 0)), high + margin
    return Panel(title, unit, values, colours, *limits)


def panels_of(result: Result) -> dict[str, Panel]:
    unit, image = result.length_unit, _panel(result, "Pressure", "as given", result.pressure, "magma")
    floor = max(float(np.nanmin(image.values)), image.high / PRESSURE_RANGE)
    panels = {
        "pressure": Panel(image.title, image.unit, np.maximum(image.values, floor), "magma", floor, image.high, True),
        "absorption": _panel(result, "Absorption", f"1/{unit}", result.absorption, "viridis"),
        "diffusion": _panel(result, "Diffusion", unit, result.diffusion, "cividis"),
        "scattering": _panel(result, "Reduced scattering", f"1/{unit}", result.reduced_scattering, "cividis"),
    }
    if result.oxygen_saturation is not None:
        blood = result.concentrations["total_haemoglobin"]
        shown = np.where(blood > FAINT_BLOOD * blood.max(), 100 * result.oxygen_saturation, np.nan)
        panels["saturation"] = _panel(result, "Oxygen saturation", "%", shown, "coolwarm", (0, 100))
        panels["haemoglobin"] = _panel(result, "Total haemoglobin", "share of whole blood", blood, "Reds")
    for name in ("absorption", "diffusion"):
        spread = getattr(result, f"{name}_uncertainty")
        if spread is not None:
            top = max(float(np.quantile(100 * spread[..., result.mask], 0.999)), 1.0)
            title = f"Uncertainty of {name}"
            panels[f"{name} uncertainty"] = _panel(result, title, "%, one deviation", 100 * spread, "inferno", (0, top))
    panels["residual"] = _panel(result, "Residual", "standard deviations", result.residual, "RdBu_r", (-4, 4))
    panels["visibility"] = _panel(result, "Visibility", "0 prior, 1 data", result.visibility, "gray", (0, 1))
    return panels


def busiest_node(result: Result) -> tuple[int, ...]:
    """A node well inside the strongest feature, for slices and profiles to pass through."""
    from scipy import ndimage

    absorption = result.absorption.reshape(-1, *result.mask.shape)[0]
    contrast = np.abs(absorption - np.median(absorption[result.mask])) * result.mask
    if contrast.max() <= 1e-6 * absorption.max():
        contrast = result.mask.astype(float)
    smooth = ndimage.gaussian_filter(contrast.astype(np.float32), np.array(contrast.shape) / 25, mode="constant")
    return tuple(map(int, np.unravel_index(np.argmax(smooth * result.mask), smooth.shape)))
