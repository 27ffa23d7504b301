"""The compiled k-Wave's HDF5 files: axes reversed, lengths in metres, and an absorbing border round the medium.

Its input has the initial pressure and the sensors' places. Its output has their signals `p`, and their places only
after --copy_sensor_mask. The layout is that of Hdf5File.h in kspaceFirstOrder 2.17.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.hdf5 import holds_values, value_at, variable_of
from qpat_gpu.io.source import Source, Variable, rounded, source_of
from qpat_gpu.scanner.arrays import facing_axis

IMAGES = ("p0_source_input", "p_final")
SHARED_BY_PAIR = ("Nx", "Ny", "Nz", "Nt", "dt", "dx")  # of an output and its input
NOT_INITIAL = (
    "'p_final' is the sound field at k-Wave's last step: it is an initial pressure only after a time reversal."
)
NO_SENSORS = "The sensors' places are in k-Wave's input file. Put it beside this one, or give it as --detectors."
SPEED_MAP = "The medium's speed of sound is a map, which is not used: one or two speeds are found instead."
ABSORBING = "The medium absorbs sound, which is not allowed for unless you give --attenuation."


def _has_signals(file: Any) -> bool:
    return all(name in file for name in ("p", "dt", "dx", "Nx", "Nt"))


def recognises(file: Any) -> bool:
    return any(name in file for name in IMAGES) or _has_signals(file)


def sensors_on_grid(nodes: np.ndarray, shape: Any, spacing: Any) -> dict[str, Any]:
    """The keys of sensors at these `nodes` (sensors, axes). k-Wave's grid has its middle at zero."""
    middle = np.array(shape) // 2
    positions = (nodes - middle) * spacing
    # A line or a plane looks into the grid, from whichever side it lies on.
    view = np.transpose([-middle, np.array(shape) - 1 - middle]) * np.c_[spacing]
    return {"detectors": positions, "field_of_view": None if facing_axis(positions) is None else view}


def _spacing(file: Any, ndim: int) -> tuple[float, ...] | None:
    """A 2D file has no use for dz, and may leave it out."""
    steps = [value_at(file, f"d{axis}") for axis in "xyz"[:ndim]]
    return None if steps[0] is None else tuple(rounded(steps[0] if step is None else step) for step in steps)


def _require_inside(file: Any, name: str, places: np.ndarray, counts: Any) -> None:
    if ((places < 0) | (places >= counts)).any():
        raise InputError(f"In {file.filename}, {name} has sensors outside the grid. Its numbers must count from 1.")


def _sensors(file: Any) -> dict[str, Any]:
    """Their numbers count from 1, with x the fastest."""
    sides = [int(value_at(file, f"N{axis}") or 1) for axis in "xyz"]
    if "sensor_mask_index" in file:
        numbers = np.ravel(value_at(file, "sensor_mask_index")).astype(int) - 1
        _require_inside(file, "sensor_mask_index", numbers, np.prod(sides))
        nodes = np.transpose(np.unravel_index(numbers, sides, order="F"))
    elif "sensor_mask_corners" in file:
        boxes = np.reshape(value_at(file, "sensor_mask_corners"), (-1, 2, 3)).astype(int) - 1
        _require_inside(file, "sensor_mask_corners", boxes, sides)
        nodes = np.vstack([low + np.indices(high + 1 - low).T.reshape(-1, 3) for low, high in boxes])
    else:
        return {}
    ndim = 2 if sides[2] == 1 else 3
    return sensors_on_grid(nodes[:, :ndim], sides[:ndim], _spacing(file, ndim))


def _medium_warnings(file: Any) -> tuple[str, ...]:
    is_map = holds_values(file.get("c0")) and file["c0"].size > 1
    return (SPEED_MAP,) * is_map + (ABSORBING,) * bool(value_at(file, "absorbing_flag"))


def _from_input_beside(output: Any, count: int) -> tuple[dict[str, Any], tuple[str, ...], tuple[str, ...]]:
    """The sensors of the input that has this output's grid, steps and number of sensors; notes; warnings."""
    import h5py

    own, found = Path(output.filename), {}
    for path in sorted(own.parent.glob(f"*{own.suffix}")):
        with suppress(OSError, ValueError, TypeError), h5py.File(path, "r") as file:
            is_alike = all(value_at(file, name) == value_at(output, name) for name in SHARED_BY_PAIR)
            if is_alike and "p" not in file and len((sensors := _sensors(file)).get("detectors", ())) == count:
                found[path.name] = sensors, _medium_warnings(file)
    name = own.name.replace("output", "input")
    if name not in found and len({sensors["detectors"].tobytes() for sensors, _ in found.values()}) != 1:
        return {}, (NO_SENSORS,), ()
    name = name if name in found else next(iter(found))
    return found[name][0], (f"The sensors' places are read from {name}.",), found[name][1]


def _signals(file: Any) -> Variable:
    """`p` is (1, samples, sensors); or a group with each box of sensors, as (samples, z, y, x)."""
    is_list = holds_values(file["p"])
    parts = [variable_of(file["p"])] if is_list else [variable_of(file["p"][k]) for k in sorted(file["p"], key=int)]
    samples = parts[0].shape[-2] if is_list else parts[0].shape[0]
    count, step = sum(int(np.prod(part.shape)) for part in parts) // samples, float(value_at(file, "dt"))

    def fetch(index: tuple[Any, ...]) -> np.ndarray:
        return np.hstack([part.read().reshape(samples, -1) for part in parts]).T[index]

    sensors, notes, warnings = _sensors(file), tuple[str, ...](), _medium_warnings(file)
    if not sensors:
        sensors, notes, warnings = _from_input_beside(file, count)
    facts = sensors | {
        "sampling_rate": 1 / rounded(step),
        "delay": (int(value_at(file, "Nt")) - samples) * step or None,  # a record may start late
        "speed_of_sound": value_at(file, "c_ref"),
        "acoustic_model": "long" if value_at(file, "Nz") in (None, 1) else None,
    }
    described: dict[str, Any] = {"axes": "dt", "unit": "m", "facts": facts, "notes": notes, "warnings": warnings}
    return Variable("p", (count, samples), parts[0].dtype, fetch, **described)


def _without_border(file: Any, image: Variable) -> Variable:
    widths = [int(value_at(file, f"pml_{axis}_size") or 0) * (n > 1) for axis, n in zip("xyz", image.shape)]
    # k-Wave can leave the border out of an output, which is then smaller than the grid.
    whole = all(value_at(file, f"N{axis}") in (None, n) for axis, n in zip("xyz", image.shape))
    if not (any(widths) and whole and all(n - 2 * width >= 1 for n, width in zip(image.shape, widths))):
        return image
    values = image.read()
    inner = values[tuple(slice(width, n - width) for n, width in zip(image.shape, widths))]
    note = f"k-Wave's absorbing border (PML) of {max(widths)} nodes"
    if image.name == IMAGES[0] and np.count_nonzero(inner) < np.count_nonzero(values):
        return replace(image, notes=(f"{note} holds some of the image, and was kept. Leave it out with --mask.",))
    starts = image.steps and tuple(width * step for width, step in zip(widths, image.steps))
    return replace(image, shape=inner.shape, fetch=inner.__getitem__, starts=starts, notes=(f"{note} was cropped.",))


def _image(file: Any, name: str) -> Variable:
    ndim = file[name].ndim
    image = variable_of(file[name], reverse=True, axes="xyz"[:ndim], steps=_spacing(file, ndim), unit="m")
    image = _without_border(file, image)
    return replace(image, notes=(*image.notes, NOT_INITIAL)) if name == "p_final" else image


def read(file: Any) -> Source:
    images = [_image(file, name) for name in IMAGES if name in file]
    # Only a time reversal is driven by a pressure, and its last field is then the image.
    if _has_signals(file) and not (images and value_at(file, "p_source_flag")):
        return source_of("k-Wave", [_signals(file), *(replace(one, is_part=True) for one in images)], signals="p")
    sensors = _sensors(file) if "dx" in file and "Nx" in file else {}
    places = [Variable.holding("detectors", sensors["detectors"], unit="m", is_part=True)] if sensors else []
    return source_of("k-Wave", images + places, images[0].name)


def input_among(paths: list[Path]) -> Path | None:
    """The input, if the `paths` are an input and its output."""
    import h5py

    with suppress(OSError), h5py.File(paths[0], "r") as first, h5py.File(paths[-1], "r") as second:
        for path, own, other in ((paths[0], first, second), (paths[-1], second, first)):
            if len(paths) == 2 and _has_signals(other) and "p" not in own and "Nt" in own and _sensors(own):
                return path
    return None
