"""A later frame of a series, under the light that an earlier one has settled. Only the tissue changes."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import to_host
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.estimate import Estimate
from qpat_gpu.tissue.solver import Solver, Stop, with_step
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition, acquire
from qpat_gpu.tissue.unknown_light.artefacts import find_artefacts
from qpat_gpu.tissue.unknown_light.beliefs import gather_beliefs
from qpat_gpu.tissue.unknown_light.checkpoint import STAGE, UnknownLightCheckpoint
from qpat_gpu.tissue.unknown_light.fitted_light import Evidence, FittedLight
from qpat_gpu.tissue.unknown_light.following import Anchor, follow_tissue
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.posterior import Posterior
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.wavelengths import images_to_fit

MOST_MISFIT = 0.1  # of the absorbed energy. Under photon transport, a strong bolus leaves 0.03
SAME_VALUES = 1e-6  # of bright tissue. A batch meets the frame that it has surveyed again
FITS = Stop("the tissue settled under the light of its series", converged=True)
DOES_NOT_FIT = Stop("no tissue explains this frame under the light of its series", converged=False)


class SettledLight(NamedTuple):
    """What a finished fit leaves for later frames. On the host."""

    model: ScanModel
    anchor: Anchor
    evidence: Evidence
    posterior: Posterior
    point_spread: float

    @classmethod
    def of(cls, light: FittedLight, posterior: Posterior | None) -> SettledLight | None:
        if light.evidence is None or posterior is None:
            return None
        unexplained = light.scene.values - ModelImage(light.scene, light.point).values
        anchor = Anchor(light.point, light.transport, unexplained).moved(to_host)
        without_pixels = replace(light.model.scan, images=light.model.scan.images[:, :0].copy())
        model = light.model._replace(scan=without_pixels)
        return cls(model, anchor, light.evidence, posterior, light.pixels.point_spread)


def _brightening(earlier: ScanModel, scan: Acquisition) -> float:
    """How much brighter the tissue just below the surface is than in the earlier frame, each in its own unit."""
    cells = scan.cells
    shallow = earlier.visibility.visible & scan.has_data.all(axis=0)
    shallow &= cells.depth <= np.median(cells.depth[cells.tissue]) / 2
    if not shallow.any():
        return 1.0
    ratio = float(np.median(scan.values[:, shallow].mean(axis=0) / earlier.scan.values[:, shallow].mean(axis=0)))
    return ratio if ratio > 0 else 1.0


def _model_under(earlier: ScanModel, problem: Problem) -> ScanModel:
    """This frame's values, with the earlier frame's cells, noise and artefacts. If the pulses' energies are not
    logged, a change of all the shallow tissue's brightness is the laser's."""
    scan = acquire(problem.measurement, problem.settings, earlier.scan)
    factor = scan.unit / earlier.scan.unit if scan.energies_stated else 1 / _brightening(earlier, scan)
    scan = replace(
        scan,
        unit=scan.unit / factor,
        images=factor * scan.images,
        values=np.where(scan.has_data, factor * scan.values, earlier.scan.values),
        has_data=earlier.scan.has_data,
    )
    beliefs = gather_beliefs(problem, scan)
    return ScanModel(scan, beliefs, find_artefacts(scan, beliefs, earlier.artefacts), earlier.visibility)


def _unlogged_jitter(earlier: ScanModel, scan: Acquisition) -> float:
    """The SD of the pulses' energies, if they are not stated. A change of colour in all the tissue may be theirs."""
    visible = earlier.visibility.visible
    if scan.energies_stated or not visible.any():
        return 0.0
    change = np.median(scan.values[:, visible] / earlier.scan.values[:, visible], axis=1)
    return float(np.hypot(priors.laser_jitter_sd, np.ptp(change) * 2 / 3))


class LaterFrameSolver(Solver):
    """It is finished from the start."""

    def __init__(self, problem: Problem, settled: SettledLight) -> None:
        model, upload = _model_under(settled.model, problem), problem.backend.xp.asarray
        scene = Scene(model.of_images(images_to_fit(model)), problem)
        point, transport, misfit, has_settled = follow_tissue(scene, settled.anchor.moved(upload))
        self._fits = has_settled and misfit < MOST_MISFIT
        self._settled = settled
        evidence = settled.evidence._replace(
            unlogged_jitter=_unlogged_jitter(settled.model, model.scan),
            is_fitted_frame=bool(np.allclose(model.scan.values, settled.model.scan.values, atol=SAME_VALUES)),
        )
        self._light = FittedLight(problem, model, scene, point, transport, evidence, settled.point_spread)
        self.state = UnknownLightCheckpoint(history=with_step({}, objective=misfit, stage=STAGE, inner_iterations=0))
        self.advance()

    def advance(self) -> None:
        self.stop = FITS if self._fits else DOES_NOT_FIT

    def estimate(self) -> Estimate:
        return self._light.estimate(self._light.maps(), self._settled.posterior)

    def for_next_frame(self) -> SettledLight:
        return self._settled
