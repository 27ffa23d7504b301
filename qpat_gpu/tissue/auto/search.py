"""The steps of the default method under stated lights: the simplest description that explains the data.

edges     the start, from the image's edges
regions   one value per region; finished if no pattern is left in the residual
sharp     every node on its own under an edge-preserving penalty, which finds the edges that the start missed
regions   again, with those edges
smooth    every node on its own, with gradual changes allowed too
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat
from math import exp
from typing import Any, NamedTuple, Unpack

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.errors import InputError
from qpat_gpu.tissue.auto.newton import NewtonSystem
from qpat_gpu.tissue.auto.penalty import Easing, build_penalty
from qpat_gpu.tissue.auto.regions.fitting import PATTERN_LIMIT, Regions, fit_regions, with_stated_bulk
from qpat_gpu.tissue.auto.uncertainty import Spread, node_spread, region_spread, with_common_doubts
from qpat_gpu.tissue.auto.unknowns import Unknowns
from qpat_gpu.tissue.model.forward import Medium, Prediction, diffusion_of, through_scanner, within_bounds
from qpat_gpu.tissue.model.misfit import Misfit
from qpat_gpu.tissue.model.model_error import LEAST_ERROR, model_error, next_floor
from qpat_gpu.tissue.model.priors import ScatteringPrior, scattering_prior
from qpat_gpu.tissue.model.problem import Channel, Problem
from qpat_gpu.tissue.model.region_fit import painted
from qpat_gpu.tissue.model.stated_light import DOUBTS, correction_size, doubt_shown, doubted, off_at_the_surface
from qpat_gpu.tissue.start.bulk import fit_bulk
from qpat_gpu.tissue.start.first_maps import find_start
from qpat_gpu.tissue.state import Choices, State


class Plan(NamedTuple):
    """One Newton step. The scattering stays near its prior until the absorption has explained what it can."""

    departure_stiffness: float
    searching: bool  # for structure that is missing
    inner_iterations: int


# A rough early step lets absorption fade into an inclusion in place of the light, and later steps hardly undo that.
PLANS = {
    "sharp": [*(Plan(s, True, 16) for s in (100, 50, 25)), Plan(12, True, 10), Plan(6, False, 10), Plan(3, False, 10)],
    "smooth": [*(Plan(s, True, 25) for s in (1000, 500, 100)), Plan(10, True, 20), Plan(3, False, 12)]
    + [Plan(1, False, 12)] * 24,
}
USUAL_STEPS = {"regions": 16, "sharp": 15, "regions again": 9, "smooth": 8}  # from each stage to the end
SEARCH_WIDTHS = {"sharp": (2.0, 1.0, 0.0), "smooth": (4.0, 2.0, 1.0, 0.0)}
# A stage has settled when a step lowers the objective by less than this per value in the data.
SETTLED = 2e-3
STILL_FAR, MOST_REPEATS = 0.3, 6
EDGELESS_PATTERN = 5.0
SAME_SAMPLE = 3.0  # the most by which a frame's misfit may exceed the last one's, under that one's maps
# The penalty under which the uncertainty is sampled; set on random media so that its intervals hold as they state.
SAMPLING = Easing(30.0, (), True)


def _mean_square(predictions: list[Prediction], misfits: list[Misfit]) -> float:
    """Twice the mean loss: about 1 when the residual is as large as the noise and the model's error together."""
    total = sum(misfit.costs(p.image).sum() for misfit, p in zip(misfits, predictions))
    return float(2 * total / sum(p.channel.valid.sum() for p in predictions))


def _maps(channels: list[Channel], media: list[Medium]) -> dict[str, Any]:
    """The coefficients at the scanner's resolution: finer detail is only the prior's."""
    maps: dict[str, Any] = {"absorption": [], "diffusion": []}
    for channel, medium in zip(channels, media):
        absorption, scattering = (channel.model.backend.xp.exp(field) for field in medium[:2])
        maps["absorption"].append(through_scanner(channel, absorption))
        maps["diffusion"].append(through_scanner(channel, diffusion_of(channel, absorption, scattering)))
    return maps


class Search:
    """The current estimate, and one method per stage that improves it and names the next stage."""

    def __init__(self, problem: Problem, state: State | None, earlier: State | None = None) -> None:
        self._problem, self._settings, self._prior = problem, problem.settings, scattering_prior(problem)
        self._least_error = self._settings.model_error or LEAST_ERROR
        if state is not None:
            self._restore(state, state.fluence)
        elif earlier is None or not self._follow(earlier):
            self._start()

    def _restore(self, state: State, fluences: Iterable[Array | None]) -> None:
        spread, doubt = state.choices["point_spread"] or 0.0, state.choices.get("light_doubt", "none")
        channels = [doubted(replace(channel, point_spread=spread), doubt) for channel in self._problem.channels]
        media = map(Medium, *(state.memory[name] for name in Medium._fields if name in state.memory))
        self.state, self._predictions = state, list(map(Prediction, channels, media, fluences))

    def _follow(self, earlier: State) -> bool:
        """Go on from the last frame's maps, if they come near to explaining this one."""
        if not set(Medium._fields) <= earlier.memory.keys():
            return False
        self._restore(State([], [], [], [], "last frame", earlier.memory, earlier.choices), repeat(None))
        if self._plain_misfit(self._predictions) > SAME_SAMPLE * earlier.history["objective"][-1]:
            return False
        by_nodes = earlier.choices["shape"] == "nodes"
        self._record(
            "smooth" if by_nodes else "regions",
            0,
            shape="nodes",
            stage_steps=by_nodes * PLANS["smooth"].index(PLANS["smooth"][-1]),
        )
        return True

    def _doubting(self, doubt: str) -> list[Prediction]:
        """The estimate, with that much of the light among the unknowns."""
        if doubt == self.state.choices.get("light_doubt", "none"):
            return self._predictions
        return [
            Prediction(doubted(p.channel, doubt), p.medium._replace(light=0.0), p.fluence) for p in self._predictions
        ]

    def advance(self) -> None:
        stage = self.state.stage
        if stage == "finish":
            self._finish_nodes()
        elif stage in PLANS:
            self._newton_step(stage)
        else:
            self._try_regions(last=stage == "regions again")

    def _start(self) -> None:
        problem, prior = self._problem, self._prior
        bulks = [fit_bulk(channel) for channel in problem.channels]
        self._predictions = find_start(problem, bulks, prior.exponent, self._settings.start == "edges")
        choices: Choices = {
            "point_spread": self._predictions[0].channel.point_spread,
            "model_error": self._least_error,
            "prior_exponent": [prior.exponent] * len(bulks),
            "scattering": ("tied" if prior.exponent else "held") if prior.tied else "fitted",
            "shape": "nodes",
            "stage_steps": 0,
            "repeats": 0,
        }
        self.state = State([], [], [], [], "edges", choices=choices)
        doubt = max(map(doubt_shown, self._predictions), key=DOUBTS.index)
        self._predictions = self._doubting(doubt)
        # Blurred edges enclose nothing until the node-by-node fit has sharpened them.
        by_nodes = self._settings.shape == "nodes" or (choices["point_spread"] and self._settings.shape != "labels")
        self._record("sharp" if by_nodes else "regions", 0, light_doubt=doubt)

    def _misfits(self) -> list[Misfit]:
        return [Misfit(p.channel, model_error(p, self.state.choices["model_error"])) for p in self._predictions]

    def _plain_misfit(self, predictions: list[Prediction]) -> float:
        """With a model error that never changes, so that any two estimates compare."""
        return _mean_square(predictions, [Misfit(p.channel, self._least_error) for p in predictions])

    def _record(self, next_stage: str, inner_iterations: int, **choices: Unpack[Choices]) -> None:
        predictions, xp = self._predictions, self._problem.model.backend.xp
        memory = {name: [xp.asarray(getattr(p.medium, name)) for p in predictions] for name in Medium._fields}
        memory["image"] = [p.image for p in predictions]
        misfit = self._plain_misfit(predictions)
        self.state = replace(
            self.state.logged(objective=misfit, stage=self.state.stage, inner_iterations=inner_iterations),
            **_maps([p.channel for p in predictions], [p.medium for p in predictions]),
            fluence=[p.fluence for p in predictions],
            scale=[float(xp.exp(scale)) for scale in memory["scale"]],
            stage=next_stage,
            memory=memory,
            choices={**self.state.choices, **choices},
        )

    def _points(self) -> list[Unknowns]:
        exponents = self.state.choices["prior_exponent"]
        return [
            Unknowns.from_medium(p.medium, t, p.channel, self._prior.tied) for p, t in zip(self._predictions, exponents)
        ]

    def _systems(self, misfits: list[Misfit], easing: Easing, prior: ScatteringPrior) -> Iterator[NewtonSystem]:
        points = self._points()
        penalty = build_penalty(points, self._predictions, misfits, easing, self._settings.regularisation)
        return (NewtonSystem(*each, penalty, prior) for each in zip(points, self._predictions, misfits))

    def _newton_step(self, stage: str) -> None:
        step, misfits = self.state.choices["stage_steps"], self._misfits()
        plan = PLANS[stage][step]
        stiffness = plan.departure_stiffness * max(_mean_square(self._predictions, misfits), 1)
        easing = Easing(stiffness, SEARCH_WIDTHS[stage] if plan.searching else (), stage == "smooth")
        # Until the smooth absorption has a shape, the exponent would swing wildly to stand in for it.
        prior = self._prior._replace(exponent_held=True) if stage == "smooth" and not step else self._prior
        # Each system is dropped before the next is built.
        systems = self._systems(misfits, easing, prior)
        steps = list(map(NewtonSystem.step, systems, repeat(plan.inner_iterations)))
        self._predictions = [outcome.prediction for outcome in steps]
        floor = self.state.choices["model_error"]
        if self._settings.model_error is None:
            floor = max(next_floor(p, misfit, floor) for p, misfit in zip(self._predictions, misfits))
        fall = sum(outcome.fall for outcome in steps) / sum(p.image.size for p in self._predictions)
        settled = fall < SETTLED and plan == PLANS[stage][-1]
        # The plan waits while the steps still gain much.
        repeats = self.state.choices["repeats"]
        again = stage == "smooth" and step > 0 and fall > STILL_FAR and repeats < MOST_REPEATS
        following, step = stage, step + (not again)
        if settled or step == len(PLANS[stage]):
            after_sharp = "smooth" if self._settings.shape == "nodes" else "regions again"
            following = after_sharp if stage == "sharp" else "finish"
        self._record(
            following,
            max(outcome.iterations for outcome in steps),
            stage_steps=step * (following == stage),
            repeats=repeats + again,
            settled=settled,
            model_error=floor,
            prior_exponent=[outcome.exponent for outcome in steps],
        )

    def _given_labels(self) -> tuple[Array, int] | None:
        """With the largest region first."""
        measurement = self._problem.measurement
        if self._settings.shape != "labels":
            return None
        labels, tissue = measurement.labels.reshape(-1), measurement.geometry.mask.reshape(-1)
        _, which, sizes = np.unique(labels[tissue], return_inverse=True, return_counts=True)
        ranked = np.zeros(len(labels), np.int32)
        ranked[tissue] = np.argsort(np.argsort(-sizes, kind="stable"))[which]
        return self._problem.model.backend.xp.asarray(ranked), len(sizes)

    def _find_regions(self, last: bool) -> tuple[Regions | None, str, bool]:
        """The regions, the doubt in the light under which they were fitted, and whether they are the answer."""
        given, doubt = self._given_labels(), self.state.choices.get("light_doubt", "none")
        insist = given is not None or (last and self._settings.shape == "regions")
        regions = fit_regions(self._predictions, self._prior, self._least_error, insist, given)
        if regions is None and insist:
            raise InputError("The maps do not fall into a few regions. Leave --shape out, or use --shape nodes.")
        if regions is None or regions.pattern < PATTERN_LIMIT[last]:
            return regions, doubt, regions is not None
        # A light that is wrong alike in every image shows only against uniform regions.
        open_ = doubt != "shape" and self._problem.channels[0].light_known and not last
        if open_ and any(off_at_the_surface(fit.prediction) for fit in regions.fits):
            relit = fit_regions(self._doubting("shape"), self._prior, self._least_error, insist, given)
            if relit is not None and relit.pattern < PATTERN_LIMIT[last]:
                return relit, "shape", True
        return regions, doubt, insist

    def _try_regions(self, last: bool) -> None:
        regions, doubt, accepted = self._find_regions(last)
        if regions is None or not accepted:
            several = self._problem.model.lights > 1 and self._problem.channels[0].light_known
            if regions is not None and not last and regions.fits[0].count > 1:
                fitted = [fit.prediction for fit in regions.fits]
                self._predictions = min(self._predictions, fitted, key=self._plain_misfit)
            # With no edge to refine, a sharp fit would only bend the scattering to explain a smooth absorption.
            edgeless = regions is not None and regions.fits[0].count == 1 and regions.pattern > EDGELESS_PATTERN
            # A free scattering would go to any length to explain a gain.
            doubt = max(doubt, DOUBTS[several], key=DOUBTS.index)
            self._predictions = self._doubting(doubt)
            self._record(
                "smooth" if last or (edgeless and self._settings.shape is None) else "sharp", 0, light_doubt=doubt
            )
            return
        self._predictions, fits = [fit.prediction for fit in regions.fits], regions.fits
        exponents = [fit.exponent(self._prior) for fit in fits]
        self._record(
            "done",
            0,
            light_doubt=doubt,
            shape=self._settings.shape or "regions",
            regions=fits[0].count,
            model_error=self._least_error,
            prior_exponent=exponents,
        )
        misfits = self._misfits()
        spreads = list(map(region_spread, fits, misfits, regions.covariances)) if self._settings.uncertainty else []
        final = [with_stated_bulk(fit) for fit in fits]
        media = [within_bounds(fit.channel, painted(fit.labels, values)) for fit, values in zip(fits, final)]
        self.state = replace(self.state, **_maps([fit.channel for fit in fits], media))
        bulks = [values[[0, fits[0].count]] for values in final]
        self._conclude(spreads, bulks, "a few uniform regions explain the data", True, regions=[regions.labels])

    def _finish_nodes(self) -> None:
        misfits, settled = self._misfits(), self.state.choices["settled"]
        # Scattering that was held is still unknown, so the samples let it vary.
        systems = self._systems(misfits, SAMPLING, ScatteringPrior(self._prior.exponent, False, False))
        spreads = list(map(node_spread, systems)) if self._settings.uncertainty else []
        reason = "the objective settled" if settled else "the objective still fell at the last planned step"
        points = self._points()
        if not self._prior.exponent_held:
            exponents = [point.overall_exponent() for point in points]
            self.state = self.state.choosing(prior_exponent=exponents)
        self._conclude(spreads, [point.scalars[:2] for point in points], reason, settled)

    def _conclude(self, spreads: list[Spread], bulks: list[Array], reason: str, converged: bool, **maps: Any) -> None:
        if spreads:
            error = self.state.choices["model_error"]
            spreads = [with_common_doubts(*each, self._problem, error) for each in zip(spreads, self._predictions)]
            maps |= {f"{name}_uncertainty": [getattr(spread, name) for spread in spreads] for name in Spread._fields}
        values = [[exp(float(value)) for value in bulk] for bulk in bulks]
        choices: Choices = {
            "background_absorption": [absorption for absorption, _ in values],
            "background_diffusion": [diffusion_of(p.channel, *pair) for p, pair in zip(self._predictions, values)],
        }
        if self.state.choices.get("light_doubt", "none") != "none":
            choices["light_correction"] = list(map(correction_size, self._predictions))
        state = replace(self.state, stage="done", memory=self.state.memory | maps, choices=self.state.choices | choices)
        self.state = state.stopped(reason, converged)
