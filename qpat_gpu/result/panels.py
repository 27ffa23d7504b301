"""The maps of a result, with the names, units and colour scales that the picture and the page share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS, amount_unit
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.result.table import on_screen
from qpat_gpu.result.values import Values

OBJECTIVES = {"auto": "objective", "sqh": "J", "fixed-point": "misfit"}
# Of a logarithmic scale. An image that was formed from signals has only streaks below the second.
PRESSURE_RANGE, SCANNER_RANGE = 1e4, 50
TOP_QUANTILE = {2: 0.999, 3: 0.9999}  # at which a colour bar ends; vessels fill little of a volume
BLANK = (233, 236, 240)
KNOWN_SATURATION = 0.1  # an SD up to which a pixel's colour is shown, however little blood it has
WIDE_RANGE = 6  # a map whose top is further above its median has a logarithmic scale, or its organs would be black


class Frame(NamedTuple):
    """How a slice, indexed (x, y), is shown. With no `unit` it has no scale bar, and fills its tile."""

    spacing: tuple[float, ...] = (1.0, 1.0)
    unit: str | None = None
    top: str | None = None

    def upright(self, values: np.ndarray) -> np.ndarray:
        """As (rows, columns, ...)."""
        return values if self.top == "x-" else np.swapaxes(values, 0, 1)[:: 1 if self.top == "y-" else -1]

    @property
    def directions(self) -> str:
        return {"x-": "y →  x ↓", "y-": "x →  y ↓"}.get(self.top or "", "x →  y ↑")


def round_below(value: float) -> float:
    """1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(power * max(factor for factor in (1, 2, 5) if factor * power <= value * 1.0001))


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
    fades_with: str | None = None  # the panel that tells where the data show this map; elsewhere "anatomy" is shown

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Where `values` lie on the colour scale, from 0 to 1."""
        warp = np.log if self.logarithmic else np.asarray
        return (warp(values.clip(self.low, self.high)) - warp(self.low)) / (warp(self.high) - warp(self.low))

    def table(self) -> np.ndarray:
        """(256, 3) bytes."""
        from matplotlib import colormaps

        return colormaps[self.colours](np.arange(256), bytes=True)[:, :3]


def _sample(values: np.ndarray) -> np.ndarray:
    some = values[np.isfinite(values)]
    return some[:: 1 + len(some) // 200_000] if len(some) else np.zeros(1)


def image_panel(
    title: str, images: np.ndarray, mask: np.ndarray | None, colours: str = "magma", span: float = PRESSURE_RANGE
) -> Panel:
    """On a logarithmic scale, which ends at the darkest tissue or at the noise."""
    values = np.where(np.isfinite(images), images, np.nan).astype(np.float32)
    some = _sample(values)
    high = max(float(np.quantile(some, 0.9995)), float(some.max()) / 10, 1e-30)
    if mask is not None and mask.ndim == 3:  # its projections show the few brightest voxels
        high = float(np.nanmax(values, initial=high))
    darkest = np.quantile(some if mask is None else _sample(values[..., mask]), 0.02)
    low = min(max(abs(float(darkest)) / 2, high / span), high / 2)
    return Panel(title, "as given", values, colours, low, high, True)


def signal_panel(title: str, traces: np.ndarray, like: np.ndarray) -> Panel:
    """(detectors, time), with time running to the right, on the scale of the traces `like`."""
    reach = float(np.quantile(abs(_sample(like)), 0.995)) + 1e-30
    return Panel(title, "detectors up, time to the right", traces.T[None, None], "RdBu_r", -reach, reach)


def _panel(
    result: Values, title: str, unit: str, values: np.ndarray, colours: str, limits: tuple[float, float] | None = None
) -> Panel:
    per_wavelength = result.absorption.ndim > result.mask.ndim and values.ndim > result.mask.ndim
    values = values.reshape(len(values) if per_wavelength else 1, -1, *result.mask.shape).astype(np.float32)
    values = np.where(result.mask & np.isfinite(values), values, np.nan)
    if limits is None:
        top = TOP_QUANTILE[result.mask.ndim]
        low, typical, high = map(float, np.quantile(_sample(values), [0.001, 0.5, top]))
        if high > WIDE_RANGE * typical > 0:
            return Panel(title, unit, values, colours, max(low, typical / 4), high, True)
        # A flat map must look flat, not show its rounding errors.
        margin = max(0.1 * abs(high) - (high - low) / 2, 1e-30)
        limits = max(low - margin, min(low, 0)), high + margin
    return Panel(title, unit, values, colours, *limits)


def _saturation_opacity(result: Values) -> np.ndarray:
    """The most where there is plenty of blood. Tissue with little, as a tumour, still shows if its value is known."""
    blood, spread = result.concentrations["total_haemoglobin"], result.oxygen_saturation_uncertainty
    plenty = min(np.quantile(blood[result.mask], 0.98), 4 * np.median(blood[result.mask])) or blood.max() or 1
    is_known = 0.0 if spread is None else (2 - spread / KNOWN_SATURATION).clip(0, 1)
    return np.maximum(0.9 * (blood / plenty).clip(0, 1) ** 0.75, 0.6 * is_known) * result.visibility.min(axis=0)


def _dye_scale(result: Values, name: str) -> float:
    """The least top of its colour bar. On a shorter one, the unmixing's small errors would look like dye in organs."""
    if name in HAEMOGLOBINS or name not in result.choices.get("spectra", {}):
        return 0.0
    organs = np.quantile(_sample(result.absorption.mean(axis=0)[result.mask]), 0.9)
    return float(organs / (2 * max(result.choices["spectra"][name]) + 1e-300))


def _blood_panels(result: Values) -> dict[str, Panel]:
    """The saturation is drawn over "anatomy" with this "opacity"."""
    assert result.oxygen_saturation is not None
    is_blood: Any = True if result.is_blood is None else result.is_blood
    panels = {
        "saturation": _panel(result, "Oxygen saturation", "%", 100 * result.oxygen_saturation, "turbo", (0, 100)),
        "opacity": _panel(result, "", "", _saturation_opacity(result) * is_blood, "gray", (0, 1)),
    }
    if result.is_blood is not None:
        panels["is blood"] = _panel(result, "Is blood", "0 no, 1 yes", 1.0 * is_blood, "gray", (0, 1))
    for name, amount in result.concentrations.items():
        molar = amount_unit(name, result.settings.get("chromophores", ()), result.choices.get("molar_dyes", ())) == "µM"
        title = "ICG" if name == "icg" else "" if name in HAEMOGLOBINS else name.replace("_", " ").capitalize()
        unit, factor = ("µM", 1) if molar else ("% of volume", 100)
        panel = _panel(result, title, unit, factor * amount, "Reds")
        if least_top := factor * _dye_scale(result, name):
            panel = replace(panel, low=0.0, high=max(panel.high, least_top), logarithmic=False)
        panels[f"amount {name}"] = panel
    return panels


def _anatomy(result: Values, images: np.ndarray) -> Panel:
    if result.underlay is None:
        return image_panel("", images.mean(axis=(0, 1), keepdims=True), result.mask, "gray", SCANNER_RANGE)
    low, high = map(float, np.quantile(_sample(result.underlay), [0.005, 0.995]))
    return Panel(
        "Underlay", "as given", result.underlay[None, None], "gray", low, max(high, low + 1e-6 * (abs(low) + 1))
    )


def coloured(panel: Panel, values: np.ndarray) -> np.ndarray:
    levels = np.rint(255 * np.nan_to_num(panel.shares(values))).astype(np.uint8)
    return np.where(np.isnan(values)[..., None], np.array(BLANK, np.uint8), panel.table()[levels])


def picture_of(panels: dict[str, Panel], name: str, at: Any, wavelength: int = 0) -> np.ndarray:
    """(x, y, 3) bytes of the plane `at`. Every picture hides in this way what the data do not show."""

    def plane(panel: Panel) -> np.ndarray:
        return panel.values[min(wavelength, len(panel.values) - 1), 0][at]

    panel, anatomy = panels[name], panels["anatomy"]
    if panel.fades_with is None:
        return coloured(panel, plane(panel))
    opacity = np.nan_to_num(plane(panels[panel.fades_with]))[..., None]
    blend = opacity * coloured(panel, plane(panel)) + (1 - opacity) * coloured(anatomy, plane(anatomy))
    return np.rint(blend).astype(np.uint8)


def is_uniform(result: Values, name: str) -> bool:
    """Whether a map was not measured, but held at one value."""
    return (
        name in ("scattering", "diffusion")
        and result.choices.get("scattering", "held") == "held"
        and result.method == "auto"
    )


def measured_panels(result: Values) -> dict[str, Panel]:
    """For a page. A map that was assumed loses its title, and so is not drawn."""
    return {
        name: replace(panel, title="") if is_uniform(result, name.removesuffix(" uncertainty")) else panel
        for name, panel in panels_of(result).items()
    }


def on_grid_of(first: Values, result: Values, maps: np.ndarray) -> np.ndarray:
    """`result`'s maps (rows, *grid) on the pixels of `first`, since scans may each have their own. NaN lies beyond."""
    for axis, count in enumerate(first.mask.shape):
        own, usual = ((one.origin or (0.0,) * 3)[axis] for one in (result, first))
        places = np.rint((usual - own + first.spacing[axis] * np.arange(count)) / result.spacing[axis]).astype(int)
        inside = np.where((places >= 0) & (places < result.mask.shape[axis]), 1, np.nan)
        maps = np.take(maps, places, axis + 1, mode="clip") * inside.reshape(-1, *[1] * (maps.ndim - axis - 2))
    return maps


def depth_in_words(result: Values, node: tuple[int, ...]) -> str:
    """Where the slice through a volume's `node` lies."""
    origin = result.origin or (0.0,) * 3
    millimetres = 10 * CENTIMETRES[result.length_unit] * (origin[2] + node[2] * result.spacing[2])
    return f"z = {round(millimetres, 9):.3g} mm"


def panels_of(result: Values) -> dict[str, Panel]:
    """Those with no title only serve others."""
    (unit, factor), images = (
        on_screen(result.length_unit),
        result.pressure.reshape(-1, result.pressure.shape[-result.mask.ndim - 1], *result.mask.shape),
    )
    panels = {
        "pressure": image_panel(
            "Pressure", images, result.mask, span=SCANNER_RANGE if result.speed_of_sound else PRESSURE_RANGE
        ),
        "absorption": _panel(result, "Absorption", f"1/{unit}", factor * result.absorption, "viridis"),
        **({} if result.oxygen_saturation is None else _blood_panels(result)),
        "scattering": _panel(result, "Reduced scattering", f"1/{unit}", factor * result.reduced_scattering, "cividis"),
        "diffusion": _panel(result, "Diffusion", unit, result.diffusion / factor, "cividis"),
    }
    for name, panel in list(panels.items())[1:]:
        panels[name] = replace(panel, fades_with="opacity" if name == "saturation" else "shown")
    panels["anatomy"] = _anatomy(result, images)
    panels["shown"] = _panel(result, "", "", (2 * result.visibility).clip(0, 1) ** 2, "gray", (0, 1))
    if result.neighbour_share is not None:
        panels["neighbours"] = _panel(result, "Signal from neighbours", "share", result.neighbour_share, "gray", (0, 1))
    parts = ("oxygen_saturation_shared", "oxygen_saturation_downward", "oxygen_saturation_upward", "absorption_shared")
    for name in ("oxygen_saturation", "absorption", "diffusion", *parts):
        if (spread := getattr(result, f"{name}_uncertainty")) is not None:
            top = max(float(np.quantile(_sample(100 * spread[..., result.mask]), 0.99)), 1.0)
            title = "" if name in parts else f"Uncertainty of {name.replace('_', ' ')}"
            measure = f"{'points' if name.startswith('oxygen') else '%'}, one deviation"
            panels[f"{name} uncertainty"] = _panel(result, title, measure, 100 * spread, "inferno", (0, top))
    panels["residual"] = _panel(result, "Residual", "standard deviations", result.residual, "RdBu_r", (-4, 4))
    panels["visibility"] = _panel(result, "Visibility", "0 prior, 1 data", result.visibility, "gray", (0, 1))
    return panels


def signal_panels(result: Values) -> list[Panel]:
    titles = {"measured": "Signals of the first image", "unexplained": "What the image leaves unexplained"}
    return [
        signal_panel(titles[name], result.traces[name], result.traces["measured"]) for name in titles if result.traces
    ]


def busiest_node(result: Values) -> tuple[int, ...]:
    """A node well inside the strongest feature, for slices and profiles to pass through."""
    from scipy import ndimage

    absorption = result.absorption.reshape(-1, *result.mask.shape)[0]
    contrast = np.abs(absorption - np.median(absorption[result.mask])) * result.mask
    if contrast.max() <= 1e-6 * absorption.max():
        contrast = result.mask.astype(float)
    # A bright skin is no feature.
    below_skin = ndimage.minimum_filter(result.mask, 9)
    contrast = contrast * below_skin if (contrast * below_skin).any() else contrast
    smooth = ndimage.gaussian_filter(contrast.astype(np.float32), np.array(contrast.shape) / 25, mode="constant")
    return tuple(map(int, np.unravel_index(np.argmax(smooth * result.mask), smooth.shape)))


def convergence(result: Values) -> tuple[dict[str, np.ndarray], bool]:
    """The curves by name, and whether they suit a logarithmic scale."""
    curves = {OBJECTIVES[result.method]: result.history["objective"]}
    if result.method == "sqh":
        curves |= {"ε": result.history["penalty"], "τ": result.history["step"]}
    return curves, bool((result.history["objective"] > 0).all())
