"""The step by which the cells follow a step of the weights, so that the image stays and dark cells stay at the bulk:

    δ log bulk − energy_share × (δ log bulk + δ log heard + δ background / absorbed)

The share is 0 in dark cells, which under a probe are nearly all. So the second part is held only for visible cells.
"""

from __future__ import annotations

from qpat_gpu.backend import Array
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.parameters import Parameter
from qpat_gpu.tissue.unknown_light.scene import Scene


class CellsFollowing:
    def __init__(self, scene: Scene, energy_share: Array, image: ModelImage) -> None:
        xp, heard, background = scene.xp, scene.log_heard, scene.parameters.background
        self._bulk, self._visible = scene.parameters.log_bulk, scene.visible_cells

        def where_visible(values: Array) -> Array:
            return xp.take(values, self._visible, -1)

        absorbed = where_visible(image.absorbed)
        modes = xp.zeros((scene.parameters.size, *absorbed.shape))
        modes[self._bulk.span] = self._bulk.modes[..., None]
        modes[heard.span] = where_visible(heard.modes)
        modes[background.span] = where_visible(background.modes) / (absorbed + TINY)
        span = slice(background.span.start, self._bulk.span.stop)  # which holds all three
        self._of_visible = Parameter(xp.zeros(absorbed.shape), -where_visible(energy_share) * modes[span], span)

    def added_to(self, cell_step: Array, weight_step: Array) -> Array:
        """The steps are (..., images, cells) and (..., weights)."""
        whole = cell_step + self._bulk.change(weight_step)[..., None]
        whole[..., self._visible] += self._of_visible.change(weight_step)
        return whole

    def add_gradient(self, by_cells: Array, by_weights: Array) -> None:
        """The transpose, added to `by_weights`."""
        self._bulk.add_gradient(by_cells.sum(axis=1), by_weights)
        self._of_visible.add_gradient(by_cells[:, self._visible], by_weights)
