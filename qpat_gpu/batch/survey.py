"""One look through a scan before its frames are run. It settles all that they share."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from qpat_gpu.backend import get_backend
from qpat_gpu.errors import InputError
from qpat_gpu.run.job import Job
from qpat_gpu.run.reconstruction import fit_measurement
from qpat_gpu.study.quality import OK, look_at, usual_brightness
from qpat_gpu.study.series import Series

LOOKED_AT = 12  # frames


def survey(job: Job, frames: tuple[int, ...]) -> Series:
    """The first good frame gives the scanner, the outline, the place and the light, as in `reconstruct_series`."""
    backend, looks = get_backend(job.backend, job.device), {}
    for frame in dict.fromkeys(frames[k] for k in np.linspace(0, len(frames) - 1, LOOKED_AT).astype(int)):
        with suppress(InputError):
            looks[frame] = look_at(job.of_frame(frame).read()[0])
    series = Series(job.motion, usual_brightness(list(looks.values())))
    with backend.activated():
        for frame in frames:
            try:
                scan = job.of_frame(frame).read()[0]
                if (looks.get(frame) or look_at(scan)).quality(series.usual) != OK:
                    continue
                first = series.measurement_of(scan, backend)[0]
            except InputError:
                continue
            # Under stated lights there is no light to share.
            if job.method == "auto" and not (first.illumination is not None and first.calibrated):
                series.remember(fit_measurement(first, backend, job.settings()))
            break
    return series
