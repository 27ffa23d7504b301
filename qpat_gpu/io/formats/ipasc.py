"""IPASC's exchange format: signals as (detectors, samples, wavelengths, measurements), and lengths in metres."""

from __future__ import annotations

from typing import Any

import numpy as np

from qpat_gpu.io.formats.hdf5 import numbers_at, variable_of
from qpat_gpu.io.source import Source, source_of

SIGNALS = "binary_time_series_data"
DETECTORS = "meta_data_device/detectors"


def recognises(file: Any) -> bool:
    return SIGNALS in file


def read(file: Any) -> Source:
    shape = (*file[SIGNALS].shape, 1, 1)[:4]
    names = sorted(file.get(DETECTORS, ()), key=lambda name: (len(name), name))
    positions = [numbers_at(file, f"{DETECTORS}/{name}/detector_position") for name in names]
    response = numbers_at(file, f"{DETECTORS}/{names[0]}/frequency_response") if names else None
    speed, energies = (numbers_at(file, f"meta_data/{name}") for name in ("speed_of_sound", "pulse_energy"))
    wavelengths = numbers_at(file, "meta_data/acquisition_optical_wavelengths")
    facts = {
        "detectors": np.array(positions) if names and all(p is not None and p.size == 3 for p in positions) else None,
        "sampling_rate": numbers_at(file, "meta_data/ad_sampling_rate"),
        "wavelengths": numbers_at(file, "meta_data/acquisition_wavelengths") if wavelengths is None else wavelengths,
        "speed_of_sound": None if speed is None else np.median(speed) or None,
        "field_of_view": numbers_at(file, "meta_data_device/general/field_of_view"),
        # Two numbers would be a centre and a bandwidth, whose shape the format leaves open.
        "detector_response": response if response is not None and response.ndim == 2 else None,
    }
    # A single zero says that the signals are already divided by the energy.
    if energies is not None and energies.size == 1:
        facts["pulse_energy"] = np.ones(shape[2])
    by_frame = {}
    if (
        energies is not None
        and energies.size > 1
        and energies.all()
        and energies.size in (shape[2], np.prod(shape[2:]))
    ):
        by_frame["pulse_energy"] = np.broadcast_to(energies.reshape(shape[2], -1).T, shape[:1:-1])
    times = numbers_at(file, "meta_data/measurement_timestamps")
    signals = variable_of(
        file[SIGNALS],
        axes="dtwf"[: file[SIGNALS].ndim],
        unit="m",
        facts=facts,
        frame_facts=by_frame,
        times=times.reshape(-1) if times is not None and times.size == shape[3] > 1 else None,
    )
    return source_of("IPASC", [signals], signals=SIGNALS)
