"""A k-Wave simulation's MATLAB workspace: `sensor_data`, `sensor.mask` and `kgrid`. Lengths are in metres."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.io.formats.kwave import ABSORBING, SPEED_MAP, sensors_on_grid
from qpat_gpu.io.source import Source, gaussian_response

# Scripts leave such variables about, in units of their own. What the simulation used is in its structs.
LOOSE = re.compile(
    "bandwidth|fs|sampl(e|ing)(rate|frequency)|cent(re|er)frequency|element(width|height)|attenuation|delay|grid|"
    "spacing|origin|mask|sos|c0|soundspeed"
)
DATA = ("sensor_data/p", "sensor_data")


def recognises(source: Source) -> bool:
    return "sensor/mask" in source.variables and any(name in source.variables for name in DATA)


def read(source: Source) -> Source:
    def value(*names: str) -> Any:
        found = (source.variables.get(name) for name in names)
        return next(
            (one.read().squeeze() for one in found if one and not one.problem and one.dtype.kind in "biuf"), None
        )

    data, mask = next(source.variables[name] for name in DATA if name in source.variables), value("sensor/mask")
    step, times, speed = value("kgrid/dt", "dt"), value("kgrid/t_array", "t_array"), value("medium/sound_speed")
    step, warnings = times[1] - times[0] if step is None and times is not None else step, []
    if len(mask) <= 3 and not np.isin(mask, (0, 1)).all():
        sensors = {"detectors": mask.T}
    else:
        spacing = [value(f"kgrid/d{axis}", f"d{axis}", "dx") for axis in "xyz"[: mask.ndim]]
        if any(one is None for one in spacing):
            raise InputError("sensor.mask is a grid, but the workspace lacks kgrid. Save that too, or dx and dt.")
        # Points count down each column first.
        sensors = sensors_on_grid(np.argwhere(mask.T)[:, ::-1], mask.shape, np.array(spacing, float))
    if speed is not None and np.ptp(speed) > 0.01 * speed.max():
        warnings.append(SPEED_MAP)
    if (absorbing := value("medium/alpha_coeff")) is not None and absorbing.any():
        warnings.append(ABSORBING)
    start, band = value("sensor/record_start_index"), value("sensor/frequency_response")
    facts = sensors | {
        "sampling_rate": None if step is None else 1 / step,
        "delay": None if start is None or step is None else (start - 1) * step,
        "speed_of_sound": None if speed is None else np.median(speed),
        "acoustic_model": "long" if sensors["detectors"].shape[1] == 2 else None,
        "detector_response": gaussian_response(band[0], band[0] * band[1] / 100) if np.size(band) == 2 else None,
    }
    # What the simulation was given is the truth, and none of it describes the scan.
    own = {
        name: replace(one, is_part=one.is_part or one.is_image)
        for name, one in source.variables.items()
        if not name.startswith(("sensor", "medium", "kgrid")) and not LOOSE.fullmatch(name.lower().replace("_", ""))
    }
    own[data.name] = replace(data, axes="dt", unit="m", facts=facts, warnings=tuple(warnings))
    return replace(source, format=f"k-Wave ({source.format})", variables=own, signals=data.name)
