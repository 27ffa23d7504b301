"""What one frame of a scan leaves for the next."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from qpat_gpu.backend import Backend, to_host
from qpat_gpu.imaging.forming import Scan
from qpat_gpu.measurement import Measurement
from qpat_gpu.tissue.state import State

SAME_OUTLINE = 0.9  # the share of two outlines' union that lies in both


@dataclass
class Series:
    """All of it is on the host, so that it can go to another process."""

    scan: Scan | None = None
    mask: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    state: State | None = None

    def with_shared_outline(self, measurement: Measurement) -> Measurement:
        """An outline that was found gives way to the last frame's, unless the sample has moved."""
        own = measurement.geometry.mask
        if self.mask is None or self.mask.shape != own.shape or not measurement._provenance.outline_found:
            return measurement
        if (own & self.mask).sum() >= SAME_OUTLINE * (own | self.mask).sum():
            return replace(measurement, mask=self.mask)
        notes = (*measurement.notes, "The outline has moved since the last frame, so this frame has its own.")
        return replace(measurement, _provenance=replace(measurement._provenance, notes=notes))

    def start_for(self, measurement: Measurement, backend: Backend) -> State | None:
        if self.state is None or self.mask is None or self.shape != measurement.images.shape:
            return None
        memory = {name: list(map(backend.xp.asarray, arrays)) for name, arrays in self.state.memory.items()}
        return replace(self.state, memory=memory) if np.array_equal(self.mask, measurement.geometry.mask) else None

    def remember(self, measurement: Measurement, state: State) -> None:
        self.mask, self.shape = measurement.geometry.mask, measurement.images.shape
        kept = {
            name: list(map(to_host, state.memory[name]))
            for name in state.memory
            if not name.endswith(("_uncertainty", "image"))
        }
        self.state = replace(state, absorption=[], diffusion=[], fluence=[], memory=kept) if state.converged else None
