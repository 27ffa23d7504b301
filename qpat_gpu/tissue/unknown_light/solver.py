"""The solver for an unknown light: Gauss-Newton steps on one objective, until the absorption has settled."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.estimate import Estimate
from qpat_gpu.tissue.solver import NO_DESCENT, History, Solver, Stop, with_step
from qpat_gpu.tissue.unknown_light.checkpoint import MODEL_VERSION, STAGE, UnknownLightCheckpoint
from qpat_gpu.tissue.unknown_light.fitted_light import Evidence, FittedLight
from qpat_gpu.tissue.unknown_light.fluence import Point, Transport, solve_point, transport_at
from qpat_gpu.tissue.unknown_light.later_frames import SettledLight
from qpat_gpu.tissue.unknown_light.maps.corrections import corrected_maps
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.optimiser import Optimiser, size_of_change
from qpat_gpu.tissue.unknown_light.posterior import Posterior, gain_without, laplace_posterior
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.start import first_point
from qpat_gpu.tissue.unknown_light.terms import (
    BloodSpectra,
    CalibratedPower,
    KnownSaturation,
    WholeBloodVessels,
    terms_for,
)
from qpat_gpu.tissue.unknown_light.wavelengths import images_to_fit

USUAL_STEPS = 12  # after these, the transport and the terms' scales stay as they are, so that the fit can settle
SETTLED_CHANGE = 0.01  # of log absorption in one step, as a root mean square
# The objective is a negative log probability, so a fall of 1/50 moves the estimate by a fifth of an SD.
SETTLED_FALL = 0.02
NEGLIGIBLE_FALL = 5.0  # a step that promises no more than this may fail, since the minimum is that near
# The Hessian by the weights is half a step's work. It preconditions well until log absorption has changed this much.
STALE_HESSIAN = 0.25
NEW_HESSIAN: dict[str, Any] = {"inverse_hessian": None, "change_since_hessian": 0.0}
LEAST_DOUBT = 0.02  # that the sample is blood, for which the fit goes on


class UnknownLightSolver(Solver):
    """`history` is that of another solver, which has given up."""

    state: UnknownLightCheckpoint
    unused_settings = ("initial_diffusion", "start", "edge_width")

    def __init__(
        self, problem: Problem, checkpoint: UnknownLightCheckpoint | None = None, history: History | None = None
    ) -> None:
        self._problem, self._model = problem, ScanModel.of(problem)
        self._fitted_images = images_to_fit(self._model)
        self._scene = scene = Scene(self._model.of_images(self._fitted_images), problem)
        self.state = checkpoint or UnknownLightCheckpoint(history=history or {})
        self._fitted: FittedLight | None = None
        self._found_posterior: Posterior | None = None

        terms, start = problem.backend.both(lambda: terms_for(scene), lambda: self._start(checkpoint))
        point, transport = start
        self._spectra = next((term for term in terms if isinstance(term, BloodSpectra)), None)
        if self._spectra is not None:
            self._spectra.credibility = float(self.state.blood_spectra)
        self.optimiser = Optimiser(scene, terms, point, transport)
        if checkpoint is None or not self._has_same_unknowns(checkpoint):
            self._record(self.optimiser.objective(point), inner_iterations=0, steps=0, **NEW_HESSIAN)

    def _start(self, checkpoint: UnknownLightCheckpoint | None) -> tuple[Point, Transport]:
        if checkpoint is not None and self._has_same_unknowns(checkpoint):
            point = Point(checkpoint.log_absorption, checkpoint.log_fluence, checkpoint.weights)
            return point, Transport(checkpoint.diffusion, checkpoint.slice_loss, checkpoint.surface_conductance)
        point, transport = first_point(self._scene, self._users_start())
        return (point, transport) if checkpoint is None else self._from_maps(checkpoint.absorption, point)

    def _has_same_unknowns(self, checkpoint: UnknownLightCheckpoint) -> bool:
        scene = self._scene
        if checkpoint.weights is None or checkpoint.model_version != MODEL_VERSION:
            return False
        return (
            checkpoint.log_absorption.shape == scene.values.shape and len(checkpoint.weights) == scene.parameters.size
        )

    def _logs_on_cells(self, absorption: Array) -> Array:
        """Of maps (wavelengths, pixels). Beyond them lies the bulk."""
        cells, scene = self._scene.cells, self._scene
        maps = np.repeat(to_host(absorption), self._problem.lights, axis=0)[self._fitted_images]
        tissue_share = cells.means(1.0 * cells.mask[None])
        on_cells = cells.means(cells.pixels.unflatten(maps) * cells.mask) / (tissue_share + TINY)
        log_bulk = scene.host_parameters.log_bulk.mean[:, None]
        return scene.xp.asarray(np.where(tissue_share > 0, np.log(on_cells + TINY), log_bulk))

    def _users_start(self) -> Array:
        problem = self._problem
        if problem.settings.initial_absorption is None:
            return None
        maps = problem.backend.xp.stack([channel.initial_absorption for channel in problem.channels])
        return self._logs_on_cells(maps / problem.centimetres)

    def _from_maps(self, absorption: Array, start: Point) -> tuple[Point, Transport]:
        """The usual start's light, on the `absorption` (wavelengths, pixels) of another release's checkpoint."""
        scene, logs = self._scene, self._logs_on_cells(absorption)
        transport = transport_at(scene, start._replace(log_absorption=logs))
        return solve_point(scene, transport, logs, start.weights), transport

    def _record(self, objective: float, inner_iterations: int, **others: Any) -> None:
        history = with_step(self.state.history, objective=objective, stage=STAGE, inner_iterations=inner_iterations)
        unknowns = self.optimiser.point._asdict() | self.optimiser.transport._asdict()
        self.state = replace(self.state, history=history, model_version=MODEL_VERSION, **unknowns, **others)

    def _doubts_blood(self) -> bool:
        """Once, in a sample that may be no tissue: the more that blood's spectra cost the other terms, the less they
        are believed."""
        if self._spectra is None or self._scene.beliefs.specimen.living or self.state.blood_spectra < 1:
            return False
        doubt = soft_step(gain_without(self.optimiser, self._spectra), priors.most_spectral_cost)
        if doubt < LEAST_DOUBT:
            return False
        self._spectra.credibility = 1 - doubt
        self.state = replace(self.state, blood_spectra=1 - doubt, steps=0, **NEW_HESSIAN)
        return True

    def _show_maps_to_references(self) -> None:
        point, transport = self.optimiser.point, self.optimiser.transport
        for term in (term for term in self.optimiser.terms if isinstance(term, KnownSaturation)):
            pixels = FittedLight(self._problem, self._model, self._scene, point, transport, None).pixels
            wavelengths = self._scene.xp.asarray(self._fitted_images // self._problem.lights)
            term.see(point, corrected_maps(pixels).absorption[wavelengths])

    def advance(self) -> None:
        optimiser, before = self.optimiser, self.optimiser.point
        if self.state.steps < USUAL_STEPS:
            optimiser.update_transport()
        elif self.state.steps == USUAL_STEPS:
            optimiser.update_scales()
        self._show_maps_to_references()
        descent = optimiser.step(self.state.inverse_hessian)
        change = size_of_change(optimiser.scene, before, optimiser.point)
        since = self.state.change_since_hessian + change
        kept = {"inverse_hessian": descent.inverse_hessian, "change_since_hessian": since}
        hessian = NEW_HESSIAN if since > STALE_HESSIAN else kept
        self._record(descent.objective, descent.inner_iterations, steps=self.state.steps + 1, **hessian)

        has_ended = change < SETTLED_CHANGE or descent.predicted_fall < SETTLED_FALL
        if has_ended and not self._doubts_blood():
            is_stuck = descent.fall == 0 and descent.predicted_fall > NEGLIGIBLE_FALL
            self.stop = NO_DESCENT if is_stuck else Stop("the fit settled", converged=True)

    def _light(self) -> FittedLight:
        """With its evidence once the solver has stopped, unless it has taken no step."""
        if self._fitted is not None:
            return self._fitted
        optimiser, evidence = self.optimiser, None
        if self.stop is not None and optimiser.has_last_step:
            vessels = sum(term.count for term in optimiser.terms if isinstance(term, WholeBloodVessels))
            powers = (term for term in optimiser.terms if isinstance(term, CalibratedPower))
            light_excess = next((term.excess(optimiser.point) for term in powers), None)
            evidence = Evidence(vessels, self.state.blood_spectra > 1 / 2, light_excess)
        light = FittedLight(self._problem, self._model, self._scene, optimiser.point, optimiser.transport, evidence)
        self._fitted = light if self.stop is not None else None
        return light

    def _posterior(self) -> Posterior | None:
        if self._found_posterior is None and self._light().evidence is not None:
            self._found_posterior = laplace_posterior(self.optimiser)
            self.optimiser.forget_last_step()
        return self._found_posterior

    def estimate(self) -> Estimate:
        light = self._light()
        if self._scene.cells.lattice.ndim == 3:
            self._posterior()  # beside a volume's maps, it would add a tenth to the peak of memory
        return light.estimate(*self._problem.backend.both(light.maps, self._posterior))

    def checkpoint(self) -> UnknownLightCheckpoint:
        return replace(self.state, absorption=self._light().rough_absorption())

    def usual_steps_left(self) -> int:
        return max(USUAL_STEPS - self.state.steps, 1)

    def for_next_frame(self) -> SettledLight | None:
        return SettledLight.of(self._light(), self._posterior())
