"""A known saturation holds in an animal's baseline only. Its later files take the light's colour from there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from qpat_gpu.backend import get_backend
from qpat_gpu.batch.schedule import FILE_BY_FILE, Schedule
from qpat_gpu.errors import QpatError
from qpat_gpu.inputs.calibration import Calibration
from qpat_gpu.run.calibrating import calibration_by_reference
from qpat_gpu.run.job import Job

SETTING = "reference_saturation"


def _colour_from(job: Job, frame: int) -> Calibration:
    scan = job.of_frame(frame if job.gathered().frames > 1 else job.selection.frame).read()[0]
    return calibration_by_reference(scan, get_backend(job.backend, job.device), job.settings())


def with_baselines_colour(jobs: list[Job], schedule: Schedule, say: Callable[[str], None]) -> list[Job]:
    """Each animal's first file keeps the setting. Files that are no one's course keep it too."""
    if not jobs or not jobs[0].options.get(SETTING):
        return jobs
    by_file = {str(job.files[0]): job for job in jobs}
    first_frames: dict[str, dict[str, int]] = {}  # by animal and file, in the order of their visits
    for (file, frame), place in sorted(schedule.places.items(), key=lambda entry: entry[1].visit):
        if schedule.baselines or place.animal != FILE_BY_FILE:
            first_frames.setdefault(place.animal, {}).setdefault(file, frame)

    for animal, frames in first_frames.items():
        first, *later = frames
        if not later:
            continue
        try:
            colour = {"calibration": _colour_from(by_file[first], frames[first])}
            say(f"note: The stated sO₂ applies to {first}. The other files of {animal} take its light's colour.")
        except QpatError as error:
            colour = {}
            say(f"warning: {first} gives no colour of the light, so the sO₂ of {animal} rests on the log. {error}")
        for file in later:
            options = {name: value for name, value in by_file[file].options.items() if name != SETTING}
            by_file[file] = replace(by_file[file], keys=by_file[file].keys | colour, options=options)
    return [by_file[str(job.files[0])] for job in jobs]
