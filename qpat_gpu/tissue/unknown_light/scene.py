"""All that stays fixed during the fit. Its own arrays are on the device; `scan`, `beliefs` and the like are not."""

from __future__ import annotations

from copy import copy

import numpy as np

from qpat_gpu.backend import Array, array_module
from qpat_gpu.light.reflection import effective_reflection
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.problem import Problem
from qpat_gpu.tissue.unknown_light.calibrated_light import surface_areas
from qpat_gpu.tissue.unknown_light.model import ScanModel
from qpat_gpu.tissue.unknown_light.parameters import Parameter, Parameters, build_parameters


def first_layer_profile(depth: Array, scattering: Array) -> Array:
    """exp(−2.5 μs′ z) as (images, places): 1 at the surface, and gone after a mean free path or two."""
    free_paths = scattering[:, None] * depth.clip(0, None)
    return array_module(depth).exp(-priors.first_layer_decay * free_paths)


class Scene:
    def __init__(self, model: ScanModel, problem: Problem) -> None:
        self.cells = cells = model.scan.cells
        self.backend, self.xp, self.linear_solver = problem.backend, problem.backend.xp, problem.settings.solver
        upload, lattice, optics = self.xp.asarray, cells.lattice, problem.measurement.optics

        # Masks of the cells, as 0 and 1.
        self.tissue = upload(1.0 * cells.tissue)
        self.skin = upload(1.0 * (cells.tissue & (cells.depth < priors.skin_depth)))
        self.below_skin = upload(1.0 * cells.below_skin)
        self.deep = upload(1.0 * model.scan.deep)

        area = surface_areas(cells)
        self.host_surface = np.flatnonzero(area)
        self.surface, self.surface_area = upload(self.host_surface), upload(area[area > 0])
        self.surface_depth = upload(cells.depth[self.host_surface].clip(0, max(lattice.spacing)))
        index = optics.refractive_index if optics.boundary == "robin" else priors.tissue_over_water_index
        reflection = effective_reflection(index)
        self.robin_factor = 2 * (1 + reflection) / (1 - reflection)
        """2 A in u + 2 A D ∂u/∂n = the light outside."""

        self.face_weights = upload(lattice.links(cells.tissue) / np.square(lattice.spacing)[:, None])
        self.next_cells = upload(lattice.ahead(np.arange(lattice.size)))
        """(axes, cells): the second cell of each face."""
        self.host_parameters = build_parameters(model, self.host_surface)
        self._upload(model, self.host_parameters)

    def _upload(self, model: ScanModel, parameters: Parameters) -> None:
        upload, visibility = self.xp.asarray, model.visibility
        self.model, self.scan, self.beliefs, self.images = model, model.scan, model.beliefs, len(model.scan.values)
        self.values, self.white_noise = upload(model.scan.values), upload(model.scan.white_noise[:, None])
        self.visible, self.misfit_weight, self.noise = map(upload, visibility[:3])
        self.visible_cells = upload(np.flatnonzero(visibility.visible))
        self.brightness_variance, self.colour_variance = map(upload, visibility[3:])

        self.parameters = Parameters(*(parameter.moved(upload) for parameter in parameters))
        first_layer = first_layer_profile(self.cells.depth, np.exp(parameters.log_scattering.mean))
        self.log_heard = parameters.log_heard(first_layer).moved(upload)
        self.log_losses = parameters.log_losses().moved(upload)

    def with_fixed_parameters(self, model: ScanModel, values: dict[str, np.ndarray]) -> Scene:
        """For other images on the same cells, with these values of all `Parameters`, and so with no weights."""
        scene = copy(self)
        fixed = {name: Parameter(value, np.zeros((0, *value.shape)), slice(0, 0)) for name, value in values.items()}
        scene._upload(model, Parameters(**fixed))
        return scene
