"""How far each cell can be trusted: whether it stands clear of the noise and the clutter, and by how much."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.beliefs import Gaussian


class Visibility(NamedTuple):
    visible: np.ndarray  # (cells,)
    misfit_weight: np.ndarray  # (images, cells): 1 / the SD by which the prediction may miss; 0 where there are no data
    noise: np.ndarray  # (images, cells): the SD of noise and clutter together
    brightness_variance: np.ndarray  # (cells,): what those give the mean of the log images
    colour_variance: np.ndarray  # (cells,): and what they give each log image about that mean

    def of_images(self, chosen: np.ndarray) -> Visibility:
        return self._replace(misfit_weight=self.misfit_weight[chosen], noise=self.noise[chosen])


def _clear_of_noise(scan: Acquisition, signal: np.ndarray, clutter: np.ndarray) -> np.ndarray:
    """Twice the threshold alone, or half of it among neighbours that reach it."""
    cells = scan.cells
    to_clutter = priors.visible_to_clutter_under_probe if scan.under_probe else priors.visible_to_clutter
    own = signal / np.hypot(priors.visible_to_noise * scan.white_noise[:, None], to_clutter * clutter)
    nearby = cells.smoothed(own, cells.tissue, min(cells.lattice.spacing))
    return np.clip(nearby, own / 2, 2 * own).mean(axis=0) > 1


def _clear_of_side_lobes(scan: Acquisition, image: np.ndarray) -> np.ndarray:
    """The skin, and the cells that are too bright to be a high band's side lobe of anything near them."""
    from scipy import ndimage

    cells = scan.cells
    reach = np.ceil(priors.side_lobe_reach / np.array(cells.lattice.spacing)).astype(int)
    peaks = ndimage.maximum_filter(cells.lattice.unflatten(image * cells.below_skin), 2 * reach + 1).reshape(-1)
    return ~cells.below_skin | (image >= priors.side_lobe_share * (1 - scan.losses.bulk_heard) * peaks)


def visibility_of(scan: Acquisition, background: Gaussian, clutter: np.ndarray) -> Visibility:
    """`clutter` is the scatter of all artefacts together."""
    cells, white, signal = scan.cells, scan.white_noise[:, None], np.maximum(scan.values - background.mean, 0)
    visible = scan.has_data.all(axis=0) & _clear_of_noise(scan, signal, clutter)
    visible &= _clear_of_side_lobes(scan, signal.mean(axis=0))
    # The fit may raise the background, and a visible cell must still absorb something.
    visible &= (signal > priors.visible_to_background * np.linalg.norm(background.modes, axis=0)).all(axis=0)

    # A dark cell is fitted by the bulk, so its texture counts as noise. Darkness tells of the bulk only at depth, and
    # only to a scanner that would have heard the bulk.
    texture = priors.dark_tissue_sd * cells.smoothed(signal, scan.judged, priors.texture_length)
    weight_if_dark = scan.losses.bulk_heard * scan.deep / np.sqrt(white**2 + clutter**2 + texture**2)
    weight_if_visible = 1 / np.sqrt(
        white**2 + (priors.least_texture_sd * signal) ** 2 + (priors.rough_clutter * clutter) ** 2
    )

    from_noise = ((white / (signal + white)) ** 2).mean(axis=0)
    from_clutter = ((clutter / (signal + white)) ** 2).mean(axis=0)
    colour_variance = from_noise + priors.clutter_tint**2 * from_clutter
    return Visibility(
        visible=visible,
        misfit_weight=scan.has_data * np.where(visible, weight_if_visible, weight_if_dark),
        noise=np.hypot(white, clutter),
        brightness_variance=np.where(visible, from_noise / len(signal) + from_clutter, priors.dark_tissue_sd**2),
        colour_variance=np.where(visible, colour_variance, priors.most_texture_colour_sd**2),
    )
