"""The solver for stated lights. It goes through stages, and ends at the simplest tissue that explains the data.

edges           the start, from the image's edges
regions         one value per region; finished if no pattern is left in the residual
sharp           every node on its own under an edge-preserving penalty, which finds the edges that the start missed
regions again   with those edges
smooth          every node on its own, with gradual changes allowed too
finish          the uncertainty of those nodes
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from math import exp
from typing import Any, NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.errors import InputError
from qpat_gpu.tissue.common.bulk_fit import fit_bulk
from qpat_gpu.tissue.common.bulk_priors import ScatteringPrior, scattering_prior
from qpat_gpu.tissue.common.first_maps import find_start
from qpat_gpu.tissue.common.forward import Medium, Prediction, diffusion_of, through_scanner, within_bounds
from qpat_gpu.tissue.common.misfit import Misfit
from qpat_gpu.tissue.common.model_error import LEAST_ERROR, model_error, next_floor
from qpat_gpu.tissue.common.physical_units import DimensionlessMaps, physical_estimate
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.common.region_fit import painted
from qpat_gpu.tissue.estimate import Choices, Estimate
from qpat_gpu.tissue.known_light.checkpoint import KnownLightCheckpoint
from qpat_gpu.tissue.known_light.light_correction import (
    FREEDOMS,
    correction_size,
    freedom_needed,
    misses_at_the_surface,
    with_light_freedom,
)
from qpat_gpu.tissue.known_light.newton import NewtonSystem
from qpat_gpu.tissue.known_light.penalty import Relaxation, build_penalty
from qpat_gpu.tissue.known_light.regions.fitting import PATTERN_LIMIT, Regions, fit_regions, with_stated_bulk
from qpat_gpu.tissue.known_light.uncertainty import Causes, as_uncertainty, common_causes, node_causes, region_causes
from qpat_gpu.tissue.known_light.unknowns import NodeUnknowns
from qpat_gpu.tissue.solver import NO_DESCENT, Solver, Stop, with_step


class PlannedStep(NamedTuple):
    """The scattering stays near its prior until the absorption has explained what it can."""

    departure_factor: float
    searching: bool  # for structure that is missing
    inner_iterations: int


# A rough early step lets absorption fade into an inclusion in place of the light, and later steps hardly undo that.
# The smooth stage repeats its last step until it has settled.
PLANS = {
    "sharp": [
        PlannedStep(100, True, 16),
        PlannedStep(50, True, 16),
        PlannedStep(25, True, 16),
        PlannedStep(12, True, 10),
        PlannedStep(6, False, 10),
        PlannedStep(3, False, 10),
    ],
    "smooth": [
        PlannedStep(1000, True, 25),
        PlannedStep(500, True, 25),
        PlannedStep(100, True, 25),
        PlannedStep(10, True, 20),
        PlannedStep(3, False, 12),
        PlannedStep(1, False, 12),
    ],
}
USUAL_STEPS = {"regions": 16, "sharp": 15, "regions again": 9, "smooth": 8}  # from each stage to the end
SEARCH_WIDTHS = {"sharp": (2.0, 1.0, 0.0), "smooth": (4.0, 2.0, 1.0, 0.0)}
# Falls of the objective, per value in the data: one that has settled, and one for which the plan waits.
SETTLED_FALL, LARGE_FALL = 2e-3, 0.3
MOST_REPEATS = 6
NO_REGIONS = "The maps do not fall into a few regions. Leave --shape out, or use --shape nodes."
EDGELESS_PATTERN = 5.0  # a residual beyond this, under one region, is a smooth absorption's
SAME_SAMPLE = 3.0  # the most by which a frame's misfit may exceed the last one's, under that one's maps
# The penalty under which the uncertainty is sampled; tuned so that the intervals hold as they state.
SAMPLING = Relaxation(departure_factor=30.0, allow_slopes=True)


class _Conclusion(NamedTuple):
    """Each list has one entry per wavelength."""

    media: list[Medium]
    log_bulks: list[Array]  # the bulk's log absorption and log scattering
    causes: list[Causes]
    regions: Regions | None = None


def _mean_square(predictions: list[Prediction], misfits: list[Misfit]) -> float:
    """Twice the mean loss: about 1 when the residual is as large as the noise and the model's error together."""
    total = sum(misfit.costs(prediction.image).sum() for misfit, prediction in zip(misfits, predictions))
    return float(2 * total / sum(prediction.channel.valid.sum() for prediction in predictions))


class KnownLightSolver(Solver):
    """`earlier` is the last state of the frame before."""

    state: KnownLightCheckpoint
    unused_settings = ("reference_saturation",)

    def __init__(
        self,
        problem: Problem,
        checkpoint: KnownLightCheckpoint | None = None,
        earlier: KnownLightCheckpoint | None = None,
    ) -> None:
        self._problem, self._settings, self._prior = problem, problem.settings, scattering_prior(problem)
        self._least_error = self._settings.model_error or LEAST_ERROR
        self._conclusion: _Conclusion | None = None
        if checkpoint is not None:
            self._restore(checkpoint)
        elif earlier is None or not self._follow(earlier):
            self._start()

    @property
    def regions_have_failed(self) -> bool:
        """Several lights get a second try, after the sharp stage."""
        return self.state.stage == "smooth" or (self.state.stage == "sharp" and self._problem.lights == 1)

    def _restore(self, state: KnownLightCheckpoint) -> None:
        upload, self._predictions = self._problem.backend.xp.asarray, []
        for k, channel in enumerate(self._problem.channels):
            channel = with_light_freedom(replace(channel, point_spread=state.point_spread), state.light_freedom)
            fields = state.log_absorption[k], state.log_scattering[k], state.log_scale[k], state.light_weights[k]
            fluence = state.fluence[k] if state.fluence else None
            self._predictions.append(Prediction(channel, Medium(*map(upload, fields)), fluence))
        self.state = state

    def _follow(self, earlier: KnownLightCheckpoint) -> bool:
        """Go on from the last frame's maps, if they come near to explaining this one."""
        self._restore(replace(earlier, stage="last frame", history={}))
        if self._plain_misfit(self._predictions) > SAME_SAMPLE * earlier.history["objective"][-1]:
            return False
        if earlier.shape == "nodes":
            self._record("smooth", plan_step=len(PLANS["smooth"]) - 1)
        else:
            self._record("regions", shape="nodes", plan_step=0)
        return True

    def _start(self) -> None:
        problem, exponent = self._problem, self._prior.exponent
        bulks = [fit_bulk(channel) for channel in problem.channels]
        self._predictions = find_start(problem, bulks, exponent, self._settings.start != "flat")
        point_spread = self._predictions[0].channel.point_spread
        self.state = KnownLightCheckpoint(
            stage="edges",
            **self._unknowns(),
            prior_exponent=[exponent] * len(bulks),
            point_spread=point_spread,
            model_error=self._least_error,
        )
        freedom = max(map(freedom_needed, self._predictions), key=FREEDOMS.index)
        self._predictions = self._with_freedom(freedom)
        # Blurred edges enclose nothing until the node-by-node fit has sharpened them.
        by_nodes = self._settings.shape == "nodes" or (point_spread and self._settings.shape != "labels")
        self._record("sharp" if by_nodes else "regions", light_freedom=freedom)

    def _with_freedom(self, freedom: str) -> list[Prediction]:
        """The present maps, with that much of the light among the unknowns."""
        if freedom == self.state.light_freedom:
            return self._predictions
        return [
            Prediction(with_light_freedom(p.channel, freedom), p.medium._replace(light=0.0), p.fluence)
            for p in self._predictions
        ]

    def _misfits(self) -> list[Misfit]:
        return [Misfit(p.channel, model_error(p, self.state.model_error)) for p in self._predictions]

    def _plain_misfit(self, predictions: list[Prediction]) -> float:
        """With a model error that never changes, so that any two estimates compare."""
        return _mean_square(predictions, [Misfit(p.channel, self._least_error) for p in predictions])

    def _unknowns(self) -> dict[str, Any]:
        upload, media = self._problem.backend.xp.asarray, [prediction.medium for prediction in self._predictions]
        return {
            "log_absorption": [medium.absorption for medium in media],
            "log_scattering": [medium.scattering for medium in media],
            "log_scale": [upload(medium.scale) for medium in media],
            "light_weights": [upload(medium.light) for medium in media],
            "fluence": [prediction.fluence for prediction in self._predictions],
        }

    def _record(self, next_stage: str, inner_iterations: int = 0, **changes: Any) -> None:
        objective, state = self._plain_misfit(self._predictions), self.state
        history = with_step(state.history, objective=objective, stage=state.stage, inner_iterations=inner_iterations)
        self.state = replace(state, stage=next_stage, history=history, **self._unknowns(), **changes)

    def advance(self) -> None:
        if self.state.stage == "finish":
            self._finish_nodes(Stop("the objective settled", converged=True) if self.state.settled else NO_DESCENT)
        elif self.state.stage in PLANS:
            self._newton_step(self.state.stage)
        else:
            self._try_regions(last=self.state.stage == "regions again")

    def give_up(self) -> None:
        if self.state.stage == "finish":  # which takes no step
            self.advance()
        else:
            super().give_up()

    # Node by node

    def _points(self) -> list[NodeUnknowns]:
        return [
            NodeUnknowns.from_medium(prediction.medium, exponent, prediction.channel, self._prior.tied)
            for prediction, exponent in zip(self._predictions, self.state.prior_exponent)
        ]

    def _systems(self, misfits: list[Misfit], relax: Relaxation, prior: ScatteringPrior) -> Iterator[NewtonSystem]:
        """One for each wavelength. They are large, so each is built only when it is asked for."""
        points = self._points()
        penalty = build_penalty(points, self._predictions, misfits, relax, self._settings.regularisation)
        return (NewtonSystem(*each, penalty, prior) for each in zip(points, self._predictions, misfits))

    def _newton_step(self, stage: str) -> None:
        last = len(PLANS[stage]) - 1
        number, misfits = min(self.state.plan_step, last), self._misfits()
        plan = PLANS[stage][number]
        relax = Relaxation(
            departure_factor=plan.departure_factor * max(_mean_square(self._predictions, misfits), 1),
            search_widths=SEARCH_WIDTHS[stage] if plan.searching else (),
            allow_slopes=stage == "smooth",
        )
        # Until the smooth absorption has a shape, the exponent would swing wildly to stand in for it.
        prior = self._prior._replace(exponent_held=True) if stage == "smooth" and not number else self._prior
        steps = list(map(lambda system: system.step(plan.inner_iterations), self._systems(misfits, relax, prior)))  # noqa: C417
        self._predictions = [step.prediction for step in steps]

        error = self.state.model_error
        if self._settings.model_error is None:
            error = max(next_floor(prediction, misfit, error) for prediction, misfit in zip(self._predictions, misfits))
        values = sum(prediction.image.size for prediction in self._predictions)
        fall = sum(step.fall for step in steps) / values
        missed_fall = sum(step.predicted_fall for step in steps if step.fall == 0) / values
        waits = stage == "smooth" and number > 0 and fall > LARGE_FALL and self.state.repeats < MOST_REPEATS

        next_stage = stage
        if number == last and stage == "sharp":
            next_stage = "smooth" if self._settings.shape == "nodes" else "regions again"
        elif number == last and fall < SETTLED_FALL:
            next_stage = "finish"
        self._record(
            next_stage,
            max(step.iterations for step in steps),
            plan_step=0 if next_stage != stage else self.state.plan_step + (not waits),
            repeats=self.state.repeats + waits,
            settled=fall + missed_fall < SETTLED_FALL,
            model_error=error,
            prior_exponent=[step.exponent for step in steps],
        )

    def _finish_nodes(self, stop: Stop) -> None:
        causes = []
        if self._settings.uncertainty:
            # Scattering that was held is still unknown, so the samples let it vary.
            free_scattering = ScatteringPrior(self._prior.exponent, exponent_held=False, tied=False)
            causes = list(map(node_causes, self._systems(self._misfits(), SAMPLING, free_scattering)))
        points = self._points()
        if not self._prior.exponent_held:
            self.state = replace(self.state, prior_exponent=[point.overall_exponent() for point in points])
        media = [prediction.medium for prediction in self._predictions]
        self._conclusion = _Conclusion(media, [point.scalars[:2] for point in points], causes)
        self.state, self.stop = replace(self.state, stage="done"), stop

    # Region by region

    def _given_labels(self) -> tuple[Array, int] | None:
        """The user's labels, numbered from the largest region down, and how many there are."""
        if self._settings.shape != "labels":
            return None
        measurement = self._problem.measurement
        labels, tissue = measurement.labels.reshape(-1), measurement.geometry.mask.reshape(-1)
        _, which, sizes = np.unique(labels[tissue], return_inverse=True, return_counts=True)
        ranked = np.zeros(len(labels), np.int32)
        ranked[tissue] = np.argsort(np.argsort(-sizes, kind="stable"))[which]
        return self._problem.backend.xp.asarray(ranked), len(sizes)

    def _find_regions(self, last: bool) -> tuple[Regions | None, str, bool]:
        """The regions, the light's freedom under which they were fitted, and whether they are the answer."""
        given, freedom = self._given_labels(), self.state.light_freedom
        insist = given is not None or (last and self._settings.shape == "regions")
        regions = fit_regions(self._predictions, self._prior, self._least_error, insist, given)
        if regions is None and insist:
            raise InputError(NO_REGIONS)
        if regions is None or regions.pattern < PATTERN_LIMIT[last]:
            return regions, freedom, regions is not None

        # A light that is wrong alike in every image shows only against uniform regions.
        may_be_the_light = freedom != "shape" and self._problem.channels[0].light_known and not last
        if may_be_the_light and any(misses_at_the_surface(fit.prediction) for fit in regions.fits):
            relit = fit_regions(self._with_freedom("shape"), self._prior, self._least_error, insist, given)
            if relit is not None and relit.pattern < PATTERN_LIMIT[last]:
                return relit, "shape", True
        return regions, freedom, insist

    def _try_regions(self, last: bool) -> None:
        regions, freedom, accepted = self._find_regions(last)
        if regions is not None and accepted:
            self._finish_regions(regions, freedom)
            return

        if regions is not None and not last and regions.fits[0].count > 1:
            fitted = [fit.prediction for fit in regions.fits]
            self._predictions = min(self._predictions, fitted, key=self._plain_misfit)
        # A free scattering would go to any length to explain a gain.
        if freedom == "none" and self._problem.lights > 1 and self._problem.channels[0].light_known:
            freedom = "gains"
        self._predictions = self._with_freedom(freedom)
        # With no edge to refine, a sharp fit would only bend the scattering to explain a smooth absorption.
        edgeless = regions is not None and regions.fits[0].count == 1 and regions.pattern > EDGELESS_PATTERN
        skips_sharp = last or (edgeless and self._settings.shape is None)
        self._record("smooth" if skips_sharp else "sharp", light_freedom=freedom)

    def _finish_regions(self, regions: Regions, freedom: str) -> None:
        fits = regions.fits
        self._predictions = [fit.prediction for fit in fits]
        self._record(
            "done",
            light_freedom=freedom,
            shape=self._settings.shape or "regions",
            model_error=self._least_error,
            prior_exponent=[fit.exponent(self._prior) for fit in fits],
        )
        causes = []
        if self._settings.uncertainty:
            causes = list(map(region_causes, fits, self._misfits(), regions.covariances))
        parameters = [with_stated_bulk(fit) for fit in fits]
        media = [within_bounds(fit.channel, painted(fit.labels, values)) for fit, values in zip(fits, parameters)]
        self._conclusion = _Conclusion(media, [values[[0, fits[0].count]] for values in parameters], causes, regions)
        self.stop = Stop("a few uniform regions explain the data", converged=True)

    # What the driver asks for

    def _maps(self, media: list[Medium]) -> DimensionlessMaps:
        """The coefficients at the scanner's resolution: finer detail is only the prior's."""
        xp, maps = self._problem.backend.xp, DimensionlessMaps([], [], [], [], [])
        for prediction, medium in zip(self._predictions, media):
            channel, absorption = prediction.channel, xp.exp(medium.absorption)
            maps.absorption.append(through_scanner(channel, absorption))
            maps.diffusion.append(
                through_scanner(channel, diffusion_of(channel, absorption, xp.exp(medium.scattering)))
            )
            maps.fluence.append(prediction.fluence)
            maps.scale.append(exp(float(prediction.medium.scale)))
            maps.image.append(prediction.image)
        return maps

    def estimate(self) -> Estimate:
        state, problem, predictions, end = self.state, self._problem, self._predictions, self._conclusion
        choices: Choices = {
            "point_spread": state.point_spread,
            "model_error": state.model_error,
            "prior_exponent": state.prior_exponent,
            "scattering": "fitted" if not self._prior.tied else "tied" if self._prior.exponent else "held",
            "shape": state.shape,
            "light_doubt": state.light_freedom,
        }
        if end is None:
            return physical_estimate(problem, self._maps([prediction.medium for prediction in predictions]), choices)

        bulks = [np.exp(to_host(logs)).tolist() for logs in end.log_bulks]
        choices["background_absorption"] = [absorption for absorption, _ in bulks]
        choices["background_diffusion"] = [diffusion_of(p.channel, *bulk) for p, bulk in zip(predictions, bulks)]
        if state.light_freedom != "none":
            choices["light_correction"] = list(map(correction_size, predictions))
        if end.regions is not None:
            choices["regions"] = end.regions.fits[0].count
        causes = [own | common_causes(p, problem, state.model_error) for own, p in zip(end.causes, predictions)]
        uncertainty = as_uncertainty(causes, problem) if causes else None
        labels = None if end.regions is None else end.regions.labels
        return physical_estimate(problem, self._maps(end.media), choices, uncertainty, labels)

    def usual_steps_left(self) -> int:
        return max(USUAL_STEPS.get(self.state.stage, 1) - self.state.plan_step, 1)

    def for_next_frame(self) -> KnownLightCheckpoint | None:
        if self.stop is None or not self.stop.converged:
            return None
        on_host: dict[str, Any] = {name: list(map(to_host, arrays)) for name, arrays in self._unknowns().items()}
        on_host["fluence"] = []
        return replace(self.state, **on_host)
