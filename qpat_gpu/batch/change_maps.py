"""Each animal's map of its change in each window, and the pixels that respond.

A pixel responds if its change is more than two standard errors from zero. Its noise is the scatter of the baseline's
frames; within a window, the tissue may still be changing. With one such frame, it is the roughness of the change's map.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qpat_gpu.batch.courses import LEAST_SATURATION, Rows, followed_quantities, grouped, is_good
from qpat_gpu.batch.schedule import Schedule
from qpat_gpu.inputs.validation import CENTIMETRES
from qpat_gpu.report.change_figures import ChangeMap
from qpat_gpu.result.panels import on_grid_of
from qpat_gpu.result.record import Result, load_result
from qpat_gpu.result.regions import region_name, regions_of
from qpat_gpu.study.motion import ALIKE, edges_of, shift_between

STANDARD_ERRORS = 2.0
NOISE_REACH = 2.0  # pixels, over which the noise is averaged
LEAST_SHARE = 0.02  # of an amount's largest change: an error that even a clean map has


class _Frames(NamedTuple):
    """Sums over frames, as (quantities, *grid)."""

    number: int
    total: np.ndarray
    squares: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.number

    @property
    def scatter(self) -> np.ndarray:
        """The sum of the squared departures from the mean."""
        return (self.squares - self.total * self.mean).clip(0)


def _map_of(result: Result, quantity: str) -> np.ndarray:
    if quantity == "absorption_per_cm":
        return result.absorption.reshape(-1, *result.mask.shape)[0] / CENTIMETRES[result.length_unit]
    return np.asarray((result.concentrations | {"oxygen_saturation": result.oxygen_saturation})[quantity])


def _aligned(result: Result, first: Result, quantities: Sequence[str]) -> np.ndarray | None:
    """On the first frame's pixels. A series is aligned already, and another file is shifted. None if that fails."""
    from scipy import ndimage

    maps = on_grid_of(first, result, np.where(result.mask, [_map_of(result, name) for name in quantities], np.nan))
    if result.choices.get("source") == first.choices.get("source"):
        return maps
    images = [on_grid_of(first, one, one.pressure.reshape(-1, *one.mask.shape)[:1]) for one in (first, result)]
    shift, likeness = shift_between(*(edges_of(image[None])[0] for image in images))
    return ndimage.shift(maps, (0, *shift), order=0, cval=np.nan) if likeness >= ALIKE else None


def _summed(paths: Sequence[Path], first: Result, quantities: Sequence[str]) -> _Frames | None:
    frames = _Frames(0, np.zeros(()), np.zeros(()))
    for path in paths:
        if (maps := _aligned(load_result(path), first, quantities)) is not None:
            frames = _Frames(frames.number + 1, frames.total + maps, frames.squares + maps**2)
    return frames if frames.number else None


def _standard_error(before: _Frames, during: _Frames) -> np.ndarray:
    from scipy import ndimage

    change = during.mean - before.mean
    known, reach = np.isfinite(change), (0, *[NOISE_REACH] * (change.ndim - 1))

    def local_mean(values: np.ndarray) -> np.ndarray:
        weight = ndimage.gaussian_filter(1.0 * known, reach) + 1e-300
        return ndimage.gaussian_filter(np.where(known, values, 0.0), reach) / weight

    if before.number > 1:
        variance = before.scatter / (before.number - 1) * (1 / before.number + 1 / during.number)
    else:
        variance = (change - local_mean(change)) ** 2
    return np.sqrt(local_mean(variance))


def _of_slice(rows: Rows, schedule: Schedule, results: dict[tuple[str, int], Path]) -> Iterator[ChangeMap | str]:
    """Yields the maps, and a warning for each window that has none."""

    def paths(chosen: Rows) -> list[Path]:
        return list(dict.fromkeys(results[row["file"], row["frame"]] for row in chosen))

    baseline, place = (
        paths([row for row in rows if row["in_baseline"]]),
        schedule.places[rows[0]["file"], rows[0]["frame"]],
    )
    if not baseline:
        return
    first, quantities = load_result(baseline[0]), followed_quantities(rows[0])
    regions = {"all tissue": first.mask}
    if first.labels is not None:
        regions = {region_name(first.label_names, label): inside for label, inside in regions_of(first).items()}
    before = _summed(baseline, first, quantities)
    for window in schedule.windows:
        visits = set(schedule.visits_in(window))
        if not (in_window := paths([row for row in rows if row["step"] in visits])):
            continue
        if before is None or (during := _summed(in_window, first, quantities)) is None:
            yield f"{place.animal} has no map for {window.name}: it does not lie there as it did in its baseline."
            continue
        for quantity, change, error in zip(quantities, during.mean - before.mean, _standard_error(before, during)):
            largest = np.quantile(abs(np.nan_to_num(change[first.mask])), 0.99)
            least = LEAST_SATURATION if quantity == "oxygen_saturation" else LEAST_SHARE * largest
            responds = abs(change) > STANDARD_ERRORS * np.hypot(error, least)
            where = place.group, place.animal, place.slice, window.name, quantity
            yield ChangeMap(*where, change.astype(np.float32), responds, regions, first.spacing, first.top)


def change_maps(
    rows: Rows, schedule: Schedule, results: dict[tuple[str, int], Path]
) -> tuple[list[ChangeMap], list[str]]:
    """And warnings. `results` are by file and frame."""
    slices = grouped(filter(is_good, rows), lambda r: (r["animal"], schedule.places[r["file"], r["frame"]].slice))
    found = [one for own in slices * bool(schedule.windows) for one in _of_slice(own, schedule, results)]
    return [one for one in found if isinstance(one, ChangeMap)], [one for one in found if isinstance(one, str)]


def add_responding_shares(responses: Rows, maps: list[ChangeMap], schedule: Schedule) -> None:
    """WINDOW_responding: the share of a region's pixels that respond, over all its slices."""
    subjects = {place.animal: place.subject for place in schedule.places.values()}
    pixels: dict[tuple[str | None, ...], list[np.ndarray]] = {}
    for one in maps:
        for name, inside in one.regions.items():
            key = one.group, subjects[one.animal], name, one.quantity, one.window
            pixels.setdefault(key, []).append(one.responds[inside & np.isfinite(one.change)])
    for row in responses:
        for window in schedule.windows:
            key = row["group"], row["animal"], row["name"], row["quantity"], window.name
            responds = np.concatenate(pixels.get(key, [np.zeros(0)]))
            row[f"{window.name}_responding"] = float(responds.mean()) if len(responds) else None
