"""What a later frame's own image says of its light, where the model is not exact enough.

    change of log μa = the tissue's own + g × new shade + f × shade + h × darkness

The light at depth is the little that the tissue above has left. So an error of 1% in a pulse's energy, or in the model,
would grow tenfold on the way in. Three factors of each image stop that, each by a robust regression:

- `new shade` is the fall of log fluence that the change itself causes. g makes the change flat inside strong absorbers.
- `shade` is how far the light had faded at a cell. f makes the bulk change alike at all depths, by the logarithm b.
- `darkness` is 1 / fluence, less its value at the surface. Such an error has that shape, and is largest in a deep
  organ, where no bulk shows it. h makes the change flat inside all tissue. It yields to f once the bulk changes,
  since an image's artefacts then change everywhere; and it is small in a sample that is hardly dark anywhere.
"""

from __future__ import annotations

from qpat_gpu.backend import Array, to_host
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.soft_step import soft_step
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.scene import Scene
from qpat_gpu.tissue.unknown_light.terms.base import student_weight

REWEIGHTINGS = 3


class LaterLight:
    """Arrays are (images, cells), and b, f, g and h are (images, 1). `noise` is that of the change."""

    def __init__(self, scene: Scene, earlier: Point, noise: Array) -> None:
        xp, cells = scene.xp, scene.cells
        self._lattice, self._noise = cells.lattice, noise
        smooth = cells.smoothed(to_host(earlier.log_fluence.mean(axis=0)), cells.tissue, priors.texture_length)
        self._shade = xp.asarray((smooth[scene.host_surface].mean() - smooth).clip(0) * cells.tissue)

        # The bulk shows in deep cells that absorb as it does. A high band hears none of them, and only vessels tell.
        log_absorption, heard = earlier.log_absorption.mean(axis=0), scene.scan.losses.bulk_heard
        off_bulk = (log_absorption - scene.parameters.log_bulk.at(earlier.weights).mean()) / priors.dark_tissue_sd
        tells_of_bulk = heard / (1 + off_bulk**2) ** 2 + (1 - heard) * scene.visible
        self._bulk_samples = scene.deep * (scene.misfit_weight > 0) * tells_of_bulk * cells.samples_per_cell

        is_seen = scene.visible * scene.below_skin
        self._seen_share = is_seen / (is_seen.sum() + TINY)
        deepest_shade = (self._shade * is_seen).max()
        self._darkness = xp.expm1(xp.minimum(self._shade, deepest_shade))[None] / xp.exp(deepest_shade)
        self._most_darkness_sd = priors.later_energy_sd * xp.expm1(deepest_shade)

        steps = self._lattice.differences(log_absorption) / priors.flat_step
        is_flat = (scene.face_weights > 0) / (1 + steps**2) ** 2
        is_strong = is_seen * soft_step(xp.exp(log_absorption), priors.brightest_organ)
        self._in_tissue, self._in_absorbers = (
            (is_flat * chosen * self._lattice.ahead(chosen))[:, None] for chosen in (is_seen, is_strong)
        )

    def _flattening(self, change: Array, shape: Array, faces: Array, prior_sd: Array) -> Array:
        """factor × shape, from: step of the change ≈ factor × step of the shape, across each of the `faces`."""
        change_steps, shape_steps = self._lattice.differences(change), self._lattice.differences(shape)
        variance, factor = 2 * (priors.change_texture_sd**2 + self._noise**2), 0.0
        for _ in range(REWEIGHTINGS):
            weight = faces / variance * student_weight((change_steps - factor * shape_steps) ** 2 / variance)
            of_product, of_square = (
                (weight * shape_steps * steps).sum(axis=(0, 2))[:, None] for steps in (change_steps, shape_steps)
            )
            factor = of_product / (of_square + 1 / (prior_sd**2 + TINY))
        return factor * shape

    def _bulk_and_fading(self, change: Array, b: Array) -> tuple[Array, Array]:
        """b and f in: change ≈ b + f × shade. What changes on its own, as a tumour does, is an outlier."""
        shade, f = self._shade, 0 * b
        f_variance = priors.later_fading_sd**2 + (priors.later_fading_sd_per_change * b) ** 2
        variance = priors.change_texture_sd**2 + (priors.dark_tissue_sd * b) ** 2 + self._noise**2
        for _ in range(REWEIGHTINGS):
            weight = self._bulk_samples / variance * student_weight((change - b - f * shade) ** 2 / variance)
            of_1, of_shade, of_square, of_change, of_product = (
                (weight * part).sum(axis=1, keepdims=True) for part in (1, shade, shade**2, change, change * shade)
            )
            of_1, of_square = of_1 + 1 / priors.bulk_change_sd**2, of_square + 1 / f_variance
            f = (of_product - of_shade * of_change / of_1) / (of_square - of_shade**2 / of_1)
            b = (of_change - f * of_shade) / of_1
        return b, f

    def fit(self, change: Array, new_shade: Array, last_b: Array) -> tuple[Array, Array]:
        """b, and the correction of log fluence."""
        of_new_shade = self._flattening(change, new_shade, self._in_absorbers, priors.new_shade_sd)
        b, f = self._bulk_and_fading(change - of_new_shade, last_b)
        correction = of_new_shade + f * self._shade
        shade_size = (self._seen_share * new_shade**2).sum(axis=1, keepdims=True) ** 0.5
        bulk_is_still = 1 / (1 + (b**2).mean() / priors.change_texture_sd**2) ** 2
        h_sd = (priors.later_darkness_sd * shade_size * bulk_is_still).clip(None, self._most_darkness_sd)
        of_darkness = self._flattening(change - correction, self._darkness, self._in_tissue, h_sd)
        return b, correction + of_darkness
