"""The values of regions as a whole. Each is the median of its nodes."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

from qpat_gpu.blood.spectra import HAEMOGLOBINS, amount_unit
from qpat_gpu.blood.substances import Unmixing
from qpat_gpu.inputs import validation
from qpat_gpu.inputs.overlaps import flattened, is_stack_of_masks, whole_regions
from qpat_gpu.result.table import Table
from qpat_gpu.result.values import Values

PROBABILITY = 0.9
SDS_IN_INTERVAL = NormalDist().inv_cdf((1 + PROBABILITY) / 2)
CORRELATION_NODES = 4  # along each axis: smoothing and blur make this many nodes err together


def interval_about(value: Any, log_sd: Any, probability: float = PROBABILITY) -> tuple[Any, Any]:
    reach = NormalDist().inv_cdf((1 + probability) / 2) * log_sd
    return value * np.exp(-reach), value * np.exp(reach)


def saturation_interval(value: Any, sd: Any, downward: Any, upward: Any, probability: float = PROBABILITY) -> Any:
    """`downward` and `upward` are further SDs on one side each, or None."""
    sds = NormalDist().inv_cdf((1 + probability) / 2)
    below, above = (sds * np.hypot(sd, 0.0 if side is None else side) for side in (downward, upward))
    return np.maximum(value - below, 0), np.minimum(value + above, 1)


def raw_saturation(result: Values) -> np.ndarray | None:
    """Plain unmixing of the image into the two haemoglobins, with no correction for the light in the tissue."""
    if result.wavelengths is None:
        return None
    images = np.nan_to_num(result.pressure, posinf=0, neginf=0).reshape(len(result.wavelengths), -1, result.mask.size)
    energies = 1.0 if result.pulse_energy is None else result.pulse_energy[:, None]
    energies = energies * np.reshape(result.choices.get("water_transmission", 1.0), (-1, 1))
    share = Unmixing(result.wavelengths, "cm")(images.sum(axis=1) / energies).get("oxygen_saturation")
    return None if share is None else share.reshape(result.mask.shape)


class _Region:
    def __init__(self, inside: np.ndarray) -> None:
        self._inside, self.nodes = inside, int(inside.sum())
        self._samples = max(self.nodes / CORRELATION_NODES**inside.ndim, 1)

    def values(self, maps: np.ndarray) -> np.ndarray:
        return maps.reshape(-1, *self._inside.shape)[:, self._inside]

    def median(self, maps: np.ndarray) -> np.ndarray:
        return np.median(self.values(maps), axis=1)

    def spread(self, whole: np.ndarray | None, shared: np.ndarray | None = None) -> np.ndarray | None:
        """What the nodes share stays, and only the rest averages away. If that part is not known, all is shared."""
        if whole is None:
            return None
        common2 = self.median(whole if shared is None else shared) ** 2
        return np.sqrt(common2 + np.maximum(self.median(whole) ** 2 - common2, 0) / self._samples)


def _columns(name: str, values: np.ndarray, spreads: np.ndarray | None, index: int = 0) -> dict[str, float | None]:
    ends = [None, None] if spreads is None else list(map(float, interval_about(values[index], spreads[index])))
    return {name: float(values[index]), f"{name}_low": ends[0], f"{name}_high": ends[1]}


def _saturation(result: Values, region: _Region) -> dict[str, float | None]:
    assert result.oxygen_saturation is not None
    value, low, high = region.median(result.oxygen_saturation), None, None
    sd = region.spread(result.oxygen_saturation_uncertainty, result.oxygen_saturation_shared_uncertainty)
    if sd is not None:
        downward = region.spread(result.oxygen_saturation_downward_uncertainty)
        upward = region.spread(result.oxygen_saturation_upward_uncertainty)
        low, high = (end.item() for end in saturation_interval(value, sd, downward, upward))
    return {"oxygen_saturation": value.item(), "oxygen_saturation_low": low, "oxygen_saturation_high": high}


def _dyes(result: Values, region: _Region, spread: float | None) -> dict[str, Any]:
    """A dye's amount is as doubtful as the level, and a little of it can hide in the error of the colour."""
    spectra, columns = result.choices.get("spectra", {}), dict[str, Any]()
    names = [name for name in spectra if name not in ("wavelengths", "offset")]
    for row, name in list(enumerate(names))[len(HAEMOGLOBINS) :]:
        amount, ends = float(region.median(result.concentrations[name])[0]), list[float | None]([None, None])
        if spread is not None:
            absorption = region.median(result.absorption)[np.isin(result.wavelengths, spectra["wavelengths"])]  # type: ignore[arg-type]
            slopes = np.linalg.pinv(np.transpose([spectra[other] for other in names]))[row] * absorption
            hidden = SDS_IN_INTERVAL * np.linalg.norm(slopes) * result.choices.get("colour_uncertainty", spread)
            low, high = interval_about(amount, spread)
            ends = [
                float(max(amount - np.hypot(amount - low, hidden), 0)),
                float(amount + np.hypot(high - amount, hidden)),
            ]
        columns |= {
            name: amount,
            f"{name}_low": ends[0],
            f"{name}_high": ends[1],
            f"{name}_unit": amount_unit(name, result.settings["chromophores"], result.choices.get("molar_dyes", ())),
        }
    return columns


def region_name(names: Any, label: int) -> str:
    return str((names is not None and label <= len(names) and names[label - 1]) or f"region {label}")


def regions_of(result: Values, labels: Any = None) -> dict[int, np.ndarray]:
    """Each region's mask by its label. `labels` is a map or a stack of masks; by default the result's own, if any."""
    if labels is None:
        return {} if result.labels is None else whole_regions(result.labels, result.label_overlaps)
    overlaps = None
    if is_stack_of_masks(labels, result.mask.shape):
        labels, overlaps = flattened(validation.real_array("labels", labels) > 0)
    return whole_regions(validation.region_labels(labels, result.mask), overlaps)


def _mean_and_spread(name: str, values: np.ndarray) -> dict[str, float]:
    return {f"{name}_mean": float(values.mean()), f"{name}_sd": float(values.std())}


def _blood(result: Values, region: _Region, raw: np.ndarray | None, spread: np.ndarray | None) -> dict[str, Any]:
    """`spread` is the SD of the region's log absorption at each wavelength."""
    if result.oxygen_saturation is None or raw is None:
        return {}
    columns = _saturation(result, region) | {"raw_oxygen_saturation": region.median(raw).item()}
    columns |= _mean_and_spread("oxygen_saturation", region.values(result.oxygen_saturation))
    amount = region.median(result.concentrations["total_haemoglobin"])
    columns |= _columns("total_haemoglobin", amount, None if spread is None else spread.mean(keepdims=True))
    if (most := columns["total_haemoglobin_high"]) and amount[0] <= 1:
        columns["total_haemoglobin_high"] = min(most, 1.0)
    return columns | _dyes(result, region, None if spread is None else float(spread.mean()))


def _rows(result: Values, region: _Region, raw: np.ndarray | None) -> Iterator[dict[str, Any]]:
    """One for each wavelength."""
    centimetres = validation.CENTIMETRES[result.length_unit]
    size_name = "area_mm2" if result.mask.ndim == 2 else "volume_mm3"
    size = region.nodes * float(np.prod(np.multiply(result.spacing, 10 * centimetres)))
    spread = region.spread(result.absorption_uncertainty, result.absorption_shared_uncertainty)
    optics = {
        "absorption": (region.median(result.absorption), spread),
        "reduced_scattering": (region.median(result.reduced_scattering), region.spread(result.diffusion_uncertainty)),
    }
    whole_region = _blood(result, region, raw, spread)
    if result.neighbour_share is not None:
        whole_region["neighbour_share"] = region.median(result.neighbour_share).item()
    absorption, visibility = region.values(result.absorption), region.values(result.visibility)

    for k, wavelength in enumerate([None] if result.wavelengths is None else result.wavelengths.tolist()):
        row: dict[str, Any] = {"wavelength": wavelength, "nodes": region.nodes, size_name: size}
        for ending, factor in (("_per_cm", 1 / centimetres), ("", 1.0)):
            for name, (values, spreads) in optics.items():
                row |= _columns(name + ending, factor * values, spreads, k)
        row |= _mean_and_spread("absorption_per_cm", absorption[k] / centimetres) | whole_region
        seen = np.quantile(visibility[k], [0.5, 0.05, 0.95]).tolist()
        yield row | dict(zip(("visibility", "visibility_low", "visibility_high"), seen))


def is_mostly_blood(result: Values, inside: np.ndarray) -> bool | None:
    """None if the result does not say."""
    return None if result.is_blood is None else bool(result.is_blood[inside].mean() >= 1 / 2)


def _is_given(result: Values, label: int, inside: np.ndarray) -> bool:
    """Whether this is the very region whose saturation was stated."""
    is_reference = result.choices["saturation_is_given"] and label in result.choices["reference_labels"]
    return bool(is_reference and np.array_equal(inside, regions_of(result).get(label, False)))


def region_table(result: Values, regions: dict[int, np.ndarray], names: Any) -> Table:
    raw, table = raw_saturation(result), Table()
    for label, inside in regions.items():
        if (in_tissue := inside & result.mask).any():
            named = {"label": label, "name": region_name(names, label)}
            rows = _rows(result, _Region(in_tissue), raw)
            last = {"length_unit": result.length_unit, "is_blood": is_mostly_blood(result, in_tissue)}
            if "reference_labels" in result.choices:
                last["saturation_is_given"] = _is_given(result, label, inside)
            table.extend(named | row | last for row in rows)
    return table


def leading_table(result: Values) -> Table:
    """Of the result's labels, or else of the whole tissue."""
    if result.labels is None:
        return region_table(result, {1: result.mask}, ["all tissue"])
    return region_table(result, regions_of(result), result.label_names)
