"""The fit's steps as states of the method:
what a checkpoint keeps, a next frame starts from, and a result is made of."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.blood.spectra import HAEMOGLOBINS, built_in_spectrum
from qpat_gpu.inputs.validation import CENTIMETRES, TINY
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.evidence import strain, weigh_evidence
from qpat_gpu.tissue.fit.following import Reference, followed, observed_again
from qpat_gpu.tissue.fit.light import Medium, Point, medium_at, solved, streaming
from qpat_gpu.tissue.fit.maps import Pixels
from qpat_gpu.tissue.fit.observed import absorbed_energy, observe
from qpat_gpu.tissue.fit.optimiser import Optimiser
from qpat_gpu.tissue.fit.scene import Scene
from qpat_gpu.tissue.fit.start import first_point
from qpat_gpu.tissue.fit.stated import stated_values
from qpat_gpu.tissue.fit.terms import TERMS, Sample, Spectra, Vessels
from qpat_gpu.tissue.fit.wavelengths import fitted_images, lighting_of_all
from qpat_gpu.tissue.model.problem import Problem
from qpat_gpu.tissue.start.edges import measure_jumps
from qpat_gpu.tissue.start.point_spread import estimate_point_spread
from qpat_gpu.tissue.state import Choices, State

STAGE = "light"
USUAL_STEPS, MOST_STEPS = 12, 40
SETTLED = 0.01  # the change of the absorption's logarithm in one step, as a root mean square
MOST_STRAIN = 60.0  # if blood's spectra cost the other terms more, the sample is something else


def _labels(problem: Problem, cells: Cells) -> np.ndarray:
    """With uniform regions, each cell's label, or -1 where a blur would mix two."""
    from scipy import ndimage

    labels = problem.measurement.labels
    if problem.settings.shape != "labels":
        return np.zeros(cells.lattice.size, int)
    mixed = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    mixture, mean = cells.means(1.0 * np.stack([mixed, labels]))
    return np.where(mixture > 0, -1, np.rint(mean)).astype(int)


def _saturation_colour(wavelengths: np.ndarray) -> np.ndarray:
    oxy, deoxy = (np.nan_to_num(built_in_spectrum(name).at(wavelengths), nan=1) for name in HAEMOGLOBINS)
    colour = (oxy - deoxy) / (2 * oxy + deoxy)
    return (colour - colour.mean()) / (np.linalg.norm(colour - colour.mean()) + TINY)


class LightSearch:
    """`state` is a checkpoint's, or another search's that gave up.
    `earlier` is a finished frame, whose light is held."""

    def __init__(self, problem: Problem, state: State | None, earlier: State | None = None) -> None:
        self._problem, self._xp, self._reference = problem, problem.model.backend.xp, earlier and earlier.reference
        self._observe()
        self._stated, self._dyes = (
            stated_values(problem, self._cells),
            np.repeat(problem.dyes, problem.model.lights, axis=1),
        )
        self._fitted = fitted = fitted_images(self._stated, self._dyes)
        optics = replace(problem.measurement.optics, solver=problem.settings.solver)
        scene = Scene(
            self._cells, self._observed.rows(fitted), self._stated.rows(fitted), optics, problem.model.backend
        )
        resumed = state is not None and not self._reference and self._fits(state, scene)
        blood, terms = state is None or state.choices.get("blood_spectra", True), []
        if self._reference:
            point, medium = (
                kind._make(map(self._xp.asarray, part))
                for kind, part in ((Point, self._reference.point), (Medium, self._reference.medium))
            )
            point = followed(scene, point, medium)  # type: ignore[arg-type]
        else:
            sample = Sample(self._images[fitted], _labels(problem, self._cells), self._dyes[:, fitted])
            terms = [term for kind in TERMS if (blood or kind is not Spectra) and (term := kind(scene, sample)).applies]
            point, medium = self._restored(state) if state and resumed else first_point(scene)
            if state is not None and state.stage == STAGE and not resumed:
                point, medium = self._from_maps(state, scene, point)  # type: ignore[arg-type]
        self._optimiser = Optimiser(scene, terms, point, medium)  # type: ignore[arg-type]
        self.state = state or State([], [], [], [], STAGE)
        if not resumed:
            choices: Choices = {
                "point_spread": (self._reference or problem.settings).point_spread,
                "scattering": "tied" if self._stated.exponent else "held",
                "shape": "nodes",
                "prior_exponent": [self._stated.exponent] * len(problem.channels),
                "stage_steps": 0,
            }
            self.state = replace(self.state, stage=STAGE, choices=choices | ({} if blood else {"blood_spectra": False}))
            self._log(self._optimiser.value(self._optimiser.point), 0)

    def _observe(self) -> None:
        measurement, noise = self._problem.measurement, self._problem.settings.additive_noise
        images, mask = absorbed_energy(measurement), measurement.geometry.mask
        if self._reference:
            self._cells, stated = self._reference.cells, measurement.pulse_energy is not None
            self._observed, drift = observed_again(self._reference, images / self._reference.unit, stated)
            self._unit: float = self._reference.unit * drift
            self._images = images / self._unit
            return
        spacing = np.multiply(measurement.spacing, CENTIMETRES[measurement.length_unit])
        self._cells = Cells(mask, spacing, np.nan_to_num(images).mean(axis=0))
        self._unit = float(
            abs(np.nanquantile(images[:, mask][:, :: 1 + mask.size // 2**14], 0.95)) or np.nanmax(images)
        )
        self._images = images / self._unit
        if noise is not None:
            noise /= self._unit * np.median(measurement.grueneisen) * np.mean(self._energies)
        self._observed = observe(self._cells, self._images, measurement._provenance.fidelity, noise)

    @property
    def _energies(self) -> np.ndarray:
        energies = self._problem.measurement.pulse_energy
        return np.ones(len(self._problem.channels)) if energies is None else energies

    @staticmethod
    def _fits(state: State, scene: Scene) -> bool:
        kept = [state.memory[name][0].shape for name in ("fit_absorption", "fit_weights") if name in state.memory]
        return kept == [scene.values.shape, (scene.unknowns.size,)]

    @staticmethod
    def _restored(state: State) -> tuple[Point, Medium]:
        parts = [state.memory[f"fit_{name}"][0] for name in (*Point._fields, *Medium._fields)]
        return Point(*parts[:3]), Medium(*parts[3:])

    def _from_maps(self, state: State, scene: Scene, point: Point) -> tuple[Point, Medium]:
        """A checkpoint of another method has only its maps to give."""
        maps = np.repeat(to_host(self._xp.stack(state.absorption)), self._problem.model.lights, axis=0)[self._fitted]
        cells, mask = self._cells, self._cells.mask
        means = cells.means(cells.pixels.unflatten(maps) * mask / self._problem.centimetres)
        share = cells.means(1.0 * mask[None])
        logs = np.where(share > 0, np.log(means / (share + TINY) + TINY), to_host(point.absorption))
        medium = medium_at(scene, point._replace(absorption=self._xp.asarray(logs)))
        return solved(scene, medium, self._xp.asarray(logs), point.weights), medium

    def advance(self) -> None:
        if self._reference:
            self._finish(True)
            return
        optimiser, steps = self._optimiser, self.state.choices["stage_steps"] + 1
        scene, before = optimiser.scene, optimiser.point.absorption
        if steps <= USUAL_STEPS:
            optimiser.refresh()
        step = optimiser.step()
        change = (optimiser.point.absorption - before) ** 2 * scene.inner
        settled = float(change.sum() / (scene.images * scene.inner.sum())) < SETTLED**2 or step.fall < SETTLED
        self._log(step.value, step.inner_iterations, stage_steps=steps)
        spectra = next((term for term in optimiser.terms if isinstance(term, Spectra)), None)
        open_ = spectra and not self._stated.specimen.living
        if settled and open_ and spectra and strain(optimiser, spectra) > MOST_STRAIN:
            optimiser.terms.remove(spectra)
            self.state = self.state.choosing(blood_spectra=False, stage_steps=0)
        elif settled or steps >= MOST_STEPS:
            self._finish(settled)

    def _log(self, value: float, inner_iterations: int, **choices: Unpack[Choices]) -> None:
        optimiser = self._optimiser
        parts = optimiser.point._asdict() | optimiser.medium._asdict()
        self.state = replace(
            self.state.logged(objective=value, stage=STAGE, inner_iterations=inner_iterations),
            memory={f"fit_{name}": [part] for name, part in parts.items()},
            choices=self.state.choices | choices,
        )

    def _pixels(self) -> Pixels:
        fit = self._optimiser
        lighting = lighting_of_all(
            fit.scene, fit.point, fit.medium, self._fitted, self._observed, self._stated, self._dyes
        )
        return Pixels(self._problem, self._cells, self._images, self._observed.white, lighting)

    def with_maps(self) -> State:
        """The present state with rough maps, which only an interruption or a checkpoint needs."""
        pixels = self._pixels()
        return self._mapped(pixels, pixels.shrunk())

    def _units(self) -> list[float]:
        return (self._unit * self._energies / [channel.data_unit for channel in self._problem.channels]).tolist()

    def _mapped(self, pixels: Pixels, apparent: Array) -> State:
        """The state with these maps, in the problem's units."""
        length, channels = self._problem.centimetres, self._problem.channels
        local = pixels.scattering * (apparent / pixels.bulk) ** self._stated.exponent
        factor = streaming(apparent, local)
        absorption = [
            m.clip(*c.absorption_bounds) if c.absorption_bounds else m
            for c, m in zip(channels, length * apparent * factor)
        ]
        diffusion = [1 / (3 * (m + length * s)) for m, s in zip(absorption, local)]
        bulk, scattering = (length * to_host(values[:, 0]) for values in (pixels.bulk, pixels.scattering))
        found: Choices = {
            "background_absorption": bulk.tolist(),
            "background_diffusion": (1 / (3 * (bulk + scattering))).tolist(),
        }
        return replace(
            self.state,
            absorption=absorption,
            diffusion=[d.clip(*c.diffusion_bounds) if c.diffusion_bounds else d for c, d in zip(channels, diffusion)],
            fluence=[u * (unit / length) / f for u, unit, f in zip(pixels.light, self._units(), factor)],
            scale=[1.0] * len(channels),
            choices=self.state.choices | found,
        )

    def _uniform_regions(self, maps: Array, precision: Array) -> Array:
        """Each labelled region at the median of its pixels that are well lit."""
        xp, labels, maps = self._xp, self._problem.measurement.labels.reshape(-1), maps.copy()
        for label in np.unique(labels[labels > 0]).tolist():
            nodes = xp.asarray(np.flatnonzero(labels == label))
            clarity = (precision[:, nodes] * maps[:, nodes] ** 2).min(axis=0)
            lit = nodes[clarity >= xp.minimum(xp.median(clarity), 4.0)]
            maps[:, nodes] = xp.median(maps[:, lit], axis=1)[:, None]
        return maps

    def _level(self) -> tuple[Array, Choices]:
        """The variances on the cells, and what the result says of the level."""
        if self._reference:
            return self._xp.asarray(self._reference.variances), self._reference.level
        fit = self._optimiser
        level = weigh_evidence(fit, _saturation_colour(fit.scene.stated.wavelengths))
        return level.variances, {
            "level_uncertainty": level.spread,
            "level_rests_on": level.shares,
            "level_disagreement": level.disagreement,
            "vessels": sum(term.count for term in fit.terms if isinstance(term, Vessels)),
        }

    def _finish(self, converged: bool) -> None:
        xp, problem, settings, pixels = self._xp, self._problem, self._problem.settings, self._pixels()
        blur = self.state.choices["point_spread"]
        if blur is None:
            blur = estimate_point_spread(problem.model, measure_jumps(problem.channels[0], pixels.light[0]))
            # Part of that width is the pixels' own.
            blur = max(blur**2 - 1 / 6, 0) ** 0.5
        free = pixels.in_colour_of_edges(pixels.smoothed(pixels.ratios(blur)))
        apparent = self._uniform_regions(free, pixels.precision) if settings.shape == "labels" else free
        state, (variances, level) = self._mapped(pixels, apparent), self._level()
        images = apparent[:, None] * pixels.light * pixels.tissue
        images = (pixels.lattice.blur(images, blur, "reflect") if blur else images) + pixels.haze
        maps = {
            "image": [image * unit for image, unit in zip(images, self._units())],
            "noise": [noise * unit for noise, unit in zip(pixels.noise, self._units())],
            "skin": [1.0 * (pixels.depth < beliefs.SKIN_DEPTH)],
        }
        if settings.uncertainty:
            spreads = pixels.spreads(xp.stack(state.absorption) / problem.centimetres, variances, blur)
            # A region that is not uniform after all keeps what its pixels say against that.
            spreads["absorption_uncertainty"] = xp.hypot(spreads["absorption_uncertainty"], xp.log(free / apparent) / 2)
            scattering = np.hypot(beliefs.LOCAL_SCATTERING, self._stated.scattering[1][0, 0])
            spreads["diffusion_uncertainty"] = float(scattering) + 0 * free
            maps |= {name: list(values) for name, values in spreads.items()}
        weights, unknowns = to_host(self._optimiser.point.weights), self._optimiser.scene.host_unknowns
        specimen, wet = self._stated.specimen, weights[unknowns.water_and_fat.span]
        found: Choices = {
            "point_spread": blur,
            "shape": "labels" if settings.shape == "labels" else "nodes",
            "first_layer_loss": float(unknowns.first_layer.at(weights).mean()),
            "haze": float(abs(unknowns.haze.at(weights)[:, self._cells.tissue]).mean()),
            "haze_out_of_reach": self._observed.haze.out_of_reach,
            "water": float(np.clip(specimen.water.typical + specimen.water.spread * wet[0], 0, 1)),
            "fat": float(np.clip(specimen.fat.typical + specimen.fat.spread * wet[1], 0, 1)),
        }
        reason = (
            "it has the light of its series"
            if self._reference
            else "the fit settled"
            if converged
            else "the fit still changed at the last planned step"
        )
        state = replace(state, stage="done", memory=state.memory | maps, choices=state.choices | level | found)
        fit = self._optimiser
        point, medium = Point(*map(to_host, fit.point)), Medium(*map(to_host, fit.medium))
        own = Reference(self._cells, self._observed, self._unit, point, medium, to_host(variances), level, blur)
        self.state = replace(state, reference=self._reference or own).stopped(reason, converged)
