"""What a reconstruction returns, and how it is stored."""

from __future__ import annotations

import json
from dataclasses import dataclass, fields
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.inputs import validation
from qpat_gpu.io.atomic import refuse_overwriting
from qpat_gpu.io.stored import read_stored, stamped
from qpat_gpu.io.writing import write_arrays
from qpat_gpu.result.figure import result_figure
from qpat_gpu.result.regions import interval_about, leading_table, region_table, regions_of, saturation_interval
from qpat_gpu.result.table import Table
from qpat_gpu.result.values import Values

_WORDS = ("length_unit", "method", "stop_reason", "version", "top")
_JSON = ("settings", "choices", "warnings", "notes", "label_names")
_GROUPS = ("history", "concentrations", "traces")
CARRIED = ("labels", "label_names", "label_overlaps", "underlay", "affine", "top", "speed_of_sound", "pulse_energy")
"""What a result takes over from its measurement as it is."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Values):
    """Maps have the grid's shape, behind a wavelength axis if the measurement has one, and are zero outside `mask`.

    absorption, reduced_scattering: per `length_unit`. diffusion: in `length_unit`.
    pressure, fluence, residual: shaped as the measurement's pressure. The residual is data minus prediction, in
        standard deviations of the noise and the model's error.
    visibility: 1 where the data would reveal a small inclusion, 0 where the answer is only the prior.
    absorption_uncertainty, diffusion_uncertainty: the standard deviation of the logarithm; see `interval`.
    oxygen_saturation: 0 to 1. concentrations: volume fractions by name; haemoglobin's are of whole blood.
    oxygen_saturation_uncertainty: its standard deviation, on the same scale.
    absorption_shared_uncertainty, oxygen_saturation_shared_uncertainty: the parts that neighbouring nodes have in
        common, which do not average away over a region; see `table`.
    oxygen_saturation_downward_uncertainty, oxygen_saturation_upward_uncertainty: further standard deviations, each on
        one side only, where the error is lopsided. They do not average away either.
    is_blood: true where blood and the named substances explain the spectrum. Elsewhere the saturation means nothing.
    neighbour_share: how much of a node's signal may come from the tissue round it, from 0 to 1.
    origin, affine, top, labels, label_names, label_overlaps, underlay, pulse_energy, speed_of_sound: the measurement's.
    notes: what was assumed, found or left out on the way. traces: the first image's signals, if it came from some.
    regions: each node's label, if a few uniform regions explained the data.
    settings: what was asked for. choices: what was chosen from the data. history: one value per step, by name.
    """

    def interval(self, name: str, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The low and the high map between which "absorption", "diffusion" or "oxygen_saturation" lies."""
        name = validation.choice("map", name, ("absorption", "diffusion", "oxygen_saturation"))
        spread = getattr(self, f"{name}_uncertainty")
        if spread is None:
            raise InputError("This result has no uncertainty: only a finished run of the method 'auto' estimates it.")
        if not 0 < probability < 1:
            raise InputError(f"probability must lie between 0 and 1; found {probability:g}.")
        if name != "oxygen_saturation":
            return interval_about(getattr(self, name), spread, probability)
        sides = self.oxygen_saturation_downward_uncertainty, self.oxygen_saturation_upward_uncertainty
        return saturation_interval(self.oxygen_saturation, spread, *sides, probability)

    def table(self, labels: Any = None, names: Any = None) -> Table:
        """The values of each region, with 90% intervals. By default the regions are the measurement's `labels`.

        `labels` is a map of whole numbers, or a stack of masks that may overlap.
        """
        if labels is None and self.labels is None:
            raise InputError("This result has no labels. Pass some, or reconstruct with --labels.")
        own_names = self.label_names if labels is None and names is None else names
        return region_table(self, regions_of(self, labels), own_names)

    def plot(self, maps: Any = None, wavelength: float | None = None, limits: Any = None, labels: Any = None) -> Any:
        """A Matplotlib figure as wide as a journal's column, with a scale bar. What the data do not show is grey.

        maps: names such as "pressure", "absorption", "oxygen_saturation", "total_haemoglobin" or a dye's.
        wavelength: in nm; by default the first.
        limits: (low, high) by each map's name, in the unit of its colour bar; or a list of them, in the maps' order.
        labels: the regions to outline, by default the result's own; or some of those by name; or False for none.
        """
        return result_figure(self, maps, wavelength, limits, labels)

    def _repr_html_(self) -> str:
        warnings = "".join(f"<li>{escape(message)}</li>" for message in self.warnings)
        return f"<p>{escape(repr(self))}</p>{leading_table(self)._repr_html_()}<ul>{warnings}</ul>"

    def save(self, path: str | PathLike[str], compact: bool = False) -> None:
        """Write everything to one file: .npz, .mat, .h5, .nii, .nii.gz or .tif, by the ending.

        `compact` keeps three digits of the maps, fewer of their doubt, and no signals; an .npz is then compressed.
        """
        refuse_overwriting([Path(path)], self._files)
        stored: dict[str, Any] = {}
        for name in _STORED:
            value = getattr(self, name)
            if name in _GROUPS:
                stored |= {f"{name}_{key}": _one_text(values) for key, values in value.items()}
            elif value is not None:
                stored[name] = json.dumps(value) if name in _JSON else value
        if compact:
            stored = {k: _rounded(k, v, self.mask.size) for k, v in stored.items() if not k.startswith("traces")}
        write_arrays(Path(path), stamped("result", stored), compressed=compact)

    def __repr__(self) -> str:
        steps = f"{self.iterations} step(s), {len(self.warnings)} warning(s)"
        return f"Result({self.method!r} on {self.mask.shape}: {self.stop_reason}; {steps})"


_STORED = tuple(entry.name for entry in fields(Result) if not entry.name.startswith("_"))


def _rounded(name: str, values: Any, pixels: int) -> Any:
    """A map in single precision with its last bits cleared, so that it compresses."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f" or values.size < pixels:
        return values
    cleared = 20 if name.endswith(("uncertainty", "residual", "visibility")) else 15
    bits = np.ascontiguousarray(values, np.float32).view(np.uint32)
    return np.where(
        np.isfinite(values),
        ((bits + (1 << cleared - 1)) >> cleared << cleared).view(np.float32),
        values.astype(np.float32),
    )


def _one_text(values: np.ndarray) -> np.ndarray | str:
    """Not every format has arrays of strings."""
    return "\n".join(values) if values.dtype.kind == "U" else values


def load_result(path: str | PathLike[str]) -> Result:
    """Read back what `Result.save` wrote, in any of its formats."""
    stored = read_stored(Path(path), "result")

    def group(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): value for name, value in stored.items() if name.startswith(prefix)}

    try:
        values: dict[str, Any] = {name: stored[name] for name in _STORED if name in stored}
        values |= {name: str(stored[name].item()) for name in _WORDS if name in stored}
        values |= {name: json.loads(stored[name].item()) for name in _JSON if name in stored}
        values |= {
            "spacing": tuple(stored["spacing"].reshape(-1).tolist()),
            "converged": bool(stored["converged"].item()),
        }
        shapes: dict[str, Any] = {
            "length_unit": validation.length_unit,
            "wavelengths": np.ravel,
            "pulse_energy": np.ravel,
            "origin": lambda value: tuple(value.reshape(-1).tolist()),
            "speed_of_sound": lambda value: float(value.item()),
            "labels": lambda value: value.astype(np.int32),
            "label_overlaps": lambda value: value.reshape(-1).astype(np.int64),
            "label_names": tuple,
            "is_blood": lambda value: value.astype(bool),
        }
        values |= {name: shape(values[name]) for name, shape in shapes.items() if name in values}
        values["traces"] = group("traces_")
        history = {
            name: np.array(column.item().split("\n")) if column.dtype.kind == "U" else column.reshape(-1)
            for name, column in group("history_").items()
        }
        values |= {"mask": stored["mask"].astype(bool), "history": history, "concentrations": group("concentrations_")}
        return Result(**values)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is an incomplete result ({error}). Reconstruct it again.") from error
