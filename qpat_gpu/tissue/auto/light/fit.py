"""Minimise the objective over the light and the other few unknowns, by damped Gauss-Newton steps.

The absorption is not among them: at each node it is what the image and the light imply.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array, to_host
from qpat_gpu.errors import ConvergenceError
from qpat_gpu.tissue.auto import objective
from qpat_gpu.tissue.auto.light.fluence import ImpliedFluence, Medium, slice_loss
from qpat_gpu.tissue.auto.light.likeness import Likeness, Weights
from qpat_gpu.tissue.auto.light.scene import Scene
from qpat_gpu.tissue.auto.light.spectra import SpectralPrior
from qpat_gpu.tissue.model.priors import scattering_prior
from qpat_gpu.tissue.model.problem import TYPICAL_SCATTERING, Problem

# Of the visible tissue, where a search starts and on its way. With none of it lit, all would look alike.
FIRST_STARVED, MOST_STARVED = 0.003, 0.03
DARK_TIE = 0.05  # how closely dark tissue is like the dimmest that can be seen
LIGHTS_TIE = 0.005  # and the absorption under one light like that under another
BULK_WIDTH = 0.1
KEPT = 0.5  # of the fluence, when the model behind it changes


class Point(NamedTuple):
    """What a checkpoint keeps, and where a series' next frame starts."""

    unknowns: np.ndarray  # (images, unknowns)
    scattering: np.ndarray  # per image, per cm
    diffusion: Array  # (images, nodes)
    loss: Array
    textures: Array
    reliance: float
    levels: list[float]  # the scene's


class Terms(NamedTuple):
    """Priors on weighted means of the log absorption: |rows @ means + direct @ unknowns - targets|² / 2."""

    weights: Array  # (kinds of mean, nodes)
    rows: np.ndarray  # (terms, images, kinds)
    direct: np.ndarray
    targets: np.ndarray


class LightFit:
    def __init__(self, problem: Problem, scene: Scene, labels: np.ndarray, start: Point | None) -> None:
        self.scene, self._xp, self._rows = scene, scene.backend.xp, range(len(scene.mean))
        channels, per_cm = [c for c in problem.channels for _ in range(scene.lights)], 1 / problem.centimetres
        self._totals = np.array([per_cm / (3 * c.diffusion) if c.diffusion else np.nan for c in channels])
        anchored = not (channels[0].scattering or channels[0].diffusion)
        self._absorptions = np.array([per_cm * (c.absorption or np.nan) for c in channels]) if anchored else None
        scattering = [
            per_cm * (c.scattering or (c.diffusion and 1 / (3 * c.diffusion)) or TYPICAL_SCATTERING / per_cm)
            for c in channels
        ]
        self.unknowns, self.scattering, self.reliance = scene.start, np.array(scattering), 0.0
        self.exponent = (
            scattering_prior(problem).exponent if scene.lights == 1 else problem.settings.prior_exponent or 0.0
        )
        self.likeness = Likeness(scene, to_host(scene.trust.min(axis=0)), labels)
        self.spectra = SpectralPrior(problem.measurement.wavelengths, scene.lights, self._xp)
        self._noise, flat = self._xp.asarray(scene.noise[:, None]), self._xp.ones(scene.grid.lattice.size)
        self.media = [Medium(float(s), flat / float(3 * s), flat * scene.loss) for s in self.scattering]
        self.fall = self.value = self.promise = 0.0
        self._spectral: tuple[Array, Array] = (None, None)
        self._expansion: tuple[Array, Array, Array, np.ndarray, np.ndarray] | None = None
        if start is not None:
            self.unknowns, self.scattering, self.reliance = start.unknowns.copy(), start.scattering, start.reliance
            self.unknowns[:, 0] += np.log(np.divide(scene.levels, start.levels))
            self.media = list(map(Medium, start.scattering.tolist(), start.diffusion, start.loss))
            self.likeness.scales2 = start.textures
        self._feed()

    def point(self) -> Point:
        maps = (self._xp.stack([getattr(medium, name) for medium in self.media]) for name in ("diffusion", "loss"))
        return Point(
            self.unknowns,
            self.scattering,
            next(maps),
            next(maps),
            self.likeness.scales2,
            self.reliance,
            self.scene.levels,
        )

    def _feed(self, wanted: Array | float = 0.0) -> None:
        """Solve for the fluence, with a stronger light while this one falls short of `wanted` in what is seen.

        From too much light the search descends smoothly. From too little it may not find its way.
        """
        xp, trust = self._xp, self.scene.trust
        for attempt in range(40):
            self.fields = self._solved(self.unknowns)
            solved, used = (xp.stack([getattr(field, name) for field in self.fields]) for name in ("solved", "diffuse"))
            if (
                float((((solved < xp.maximum(used, wanted)) * trust).sum(axis=1) / trust.sum(axis=1)).max())
                < FIRST_STARVED
            ):
                return
            self.unknowns = self.unknowns.copy()
            self.unknowns[:, 0] += 0.04 * 1.4**attempt
        raise ConvergenceError("No light explains the image. Check the mask, the spacing and its unit.")

    def _solved(self, unknowns: np.ndarray) -> list[ImpliedFluence]:
        on_device = self._xp.asarray(unknowns)
        return self.scene.backend.each(
            lambda row: ImpliedFluence(self.scene, row, on_device[row], self.media[row], self.reliance), self._rows
        )

    def _values(self, fields: list[ImpliedFluence]) -> Array:
        return self._xp.stack([field.log_absorption for field in fields])[:, self.likeness.nodes]

    def bulk_weights(self) -> Array:
        """Which of the visible nodes are the commonest tissue. They sum to 1."""
        level = self._values(self.fields).mean(axis=0)
        centre = self._xp.median(level)
        for _ in range(6):
            weights = 1 / (1 + ((level - centre) / BULK_WIDTH) ** 2) ** 2
            centre = (weights * level).sum() / weights.sum()
        return weights / weights.sum()

    def bulk(self) -> np.ndarray:
        return np.exp(to_host(self._values(self.fields) @ self.bulk_weights()))

    def off_anchor(self) -> float:
        """How far the bulk is from a stated absorption that sets the level. `refresh` takes it there."""
        return 0.0 if self._absorptions is None else float(abs(np.log(self.bulk() / self._absorptions)).max())

    def refresh(self, reliance: float) -> None:
        """Bring the diffusion and the slice's loss up to date with the absorption, and rely on the image this much."""
        scene, xp, bulk = self.scene, self._xp, self.bulk()
        self.unknowns = self.unknowns.copy()
        if self._absorptions is not None:
            # Absorption times a factor and scattering over it give the light the same shape.
            factor = (self._absorptions / bulk).clip(0.5, 2)
            factor = self.scattering / (self.scattering / factor).clip(0.5, 200)
            self.scattering = self.scattering / factor
            self.unknowns[:, 0] -= np.log(factor)
            self.unknowns[:, scene.layout.dark] += np.log(factor)
        else:
            factor = np.ones(len(bulk))
            self.scattering = np.where(
                np.isnan(self._totals), self.scattering, np.maximum(self._totals - bulk, self._totals / 2)
            )

        def medium(row: int) -> Medium:
            field, scattering, trust = self.fields[row], float(self.scattering[row]), scene.trust[row]
            absorption = float(factor[row]) * (trust * xp.exp(field.log_absorption) + (1 - trust) * float(bulk[row]))
            local = scattering * (absorption / float(factor[row] * bulk[row])) ** self.exponent
            diffusion = 1 / (3 * (local + xp.minimum(absorption, local)))
            beam = scene.beam_deviation is not None
            return Medium(
                scattering,
                diffusion,
                slice_loss(scene, diffusion, absorption, field.light) if beam else self.media[row].loss,
            )

        self.media, self.reliance, before = scene.backend.each(medium, self._rows), reliance, self.reliance
        earlier = [field.diffuse / float(f) for field, f in zip(self.fields, factor)]
        if reliance != before:
            # The fluence at depth is a small difference, so the light must follow a change of the sink at once.
            light = np.arange(self.unknowns.size).reshape(self.unknowns.shape)[:, scene.layout.light].reshape(-1)
            for _ in range(3):
                equations = to_host(
                    xp.stack(scene.backend.each(ImpliedFluence.light_toward, self._solved(self.unknowns), earlier))
                )
                matrix = np.einsum("ij,iab->iajb", np.eye(len(equations)), equations[..., :-1]).reshape(len(light), -1)
                matrix += 3 * scene.precision[np.ix_(light, light)]
                moves = np.linalg.solve(matrix, equations[..., -1].reshape(-1)).reshape(len(equations), -1)
                self.unknowns[:, scene.layout.light] += moves / max(abs(moves[:, 0]).max(), 1)
        self._feed(xp.stack(earlier) * KEPT)

    def _terms(self, weights: Weights) -> Terms:
        scene, images = self.scene, len(self.unknowns)
        trust = scene.reliance.min(axis=0)[self.likeness.nodes] * self.reliance
        bulk = self.bulk_weights()
        dim = (
            (self.likeness.at_nodes(weights.likely) + 1e-30)
            * (1.001 - trust)
            * (0.001 + (scene.depth[self.likeness.nodes] > objective.SUPERFICIAL_DEPTH))
        )
        rows, direct = np.zeros((2 * images + 1, images, 2)), np.zeros((2 * images + 1, images, scene.layout.size))
        for row in self._rows:
            rows[row, row, 0], direct[row, row, scene.layout.dark] = 1 / DARK_TIE, -1 / DARK_TIE
            if row % scene.lights:
                rows[images + row, [row, row - 1], 1] = 1 / LIGHTS_TIE, -1 / LIGHTS_TIE
        typical, spread = objective.TYPICAL_ABSORPTION
        rows[-1, :, 1] = 1 / (images * spread)
        # With the absorption stated it is the scattering that has a typical value, and their product is what is fitted.
        level = (
            typical
            if self._absorptions is None
            else np.exp(np.log(self._absorptions * TYPICAL_SCATTERING / self.scattering).mean())
        )
        targets = np.r_[np.zeros(2 * images), np.log(level) / spread]
        return Terms(self._xp.stack([dim / dim.sum(), bulk]), rows, direct, targets)

    def _dim_residuals(self, unknowns: np.ndarray, fields: list[ImpliedFluence]) -> tuple[Array, Array]:
        """What dark tissue would give less the image, and the first of these."""
        darks = np.exp(unknowns[:, self.scene.layout.dark]).tolist()
        expected = self._xp.stack([dark * field.diffuse for dark, field in zip(darks, fields)])
        return expected - self._xp.stack([field.excess for field in fields]), expected

    def _shadows(self, values: Array) -> Array:
        """Tissue shades itself, so texture shows less in the image than it is. A density of the image credits that."""
        own_share = 3 * self._xp.asarray(self.scattering)[:, None] * objective.TEXTURE_LENGTH**2 / (2 * np.pi)
        return self.likeness.samples * own_share * self._xp.minimum(self._xp.exp(values), 1.0)

    def _objective(self, unknowns: np.ndarray, fields: list[ImpliedFluence], terms: Terms) -> tuple[float, np.ndarray]:
        """Its value, and the residuals of `terms`."""
        xp, values, nodes = self._xp, self._values(fields), self.likeness.nodes
        # An offset would make all tissue look alike. The likeness is a density of the image, which charges for that.
        stretch = (xp.log(xp.stack([field.brightness for field in fields])[:, nodes]) * self.likeness.samples).sum()
        dim = (self.scene.dim_weight * self._dim_residuals(unknowns, fields)[0] ** 2).sum() / 2
        starved = xp.stack([field.starved for field in fields]).max()
        cost = xp.where(
            starved > MOST_STARVED,
            np.inf,
            self.likeness.cost(values) + self.spectra.cost(values) + stretch + dim - self._shadows(values).sum(),
        )
        cost, *means = to_host(xp.concatenate([cost.reshape(1), (values @ terms.weights.T).reshape(-1)]))
        residuals = (
            terms.rows.reshape(len(terms.rows), -1) @ means + np.tensordot(terms.direct, unknowns) - terms.targets
        )
        offset = (unknowns - self.scene.mean).reshape(-1)
        return float(cost + (residuals @ residuals + offset @ self.scene.precision @ offset) / 2), residuals

    def step(self) -> None:
        xp, scene, likeness, values = self._xp, self.scene, self.likeness, self._values(self.fields)
        brightness = xp.stack([field.brightness for field in self.fields])[:, likeness.nodes]
        weights = likeness.learn(values, ((self._noise / brightness) ** 2).mean(axis=0))
        terms, forces = self._terms(weights), likeness.forces(values, weights)
        before, residuals = self._objective(self.unknowns, self.fields, terms)
        slopes = xp.stack(scene.backend.each(ImpliedFluence.slopes, self.fields))
        local = xp.ascontiguousarray(xp.moveaxis(slopes[:, :, likeness.nodes], -1, 0))
        by_spectra, spectral = self.spectra.expand(values, local)
        gradient = (
            local * (likeness.gradient(forces) + by_spectra - self._shadows(values) * (values < 0)).T[..., None]
        ).sum(axis=0)
        self._spectral = (local * by_spectra.T[..., None]).sum(axis=0), spectral.copy()
        residuals_dim, expected = self._dim_residuals(self.unknowns, self.fields)
        for row, field in enumerate(self.fields):
            dim, layout = slopes[row] * -expected[row], scene.layout
            dim[layout.haze] += scene.haze_modes[row] + field.haze_slopes() * expected[row]
            dim[layout.dark] += expected[row]
            dim[layout.layer] = 0
            block = slice(row * layout.size, (row + 1) * layout.size)
            spectral[block, block] += (dim * scene.dim_weight[row]) @ dim.T
            gradient[row] += dim @ (scene.dim_weight[row] * residuals_dim[row])
            gradient[row, scene.layout.haze] += field.haze_slopes()[:, likeness.nodes] @ likeness.samples
        mean_slopes = to_host(terms.weights @ local.reshape(len(local), -1)).reshape(2, *self.unknowns.shape)
        jacobian = (np.einsum("tik,kiu->tiu", terms.rows, mean_slopes) + terms.direct).reshape(len(residuals), -1)
        data = to_host(likeness.hessian(weights, local))
        prior = to_host(spectral) + jacobian.T @ jacobian + scene.precision
        downhill = -to_host(gradient).reshape(-1) - jacobian.T @ residuals
        downhill -= scene.precision @ (self.unknowns - scene.mean).reshape(-1)
        self._expansion = slopes, local, forces, data, prior
        move = np.linalg.solve(data + prior, downhill).reshape(self.unknowns.shape)
        self.fall, self.value = 0.0, before
        # Reweighting takes short steps, so a longer one is tried first.
        self.promise = float(downhill @ move.reshape(-1)) / 2
        light = (move[:, scene.layout.light] @ to_host(scene.modes)) * to_host(
            xp.stack([f.light / f.light.max() for f in self.fields])
        ) ** 0.25
        longest = max(abs(light).max(), abs(move[:, scene.layout.dark]).max(), 1e-30)
        for length in (1.6, 1.0, 0.4, 0.15, 0.05):
            unknowns = self.unknowns + min(length, length / longest) * move
            fields = self._solved(unknowns)
            value = self._objective(unknowns, fields, terms)[0]
            if value < before - (length > 1) * 0.8 * self.promise:
                self.unknowns, self.fields, self.fall, self.value = unknowns, fields, before - value, value
                return

    def strain(self) -> float:
        """What the spectra cost the rest of the objective: by how much it would fall if they let go."""
        assert self._expansion is not None
        (pull, stiffness), (data, prior) = map(to_host, self._spectral), self._expansion[3:]
        return float(pull.reshape(-1) @ np.linalg.solve(data + prior - stiffness, pull.reshape(-1)) / 2)

    def errors(self) -> Array:
        """The variance of the log absorption that the unknowns' doubt gives, and of its colour: (2, images, nodes).

        The covariance is a sandwich. It asks how much patches of the tissue disagree about the light, so it holds
        whatever the texture is, and grows where the model does not fit.
        """
        if self._expansion is None:
            self.step()
        assert self._expansion is not None
        xp, grid, (slopes, local, forces, data, prior) = self._xp, self.scene.grid, self._expansion
        patches = np.unique(
            (grid.positions(self.likeness.host_nodes) // objective.PATCH).astype(int), axis=0, return_inverse=True
        )[1]
        members = xp.asarray(1.0 * (np.arange(patches.max() + 1)[:, None] == patches.reshape(-1)))
        pulls = to_host(members @ self.likeness.node_gradients(forces, local).reshape(len(local), -1))
        pulls -= pulls.mean(axis=0)
        # Student's loss is flatter than the parabola that bounds it.
        inverse = np.linalg.inv(data / 2 + prior)
        values, vectors = np.linalg.eigh(inverse @ (pulls.T @ pulls + data / 4 + prior) @ inverse)
        root = xp.asarray((vectors * np.sqrt(values.clip(0))).reshape(*self.unknowns.shape, -1))
        changes = xp.stack(self.scene.backend.each(lambda own, slope: own.T @ slope, root, slopes))
        return xp.stack([xp.einsum("ikn,ikn->in", part, part) for part in (changes, changes - changes.mean(axis=0))])
