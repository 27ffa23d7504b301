"""A small study with a known answer: mice in two groups, in whose kidneys ICG washes in after two frames."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.blood.spectra import built_in_spectrum
from qpat_gpu.phantoms.anatomy import ORGANS, mouse
from qpat_gpu.phantoms.shapes import Phantom
from qpat_gpu.phantoms.simulation import simulate

PLATEAUS = {"control": 1.0, "treated": 2.0}  # µM
WASH_IN = (0.0, 0.0, 0.55, 0.85, 1.0)  # of the plateau, per frame
KIDNEYS = (1, 2)


def _dyed(phantom: Phantom, micromolar: float) -> Phantom:
    def medium(points: Any) -> tuple[np.ndarray, np.ndarray]:
        absorption, diffusion = phantom.medium(points)
        spectrum = built_in_spectrum("icg").at(np.array(phantom.known["wavelengths"]))
        dye = micromolar * spectrum[:, None, None] * np.isin(phantom.extras["targets"](points), KIDNEYS)
        return absorption + dye, 1 / (1 / diffusion + 3 * dye)

    return replace(phantom, medium=medium)


def animals(count: int, seed: int = 0, **options: Any) -> Iterator[tuple[str, dict[str, Any], np.ndarray]]:
    """`count` of each group: the group, the keys of a file of frames, and the kidneys' ICG in each frame.

    `options` are those of `simulate`.
    """
    rng = np.random.default_rng(seed)
    for number, group in enumerate(np.repeat(list(PLATEAUS), count).tolist(), 100 * seed):
        phantom, amounts = mouse(rng), PLATEAUS[group] * rng.normal(1, 0.1) * np.array(WASH_IN)
        frames = {amount: simulate(_dyed(phantom, amount), seed=number, **options) for amount in set(amounts)}
        first, name = frames[0.0], "signals" if options.get("signals") else "pressure"
        stack = np.stack([getattr(frames[amount].signals or frames[amount].measurement, name) for amount in amounts])
        stack += rng.normal(0, 0.003 * stack.std(), stack.shape)
        known = {"labels": first.truth["targets"], "label_names": "\n".join(ORGANS), "specimen": "mouse"}
        known |= {"pulse_energy": np.ones(stack.shape[1]), name: stack.astype(np.float32)}
        yield group, (first.signals or first.measurement).arrays() | known, amounts
