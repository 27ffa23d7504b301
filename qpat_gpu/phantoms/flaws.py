"""Ideal media under known lights, each with one flaw of real data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.phantoms.catalogue import draw_phantom
from qpat_gpu.phantoms.sampling import Simulation
from qpat_gpu.phantoms.shapes import Points, smooth_field
from qpat_gpu.phantoms.simulation import simulate

FLAWS = {
    "textured": "Absorption varies by 20% and diffusion by 15%, everywhere",
    "grainy": "The noise is correlated over 1.5 nodes",
    "pulses": "One image is 5% too bright and the other 5% too dim",
    "uneven": "The stated light is smoothly off by 15%",
    "soft": "A disk, blurred over one node with its surface",
}
NOISE = 0.02


def flawed_scan(flaw: str, seed: int, backend: str = "cpu", device: int | None = None) -> Simulation:
    from scipy import ndimage

    rng = np.random.default_rng(seed)
    phantom = draw_phantom("disk" if flaw == "soft" else "sharp", rng)
    fields, plain = [smooth_field(rng, 0.15 if flaw == "textured" else 0.5) for _ in range(2)], phantom.medium

    def textured(points: Points) -> Any:
        return tuple(
            values * np.exp(size * field(points)) for values, size, field in zip(plain(points), (0.2, 0.15), fields)
        )

    phantom = replace(
        phantom,
        medium=textured if flaw == "textured" else plain,
        blur=float(flaw == "soft"),
        known={k: v for k, v in phantom.known.items() if not k.startswith("background")},
    )
    simulation = simulate(phantom, noise=NOISE * (flaw != "grainy"), seed=seed, backend=backend, device=device)
    given, change = simulation.measurement, {}
    if flaw == "grainy":
        grain = ndimage.gaussian_filter(rng.standard_normal(given.pressure.shape), (0, 1.5, 1.5), mode="wrap")
        change["pressure"] = given.pressure * (1 + 2 * NOISE * grain / grain.std())
    if flaw == "pulses":
        change["pressure"] = given.pressure * np.reshape([1.05, 0.95], (2, 1, 1))
    if flaw == "uneven":
        off = np.stack([field(list(np.indices(given.grid) * given.spacing[0])) for field in fields])
        on_surface = off.reshape(2, -1)[:, given.geometry.surface, None]
        change["illumination"] = given.illumination * np.exp(
            0.15 * (off - on_surface.mean(1, keepdims=True)) / on_surface.std()
        )
    return Simulation(replace(given, **change), simulation.truth)
