"""The skin's echo. Pigmented skin is a bright sheet, and sends a plane wave down into the tissue.

Layers and grain reflect that wave, so under a probe the image is overlaid with clutter of the skin's own colour, which
no fluence has tinted. It passes for deoxygenated blood. Its size follows the skin's brightness:

    echo = sheet × reflectivity        sheet = the energy that the skin above absorbs, per area of its surface

Layers lie parallel to the skin, so the reflectivity, per cm, depends mostly on depth. The model of the light's colour
(blood/colour.py) tells how much of each layer's typical spectrum is echo. That becomes a haze, which the fit may still
change, and what varies along a layer counts as clutter. The constants were tuned on simulated limbs with pale to very
dark skin.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.blood.colour import UNSHADED, ColourModel
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue.priors import SKIN_DEPTH
from qpat_gpu.tissue.unknown_light.cells import Cells
from qpat_gpu.tissue.unknown_light.haze import Haze
from qpat_gpu.tissue.unknown_light.knowledge import Knowledge

SHEET_LENGTH = 0.3  # cm along the surface, over which the skin is averaged
# Per cm. A layer's colour must show an echo before one is removed, but its errors are those of the usual one.
CAUTIOUS_REFLECTIVITY, USUAL_REFLECTIVITY = 0.015, 0.3
LEAST_REFLECTIVITY = 0.05  # that is allowed for, however little shows
TYPICAL_DEPTH = 0.5  # cm, of the layers
LAYER_SHARE_SD, GRAIN_SHARE_SD = 0.3, 0.4  # of the echo: its error in a layer as a whole, and from place to place
MODE_DEPTHS, MODE_SD = np.arange(0.1, 2, 0.3), 0.2  # cm


class SkinEcho(NamedTuple):
    """Each is (images, cells)."""

    mean: np.ndarray
    size: np.ndarray  # what its errors are shares of

    def added_to(self, haze: Haze, cells: Cells) -> Haze:
        layers = np.exp(-(((cells.depth - MODE_DEPTHS[:, None]) / MODE_SD) ** 2) / 2)
        modes = LAYER_SHARE_SD * layers[:, None] * self.size
        return haze._replace(mean=haze.mean + self.mean, shared_modes=np.r_[haze.shared_modes, modes])


def _sheet(cells: Cells, values: np.ndarray) -> np.ndarray:
    """(images, cells): the sheet above each cell, in the unit of `values` times cm. It is 0 in the skin itself."""
    from scipy import ndimage

    skin = cells.tissue & (cells.depth < SKIN_DEPTH) & (cells.in_image > 0.5)
    if not skin.any() or skin.sum() > cells.tissue.sum() / 2:
        return np.zeros_like(values)
    along_skin = np.maximum(cells.smoothed(values, skin, SHEET_LENGTH), 0)
    nearest = ndimage.distance_transform_edt(
        ~cells.lattice.unflatten(skin), return_distances=False, return_indices=True
    )
    nearest_skin = np.ravel_multi_index(tuple(nearest), cells.lattice.shape).reshape(-1)
    return SKIN_DEPTH * along_skin[:, nearest_skin] * cells.below_skin


def find_skin_echo(cells: Cells, values: np.ndarray, knowledge: Knowledge) -> SkinEcho | None:
    """Of `values` (images, cells) under a probe. None if there is no skin, or no colour to tell its echo by."""
    sheet, wavelengths = _sheet(cells, values), knowledge.wavelengths
    has_colour = len(set(wavelengths.tolist())) > 1 and np.isfinite(haemoglobin_spectra(wavelengths)).all()
    if not (knowledge.specimen.may_live and has_colour and sheet.any(axis=1).all()):
        return None

    # Each layer's median, over the sheet, where the skin is well lit. Vessels fill too little of a layer to count.
    brightness = sheet.mean(axis=0)
    layer = np.rint(cells.depth.clip(0) / min(cells.lattice.spacing)).astype(int)
    counted = (brightness > brightness.max() / 2) & (cells.in_image > 0.5)
    layers = np.unique(layer[counted])
    medians = np.array([np.median((values / (brightness + TINY))[:, counted & (layer == k)], axis=1) for k in layers])
    medians = np.maximum(medians, LEAST_REFLECTIVITY / 100)

    skin_colour = sheet[:, counted].mean(axis=1)
    model = ColourModel(
        wavelengths,
        knowledge.specimen,
        knowledge.water_depth,
        TYPICAL_DEPTH,
        skin_colour,
        diameter=UNSHADED,
        prior="venous",
    )
    total = medians.mean(axis=1)

    def reflectivity(expected: float) -> np.ndarray:
        echo_share = model.fit(medians, echo=np.minimum(expected / total, 1)).echo_share
        return np.interp(layer, layers, echo_share * total)

    size = np.hypot(reflectivity(USUAL_REFLECTIVITY), LEAST_REFLECTIVITY)
    return SkinEcho(reflectivity(CAUTIOUS_REFLECTIVITY) * sheet, size * sheet)


def without_skin_colour(images: np.ndarray, skin_colour: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """One image of `images` (images, *grid) in which all that has the skin's colour cancels, and blood stays.

    Its weights are blood's spectrum less its projection on the skin's. Such blood keeps its mean brightness.
    """
    oxy, deoxy = haemoglobin_spectra(wavelengths)
    blood = 0.8 * oxy + 0.2 * deoxy
    weights = blood - skin_colour * (skin_colour @ blood) / (skin_colour @ skin_colour)
    return np.tensordot(weights * blood.mean() / (weights @ blood + TINY), images, 1)
