"""An image that may or may not have lost its fading is read both ways. With the probability p that it has,

    log absorption = (1 − p) × the fitted light's + p × that without fading

and the variance is that of the mixture: each reading's own, and p (1 − p) times their squared difference.
"""

from __future__ import annotations

from dataclasses import replace

from qpat_gpu.backend import array_module
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.estimate import Estimate, Variance
from qpat_gpu.tissue.solver import Checkpoint, Solver


def _weighed(part: Variance, weight: float) -> Variance:
    spectrum = None if part.spectrum is None else weight**0.5 * part.spectrum
    return Variance(
        weight * part.shared, weight * part.own, weight * part.colour_shared, weight * part.colour_own, spectrum
    )


def weighed_estimate(kept: Estimate, lost: Estimate, probability: float) -> Estimate:
    xp = array_module(kept.absorption)
    difference = xp.log((lost.absorption + TINY) / (kept.absorption + TINY))
    uncertainty = kept.uncertainty
    if uncertainty is not None and lost.uncertainty is not None:
        budget = {name: _weighed(part, 1 - probability) for name, part in uncertainty.budget.items()}
        budget |= {name: _weighed(part, probability) for name, part in lost.uncertainty.budget.items()}
        budget["whether the image has kept its fading"] = Variance(probability * (1 - probability) * difference**2)
        uncertainty = replace(uncertainty, budget=budget)
    return replace(
        kept,
        absorption=kept.absorption * xp.exp(probability * difference),
        visibility=kept.visibility + probability * (lost.visibility - kept.visibility),
        uncertainty=uncertainty,
        saturation=None if lost.saturation is None else lost.saturation._replace(weight=probability),
        choices={
            **kept.choices,
            "may_have_lost_fading": lost.choices["lost_fading"],
            "lost_fading_probability": probability,
        },
    )


class WeighedSolver(Solver):
    """The solver `kept` as it stands now, with an estimate that allows for the other reading."""

    def __init__(self, kept: Solver, lost: Solver, probability: float) -> None:
        self._kept, self._lost, self._probability = kept, lost, probability
        self.state, self.stop = kept.state, kept.stop

    def advance(self) -> None:
        self._kept.advance()
        self.state, self.stop = self._kept.state, self._kept.stop

    def estimate(self) -> Estimate:
        return weighed_estimate(self._kept.estimate(), self._lost.estimate(), self._probability)

    def checkpoint(self) -> Checkpoint:
        return self._kept.checkpoint()

    def for_next_frame(self) -> object:
        return self._kept.for_next_frame()
