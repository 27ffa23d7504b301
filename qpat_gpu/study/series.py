"""What the frames of one scan share: the scanner, the grid, the outline, the place and the light."""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Backend
from qpat_gpu.errors import InputError
from qpat_gpu.imaging.forming import form_frame, form_later_frames
from qpat_gpu.imaging.recording import Recording, clean
from qpat_gpu.imaging.scan import Progress, Scan
from qpat_gpu.inputs.measurement import Measurement, with_messages
from qpat_gpu.inputs.signals import Signals
from qpat_gpu.study.motion import ALIKE, SMALLEST_SHIFT, between_wavelengths, edges_of, shift_between, shifted
from qpat_gpu.study.quality import MOTION, OK, Look, look_at, warning_of
from qpat_gpu.tissue.method import EarlierFrame
from qpat_gpu.tissue.solver import Solver

MOTIONS = ("auto", "off")
FARTHEST = 0.15  # of the image's side
# Frames go through the acoustic operator together, up to so many frames, images and pixels in all.
MOST_FRAMES, MOST_IMAGES, MOST_PIXELS = 4, 16, 2_000_000


class _FormedAhead(NamedTuple):
    checksum: int  # of its signals
    look: Look
    image: Measurement
    scan: Scan


def _checksum(frame: Signals) -> int:
    return zlib.crc32(np.ascontiguousarray(frame.signals).data)


@dataclass
class Series:
    """The first good frame sets what is not yet set. All of it is on the host, so that it can go to another process."""

    motion: str = "auto"
    usual: np.ndarray | None = None  # the brightness of each image
    scan: Scan | None = None
    mask: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    edges: np.ndarray | None = None
    earlier: EarlierFrame | None = None
    ahead: tuple[_FormedAhead, ...] = ()

    def form_ahead(self, frames: Iterable[Measurement | Signals], backend: Backend) -> None:
        """Form the images of the next few good frames together, unless some are waiting. `frames` start with the one
        that is due, and are read only as far as needed."""
        if self.ahead or self.scan is None or self.scan.last is None:
            return
        images = len(self.scan.last.fine.images)
        count = min(MOST_FRAMES, MOST_IMAGES // images, MOST_PIXELS // (images * self.scan.grid.size))
        recordings, looks = list[Recording](), list[Look]()
        for frame in islice(frames, count if count > 1 else 0):
            if not isinstance(frame, Signals) or (look := look_at(frame)).quality(self.usual) != OK:
                break
            if not (recording := clean(frame)).is_heard_as(self.scan.last.heard_as):
                break
            recordings.append(recording)
            looks.append(look)
        if len(recordings) > 1:
            with backend.activated(), suppress(InputError):  # which the frame's own turn will raise again
                formed = zip(recordings, looks, form_later_frames(recordings, backend, self.scan))
                self.ahead = tuple(_FormedAhead(_checksum(one.signals), look, *own) for one, look, own in formed)

    def _formed(self, frame: Signals, backend: Backend, progress: Progress | None) -> tuple[Look, Measurement, Scan]:
        waiting, self.ahead = self.ahead, ()
        if waiting and waiting[0].checksum == _checksum(frame):
            self.ahead = waiting[1:]
            return waiting[0][1:]
        return look_at(frame), *form_frame(frame, "model", backend, self.scan, progress)

    def measurement_of(
        self, frame: Measurement | Signals, backend: Backend, progress: Progress | None = None
    ) -> tuple[Measurement, str]:
        """The frame's images where the first good frame has them, and its quality."""
        scan = self.scan
        if isinstance(frame, Signals):
            look, frame, scan = self._formed(frame, backend, progress)
        else:
            look = look_at(frame)
        quality = look.quality(self.usual)
        self.scan = scan if quality == OK else self.scan
        if self.edges is not None and self.shape == frame.images.shape:
            frame, quality = self._followed(frame, quality)
        elif quality == OK:
            frame = self._in_place(frame, between_wavelengths(frame.images)) if self.motion == "auto" else frame
            self.usual = look.brightness if self.usual is None else self.usual
            self.mask, self.shape, self.edges = frame.geometry.mask, frame.images.shape, edges_of(frame.images)
            self.earlier = None
        return frame if quality == OK else with_messages(frame, warnings=(warning_of(quality),)), quality

    @staticmethod
    def _in_place(frame: Measurement, shifts: np.ndarray) -> Measurement:
        if abs(shifts).max() < SMALLEST_SHIFT:
            return frame
        farthest = np.linalg.norm(shifts * frame.spacing, axis=1).max()
        note = f"The images were moved by up to {farthest:.2g} {frame.length_unit}, to where the first good one lies."
        return with_messages(frame, (note,), pressure=shifted(frame.images, shifts).reshape(frame.pressure.shape))

    def _followed(self, frame: Measurement, quality: str) -> tuple[Measurement, str]:
        assert self.edges is not None and self.mask is not None
        if quality == OK:
            shifts, matches = map(np.array, zip(*map(shift_between, self.edges, edges_of(frame.images))))
            if matches.min() < ALIKE or (abs(shifts) > FARTHEST * np.array(frame.grid)).any():
                return frame, MOTION
            if self.motion == "auto":
                frame = self._in_place(frame, shifts)
            elif abs(shifts).max() > 1:
                frame = with_messages(
                    frame, warnings=(f"The sample has moved by {abs(shifts).max():.1f} pixels, and --motion is off.",)
                )
        steady = frame._provenance.outline_found and not np.array_equal(frame.geometry.mask, self.mask)
        return replace(frame, mask=self.mask) if steady else frame, quality

    def start_for(self, measurement: Measurement) -> EarlierFrame | None:
        if self.mask is None or self.shape != measurement.images.shape:
            return None
        return self.earlier if np.array_equal(self.mask, measurement.geometry.mask) else None

    def remember(self, solver: Solver) -> None:
        """A light that was fitted stays. Under stated lights, each frame starts from the last."""
        self.earlier = solver.for_next_frame()
