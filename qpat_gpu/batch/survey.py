"""One look through a scan before its frames are run. It settles, from several good frames, all that they share."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.errors import InputError
from qpat_gpu.run.job import Job
from qpat_gpu.run.reconstruction import fit_measurement
from qpat_gpu.study.quality import OK, look_at, usual_brightness
from qpat_gpu.study.series import Series

LOOKED_AT, AVERAGED = 12, 6  # frames


def survey(job: Job, frames: tuple[int, ...]) -> Series:
    """The first good frame gives the scanner, the outline and the place. The mean of the first few gives the light."""
    backend, looks = get_backend(job.backend, job.device), {}
    for frame in dict.fromkeys(frames[k] for k in np.linspace(0, len(frames) - 1, LOOKED_AT).astype(int)):
        with suppress(InputError):
            looks[frame] = look_at(job.of_frame(frame).read()[0])
    series, good = Series(job.motion, usual_brightness(list(looks.values()))), []
    with backend.activated():
        for frame in frames:
            with suppress(InputError):
                scan = job.of_frame(frame).read()[0]
                if (looks.get(frame) or look_at(scan)).quality(series.usual) == OK:
                    measurement, quality = series.measurement_of(scan, backend)
                    good += [measurement] * (quality == OK)
            if len(good) == AVERAGED:
                break
        # Under stated lights there is no light to share.
        if good and job.method == "auto" and not (good[0].illumination is not None and good[0].calibrated):
            first = good[0]
            energies = [1.0 if first.pulse_energy is None else first.pulse_energy / one.pulse_energy for one in good]
            mean = np.mean([one.images.T * energy for one, energy in zip(good, energies)], axis=0).T
            series.remember(
                fit_measurement(replace(first, pressure=mean.reshape(first.pressure.shape)), backend, job.settings())
            )
    return series
