"""All that is unknown besides the absorption of each cell. It is one vector of weights w, standard normal a priori.

    parameter = mean + sum over k in its span of w_k × mode_k

So a value that the user states is an unknown like any other, whose modes are small.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.blood.spectra import TOWARD_COPE_SD, USUAL_TOWARD_COPE
from qpat_gpu.blood.water import WATER_PATH_SD
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.common.smooth_modes import smooth_modes
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.beliefs import UNKNOWN_SCALE_SD, Beliefs, Gaussian
from qpat_gpu.tissue.unknown_light.model import ScanModel

# Tuned on simulated scans: more modes changed nothing but the time.
SURFACE_MODES = {2: 18, 3: 28}  # of the light, by the number of axes; a face of the image has a third as many
SMALLEST_MODE = 0.004
COLOURED_FACE_MODES = 3


@dataclass(frozen=True, eq=False)
class Parameter:
    """One value per image, or per image and place."""

    mean: Array
    modes: Array  # (its weights, *mean.shape)
    span: slice  # of its weights, among all

    def moved(self, move: Callable[[Array], Array]) -> Parameter:
        return Parameter(move(self.mean), move(self.modes), self.span)

    @cached_property
    def _matrix(self) -> Array:
        return self.modes.reshape(len(self.modes), self.mean.size)

    def at(self, weights: Array) -> Array:
        return self.mean + self.change(weights)

    def change(self, weights: Array) -> Array:
        """For `weights` (..., all weights)."""
        flat = weights[..., self.span] @ self._matrix
        return flat if self.mean.ndim == 1 else flat.reshape(*weights.shape[:-1], *self.mean.shape)

    def add_gradient(self, by_value: Array, by_weights: Array) -> None:
        """The transpose of `change`, added to `by_weights`."""
        by_weights[self.span] += self._matrix @ (by_value if by_value.ndim == 1 else by_value.reshape(-1))


class Parameters(NamedTuple):
    log_light: Parameter  # (images, surface cells): what enters
    background: Parameter  # (images, cells): the artefacts that add to the image
    log_gain: Parameter  # (images, cells): and those that multiply it
    log_skin_share: Parameter  # (images,): of what the skin absorbs, that it takes from the diffuse light
    first_layer_loss: Parameter  # (images,)
    log_slice_loss: Parameter  # (images,): a factor on B²
    log_organ_scattering: Parameter  # (images,): of the tissue in which the light fades, over the bulk's
    log_scattering: Parameter  # (images,)
    log_bulk: Parameter  # (images,): the absorption of the commonest tissue, and of tissue too dark to see
    water_and_fat: Parameter  # (images,): what they absorb
    log_haemoglobin: Parameter  # (images,): in whole blood, over the tables'
    toward_cope: Parameter  # (images,): where its spectra lie between Prahl's table and Cope's

    @property
    def size(self) -> int:
        return self[-1].span.stop

    def log_heard(self, first_layer: np.ndarray) -> Parameter:
        """On the host, (images, cells): log gain − the first layer's loss × its profile."""
        gain, loss = self.log_gain, self.first_layer_loss
        modes = np.zeros((loss.span.stop - gain.span.start, *first_layer.shape))
        modes[: len(gain.modes)] = gain.modes
        modes[loss.span.start - gain.span.start :] = -loss.modes[..., None] * first_layer
        return Parameter(gain.mean - loss.mean[:, None] * first_layer, modes, slice(gain.span.start, loss.span.stop))

    def log_losses(self) -> Parameter:
        """On the host, (images, 3): the logarithms of all that scales the light's three losses. Those are absorption
        anywhere, more of it in the skin, and the loss across the slice."""
        columns = ((self.log_scattering, self.log_organ_scattering), (self.log_skin_share,), (self.log_slice_loss,))
        mean, modes = np.zeros((len(self.log_bulk.mean), 3)), np.zeros((self.size, len(self.log_bulk.mean), 3))
        for column, parameters in enumerate(columns):
            for parameter in parameters:
                mean[:, column] += parameter.mean
                modes[parameter.span, :, column] = parameter.modes
        return Parameter(mean, modes, slice(0, self.size))


def _surface_modes(scan: Acquisition, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(modes, surface cells) of the log light, and those in which the wavelengths may differ.

    Light does not vary smoothly round a corner, so each lit face of the image has modes of its own.
    """
    cells, lattice = scan.cells, scan.cells.lattice
    index = np.unravel_index(surface, lattice.shape)
    face_number = np.zeros(len(surface), int)  # 0 is the tissue's own surface
    for axis, end in np.argwhere(cells.lit_faces):
        outermost_tissue = lattice.shape[axis] - 2 if end else 1
        face_number[index[axis] == outermost_tissue] = 1 + 2 * axis + end

    all_modes, coloured_modes = [], [np.zeros((0, len(surface)))]
    for number in np.unique(face_number):
        on_face = face_number == number
        on_skin = zip(priors.light_lengths, priors.probe_light_sd if scan.under_probe else priors.ring_light_sd)
        sds = dict(zip(priors.border_lengths, priors.border_light_sd) if number else on_skin)
        count = SURFACE_MODES[lattice.ndim] // (3 if number else 1)
        own = smooth_modes(cells.positions[surface[on_face]], sds, count, SMALLEST_MODE)
        modes = np.zeros((len(own), len(surface)))
        modes[:, on_face] = own
        all_modes.append(modes)
        if number:
            coloured_modes.append(priors.border_colour_share * modes[:COLOURED_FACE_MODES])
    return np.vstack(all_modes), np.vstack(coloured_modes)


def _for_each_group(groups: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Each of `modes` (modes, places) once for each of `groups` (groups, images): (groups × modes, images, places)."""
    return np.einsum("gi,mp->gmip", groups, modes).reshape(-1, groups.shape[1], modes.shape[1])


def _log_light(scan: Acquisition, beliefs: Beliefs, surface: np.ndarray) -> Gaussian:
    """Each light has a strength and a smooth shape that its wavelengths share. Each image has its own energy. The
    tint's weights come last."""
    shapes, coloured_shapes = _surface_modes(scan, surface)
    mean = scan.log_light[:, surface]
    if (expected := beliefs.light) is not None:
        mean = np.log(expected.light / expected.light.max() + priors.stray_light) + np.zeros_like(mean)
        shapes = shapes * min(expected.pattern_sd / priors.pattern_sd * priors.calibrated_shape_share, 1)
    even = np.ones((1, len(surface)))
    each_light = 1.0 * (np.unique(scan.light_numbers)[:, None] == scan.light_numbers)
    each_image = np.eye(len(scan.wavelengths))

    modes = [_for_each_group(each_light, UNKNOWN_SCALE_SD * even), _for_each_group(each_light, shapes)]
    if len(each_image) > len(each_light):
        modes += [_for_each_group(np.diag(beliefs.energy_sd), even), _for_each_group(each_image, coloured_shapes)]
    if np.ptp(scan.water_depth):
        modes.append(_for_each_group(WATER_PATH_SD * scan.water_depth[None], even))
    return Gaussian(mean, np.concatenate([*modes, _for_each_group(beliefs.log_tint.modes, even)]))


def build_parameters(model: ScanModel, surface: np.ndarray) -> Parameters:
    """On the host. `surface` lists the cells through which light enters."""
    scan, beliefs = model.scan, model.beliefs

    def shared_by_all_images(mean: float, sd: float) -> Gaussian:
        return Gaussian(np.full(len(scan.values), mean), np.full((1, len(scan.values)), sd))

    skin_share = priors.skin_log_share + priors.skin_log_share_per_thickness * scan.losses.slice_sd
    skin_share += (1 - scan.losses.bulk_heard) * priors.skin_log_share_in_high_band
    # In a volume, the light fades mostly in the organs, which do not scatter as the bulk does. A slice that explains
    # its signals badly has heard much from beside it, and says little by its fading.
    in_volume = priors.organ_scattering_sd * beliefs.specimen.may_live
    in_slice = priors.fading_sd_per_unexplained * scan.losses.slow_error**2
    fading_sd = in_volume if scan.cells.lattice.ndim == 3 else in_slice
    # With a calibration, the level need not rest on the blood's being healthy. Under a probe it still does, since
    # a view from one side leaves the bulk's brightness in doubt.
    level_is_calibrated = beliefs.light is not None and not scan.under_probe
    haemoglobin_sd = priors.any_haemoglobin_sd if level_is_calibrated else priors.haemoglobin_sd
    distributions = {
        "log_light": _log_light(scan, beliefs, surface),
        "background": model.background,
        "log_gain": model.log_gain,
        "log_skin_share": shared_by_all_images(skin_share, priors.skin_log_share_sd),
        "first_layer_loss": shared_by_all_images(priors.first_layer_loss, priors.first_layer_loss_sd),
        "log_slice_loss": shared_by_all_images(0.0, beliefs.slice.loss_sd),
        "log_organ_scattering": shared_by_all_images(0.0, fading_sd),
        "log_scattering": beliefs.log_scattering,
        "log_bulk": beliefs.log_bulk,
        "water_and_fat": beliefs.water_and_fat,
        "log_haemoglobin": shared_by_all_images(0.0, haemoglobin_sd),
        "toward_cope": shared_by_all_images(USUAL_TOWARD_COPE, TOWARD_COPE_SD),
    }
    parameters, start = {}, 0
    for name, (mean, modes) in distributions.items():
        parameters[name] = Parameter(mean, modes, slice(start, start + len(modes)))
        start += len(modes)
    return Parameters(**parameters)
