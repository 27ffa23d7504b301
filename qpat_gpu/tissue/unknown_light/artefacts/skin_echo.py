"""The skin's echo. Pigmented skin is a bright sheet, and sends a plane wave down into the tissue.

Layers and grain reflect that wave, so under a probe the image is overlaid with clutter of the skin's own colour, which
no fluence has tinted. It passes for deoxygenated blood. Its size follows the skin's brightness:

    echo = sheet × reflectivity        sheet = the energy that the skin above absorbs, per area of its surface

Layers lie parallel to the skin, so the reflectivity, per cm, depends mostly on depth. The model of the light's colour
(blood/colour.py) tells how much of each layer's typical spectrum is echo.
"""

from __future__ import annotations

import numpy as np

from qpat_gpu.blood.colour import UNSHADED, ColourModel
from qpat_gpu.blood.spectra import haemoglobin_spectra
from qpat_gpu.inputs.validation import TINY
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.acquisition import Acquisition
from qpat_gpu.tissue.unknown_light.artefacts.base import Artefact
from qpat_gpu.tissue.unknown_light.beliefs import Beliefs
from qpat_gpu.tissue.unknown_light.cells import Cells

LAYER_DEPTHS = np.arange(0.1, 2, 0.3)  # cm


def _sheet(cells: Cells, values: np.ndarray) -> np.ndarray:
    """(images, cells): the sheet above each cell, in the unit of `values` times cm. It is 0 in the skin itself."""
    from scipy import ndimage

    skin = cells.tissue & (cells.depth < priors.skin_depth) & (cells.in_image > 0.5)
    if not skin.any() or skin.sum() > cells.tissue.sum() / 2:
        return np.zeros_like(values)
    along_skin = np.maximum(cells.smoothed(values, skin, priors.echo_sheet_length), 0)
    nearest = ndimage.distance_transform_edt(
        ~cells.lattice.unflatten(skin), return_distances=False, return_indices=True
    )
    nearest_skin = np.ravel_multi_index(tuple(nearest), cells.lattice.shape).reshape(-1)
    return priors.skin_depth * along_skin[:, nearest_skin] * cells.below_skin


def skin_beside_slice(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """The skin beside a thick slice is further from the probe, so it is heard late, as a tail below the skin."""
    losses = scan.losses
    if not (scan.under_probe and losses.slice_sd and losses.bulk_heard):
        return None
    fading = np.exp(-(scan.cells.depth - priors.skin_depth).clip(0) / priors.skin_tail_length)
    tail = priors.skin_tail * losses.bulk_heard * fading * _sheet(scan.cells, signal)
    return Artefact.of(tail, size=1.0, shapes=[priors.skin_tail_sd], scatter=priors.skin_tail_sd)


def skin_echo(scan: Acquisition, beliefs: Beliefs, signal: np.ndarray) -> Artefact | None:
    """Each layer reflects the skin's sound, and so has its spectrum. None without a skin, or a colour to tell it by."""
    cells, wavelengths, heard = scan.cells, scan.wavelengths, scan.losses.bulk_heard * scan.formed_from_signals
    if not (scan.under_probe and heard):
        return None
    sheet = _sheet(cells, signal)
    has_colour = len(set(wavelengths.tolist())) > 1 and np.isfinite(haemoglobin_spectra(wavelengths)).all()
    if not (beliefs.specimen.may_live and has_colour and sheet.any(axis=1).all()):
        return None

    # Each layer's median, over the sheet, where the skin is well lit. Vessels fill too little of a layer to count.
    brightness = sheet.mean(axis=0)
    layer = np.rint(cells.depth.clip(0) / min(cells.lattice.spacing)).astype(int)
    counted = (brightness > brightness.max() / 2) & (cells.in_image > 0.5)
    layers = np.unique(layer[counted])
    medians = np.array([np.median((signal / (brightness + TINY))[:, counted & (layer == k)], axis=1) for k in layers])
    medians = np.maximum(medians, priors.least_reflectivity / 100)

    skin_colour = sheet[:, counted].mean(axis=1)
    model = ColourModel(
        wavelengths,
        beliefs.specimen,
        scan.water_depth,
        priors.echo_depth,
        skin_colour,
        diameter=UNSHADED,
        prior="venous",
    )
    total = medians.mean(axis=1)

    def reflectivity(expected: float) -> np.ndarray:
        echo_share = model.fit(medians, echo=np.minimum(expected / total, 1)).echo_share
        return np.interp(layer, layers, echo_share * total)

    # A layer's colour must show an echo before one is removed, but its errors are those of the usual one.
    size = np.hypot(reflectivity(priors.usual_reflectivity), priors.least_reflectivity)
    in_layers = np.exp(-(((cells.depth - LAYER_DEPTHS[:, None]) / priors.echo_layer_thickness) ** 2) / 2)
    shapes = priors.echo_layer_sd * size * in_layers
    return Artefact.of(heard * sheet, reflectivity(priors.cautious_reflectivity), shapes, priors.echo_scatter * size)


def without_skin_colour(images: np.ndarray, skin_colour: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """One image of `images` (images, *grid) in which all that has the skin's colour cancels, and blood stays.

    Its weights are blood's spectrum less its projection on the skin's. Such blood keeps its mean brightness.
    """
    oxy, deoxy = haemoglobin_spectra(wavelengths)
    blood = 0.8 * oxy + 0.2 * deoxy
    weights = blood - skin_colour * (skin_colour @ blood) / (skin_colour @ skin_colour)
    return np.tensordot(weights * blood.mean() / (weights @ blood + TINY), images, 1)
