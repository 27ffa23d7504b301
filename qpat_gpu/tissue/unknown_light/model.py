"""One scan's model before the fit: what was acquired, what is believed, and what else the images hold. On the host."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition, acquire
from qpat_gpu.tissue.unknown_light.artefacts import Artefact, find_artefacts
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs, Gaussian, gather_beliefs
from qpat_gpu.tissue.unknown_light.visibility import Visibility, visibility_of


def _sum(scan: Acquisition, artefacts: dict[str, Artefact], is_gain: bool) -> Gaussian:
    parts = [Artefact.of(np.zeros_like(scan.values)), *(part for part in artefacts.values() if part.is_gain == is_gain)]
    return Gaussian(np.sum([part.mean for part in parts], axis=0), np.concatenate([part.modes for part in parts]))


class ScanModel(NamedTuple):
    scan: Acquisition
    beliefs: Beliefs
    artefacts: dict[str, Artefact]
    visibility: Visibility

    @classmethod
    def of(cls, problem: Problem) -> ScanModel:
        scan = acquire(problem.measurement, problem.settings)
        beliefs = gather_beliefs(problem, scan)
        artefacts = find_artefacts(scan, beliefs)
        clutter = np.linalg.norm([np.zeros_like(scan.values), *(part.scatter for part in artefacts.values())], axis=0)
        return cls(scan, beliefs, artefacts, visibility_of(scan, _sum(scan, artefacts, is_gain=False), clutter))

    @property
    def background(self) -> Gaussian:
        return _sum(self.scan, self.artefacts, is_gain=False)

    @property
    def log_gain(self) -> Gaussian:
        return _sum(self.scan, self.artefacts, is_gain=True)

    @property
    def signal(self) -> np.ndarray:
        """(images, cells): the values, less the background that is expected."""
        return self.scan.values - self.background.mean

    def of_images(self, chosen: np.ndarray) -> ScanModel:
        artefacts = {name: artefact.of_images(chosen) for name, artefact in self.artefacts.items()}
        return ScanModel(
            self.scan.of_images(chosen), self.beliefs.of_images(chosen), artefacts, self.visibility.of_images(chosen)
        )
