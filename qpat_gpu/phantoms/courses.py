"""A body's states over time: as it loses its oxygen, and as a dye passes through its blood."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.phantoms.bodies.body import Body

RAMP_TIMES = np.arange(5) * 120.0  # seconds
RAMP_FALLS = (0.3, 0.5)  # the share of its saturation that all blood has lost at the end
BOLUS_TIMES = np.array([0.0, 120, 180, 300, 480, 720])  # the dye is in the blood from the second
BOLUS_PEAKS, HALF_LIVES = (10.0, 20.0), (150.0, 300.0)  # µM in whole blood, and seconds


class Course(NamedTuple):
    times: np.ndarray
    states: list[Body]
    half_life: float | None = None


def with_saturation_times(body: Body, factor: float) -> Body:
    return body.changed(lambda tissue: tissue._replace(saturation=factor * tissue.saturation))


def with_dye_in_blood(body: Body, micromolar: float) -> Body:
    return body.changed(lambda tissue: tissue._replace(icg=micromolar * tissue.blood))


def oxygen_ramp(body: Body, rng: np.random.Generator) -> Course:
    """All the body changes, and so does the light in it."""
    factors = np.linspace(1, 1 - rng.uniform(*RAMP_FALLS), len(RAMP_TIMES)).tolist()
    return Course(RAMP_TIMES, [with_saturation_times(body, factor) for factor in factors])


def dye_bolus(body: Body, rng: np.random.Generator) -> Course:
    """ICG reaches all the blood at once, and clears exponentially."""
    peak, half_life = rng.uniform(*BOLUS_PEAKS), rng.uniform(*HALF_LIVES)
    since_injection = BOLUS_TIMES - BOLUS_TIMES[1]
    amounts = (since_injection >= 0) * peak * 0.5 ** (since_injection / half_life)
    return Course(BOLUS_TIMES, [with_dye_in_blood(body, amount) for amount in amounts.tolist()], half_life)
