"""The steps of the default method where the light is not known: fit it on a coarse grid, then divide by it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.coarse import CoarseGrid, block_means
from qpat_gpu.tissue.auto.light.doubt import light_spreads
from qpat_gpu.tissue.auto.light.fit import LightFit, Point
from qpat_gpu.tissue.auto.light.maps import FineImages, Seen, streaming
from qpat_gpu.tissue.auto.light.scene import build_scene
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.start.edges import measure_jumps
from qpat_gpu.tissue.start.point_spread import estimate_point_spread
from qpat_gpu.tissue.state import State

STAGE = "light"
# The most steps in each round. The first takes the tissue as uniform; each later one updates the diffusion.
ROUNDS = (2, 5, 20)
SETTLED = 0.05  # a fall of the objective: a third of a standard deviation
UNSETTLED = 2.0  # and one that is still promised, of two standard deviations
OFF_ANCHOR = 0.01
_ARRAYS = Point._fields[:5]


def _coarse_labels(problem: Problem, grid: CoarseGrid) -> np.ndarray:
    """With uniform regions, each coarse node's label, or -1 where a blur would mix two."""
    from scipy import ndimage

    labels = problem.measurement.labels
    if problem.settings.shape != "labels":
        return np.zeros(grid.lattice.size, int)
    mixed = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    return (
        np.where(block_means(1.0 * mixed, grid.factors) > 0, -1, np.rint(block_means(1.0 * labels, grid.factors)))
        .astype(int)
        .reshape(-1)
    )


class LightSearch:
    """`state` is a checkpoint's, or another search's that gave up. `earlier` is the finished frame before this one."""

    def __init__(self, problem: Problem, state: State | None, earlier: State | None = None) -> None:
        self._problem, self._xp, scene = problem, problem.model.backend.xp, build_scene(problem)
        self._fine, resumed = FineImages(problem, scene), state is not None and state.stage == STAGE
        source, start = state if resumed else earlier, None
        if source is not None and "light_unknowns" in source.memory:
            unknowns, scattering, *maps = (source.memory[f"light_{name}"][0] for name in _ARRAYS)
            start = Point(to_host(unknowns), to_host(scattering), *maps, *source.choices["light_point"])
            start = start if start.unknowns.shape == scene.mean.shape else None
        self._fit = LightFit(problem, scene, _coarse_labels(problem, scene.grid), start)
        self.state = state or State([], [], [], [], STAGE)
        if not resumed:
            spread = problem.settings.point_spread
            choices = {"point_spread": earlier.choices["point_spread"] if start and earlier else spread}
            choices |= {"scattering": "tied" if self._fit.exponent else "held", "shape": "nodes"}
            self.state = replace(
                self.state,
                stage=STAGE,
                choices=choices | {"prior_exponent": [self._fit.exponent] * len(problem.channels)},
            )
            self._record(round=len(ROUNDS) - 1 if start else 0, stage_steps=0, settled=False)
        if source is not None and not source.choices.get("blood_spectra", True):
            self._fit.spectra.switch_off()
            self.state.choices["blood_spectra"] = False

    def advance(self) -> None:
        round_, steps = self.state.choices["round"], self.state.choices["stage_steps"] + 1
        self._fit.step()
        if not self.state.iterations:
            # The start's own value is known only now.
            self.state.history["objective"][0] = self._fit.value + self._fit.fall
        settled = self._fit.fall < SETTLED
        if round_ and self._fit.off_anchor() > OFF_ANCHOR:
            self._fit.refresh(1.0)
            settled = False
        if not settled and steps < ROUNDS[round_]:
            self._record(stage_steps=steps)
        elif round_ + 1 < len(ROUNDS):
            self._fit.refresh(1.0)
            self._record(round=round_ + 1, stage_steps=0)
        elif self._fit.strain() > objective.MOST_STRAIN:
            self._fit.spectra.switch_off()
            self._record(round=1, stage_steps=0, blood_spectra=False)
        else:
            self._finish(self._fit.promise < UNSETTLED)

    def _record(self, **choices: Any) -> None:
        seen = self._fine.seen(self._fit)
        self._keep(self._fine.shrunk(*self._fine.ratios(seen), self._fine.unseen(self._fit)), seen, choices)

    def _keep(self, apparent: Array, seen: Seen, choices: dict[str, Any]) -> Array:
        """Log a step with these maps in the problem's units. Returns the absorption per cm."""
        xp, fit, problem, point = self._xp, self._fit, self._problem, self._fit.point()
        length, channels = problem.centimetres, problem.channels
        scattering, bulk = (values.reshape(len(channels), -1).mean(axis=1) for values in (fit.scattering, fit.bulk()))
        local = xp.asarray(scattering)[:, None] * (apparent / xp.asarray(bulk)[:, None]) ** fit.exponent
        factor = streaming(apparent, local)
        absorption = [
            m.clip(*c.absorption_bounds) if c.absorption_bounds else m
            for c, m in zip(channels, length * apparent * factor)
        ]
        diffusion = [1 / (3 * (m + length * s)) for m, s in zip(absorption, local)]
        energies = problem.measurement.pulse_energy
        units = fit.scene.unit * (np.ones(len(channels)) if energies is None else energies / energies.mean())
        units = (units / [channel.data_unit for channel in channels]).tolist()
        self._units = units
        self.state = replace(
            self.state.logged(objective=fit.value, stage=STAGE, inner_iterations=0),
            absorption=absorption,
            diffusion=[d.clip(*c.diffusion_bounds) if c.diffusion_bounds else d for c, d in zip(channels, diffusion)],
            fluence=[u * (unit / length) / f for u, unit, f in zip(seen.fluence, units, factor)],
            scale=[1.0] * len(channels),
            memory={f"light_{name}": [xp.asarray(getattr(point, name))] for name in _ARRAYS},
            choices=self.state.choices
            | choices
            | {
                "light_point": [point.reliance, point.levels],
                "background_absorption": (length * bulk).tolist(),
                "background_diffusion": (1 / (3 * length * (bulk + scattering))).tolist(),
            },
        )
        return apparent * factor

    def _uniform_regions(self, maps: Array, precision: Array) -> Array:
        """Each labelled region at the median of its nodes that are well lit."""
        xp, labels = self._xp, self._problem.measurement.labels.reshape(-1)
        for label in np.unique(labels[labels > 0]).tolist():
            nodes = xp.asarray(np.flatnonzero(labels == label))
            clarity = (precision[:, nodes] * maps[:, nodes] ** 2).min(axis=0)
            lit = nodes[clarity >= xp.minimum(xp.median(clarity), 4.0)]
            maps[:, nodes] = xp.median(maps[:, lit], axis=1)[:, None]
        return maps

    def _finish(self, converged: bool) -> None:
        fit, fine, problem, settings = self._fit, self._fine, self._problem, self._problem.settings
        seen, spread = fine.seen(fit), self.state.choices["point_spread"]
        if spread is None:
            spread = estimate_point_spread(problem.model, measure_jumps(problem.channels[0], seen.fluence[0]))
            # Part of that width is the cells' own.
            spread = max(spread**2 - 1 / 6, 0) ** 0.5
        ratios, precision = fine.ratios(seen, spread)
        apparent = fine.smoothed(ratios, precision, fine.unseen(fit))
        free = apparent.copy()
        if settings.shape == "labels":
            apparent = self._uniform_regions(apparent, precision)
        layout, unknowns = fit.scene.layout, fit.unknowns
        found = {
            "point_spread": spread,
            "shape": "labels" if settings.shape == "labels" else "nodes",
            "first_layer_loss": float(unknowns[:, layout.layer].mean()),
            "haze": float(abs(fit.scene.haze.level[:, fit.scene.grid.tissue]).mean()),
            "haze_out_of_reach": fit.scene.haze.out_of_reach,
            "scattering_slope_uncertainty": objective.SCATTERING_SLOPE[problem.slope_assumed],
        }
        absorption = self._keep(apparent, seen, found)
        images = apparent[:, None] * seen.fluence * fine.tissue
        images = (fine.lattice.blur(images, spread, "reflect") if spread else images) + seen.haze
        maps = {
            "image": [image * unit for image, unit in zip(images, self._units)],
            "noise": [noise * unit for noise, unit in zip(fine.noise, self._units)],
        }
        if settings.uncertainty:
            spreads = light_spreads(problem, fit, fine, absorption, precision, spread)
            # A region that is not uniform after all keeps what its nodes say against that.
            spreads["absorption_uncertainty"] = self._xp.hypot(
                spreads["absorption_uncertainty"], self._xp.log(free / apparent) / 2
            )
            maps |= {name: list(values) for name, values in spreads.items()}
        reason = "the light settled" if converged else "the light still changed at the last planned step"
        self.state = replace(self.state, stage="done", memory=self.state.memory | maps).stopped(reason, converged)
