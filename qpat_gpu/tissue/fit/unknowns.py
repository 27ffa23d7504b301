"""All that is unknown but the absorption of each cell: a vector of weights, each standard normal before the data.

Every quantity is its mean plus the weights times their loadings. So what is stated is an unknown with small loadings.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.tissue import beliefs
from qpat_gpu.tissue.fit.cells import Cells
from qpat_gpu.tissue.fit.observed import Observed
from qpat_gpu.tissue.fit.stated import Stated
from qpat_gpu.tissue.model.smooth_modes import smooth_modes

MOST_MODES = {2: 18, 3: 32}  # on the true surface; a face of the image has a third as many
UNKNOWN_SCALE = 30.0


class Quantity(NamedTuple):
    """One value per image, or per image and place. It follows the weights in `span`."""

    mean: Array
    loadings: Array  # (weights, *mean.shape)
    span: slice

    def at(self, weights: Array) -> Array:
        return self.mean + self.change(weights)

    def change(self, weights: Array) -> Array:
        """For weights (..., all)."""
        flat = self.loadings.reshape(len(self.loadings), self.mean.size)
        return (weights[..., self.span] @ flat).reshape(*weights.shape[:-1], *self.mean.shape)

    def add_gradient(self, by_value: Array, out: Array) -> None:
        out[self.span] += self.loadings.reshape(len(self.loadings), self.mean.size) @ by_value.reshape(-1)


class Unknowns(NamedTuple):
    """Positive quantities are logarithms."""

    light: Quantity  # that enters at each cell of the surface
    haze: Quantity
    gain: Quantity  # the scanner's, from place to place
    skin: Quantity  # a factor on the light that the skin takes
    first_layer: Quantity  # its loss, at the surface
    slice_loss: Quantity  # a factor on it
    fading: Quantity  # a factor on the light that all tissue takes, by which a thick slice differs from its middle
    scattering: Quantity
    bulk: Quantity  # the commonest tissue's absorption, which is also that of tissue too dark to see
    water_and_fat: Quantity  # what they absorb
    haemoglobin: Quantity  # in whole blood, over the tables'

    @property
    def size(self) -> int:
        return self[-1].span.stop


def _surface_modes(cells: Cells, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Modes of the log light, and those in which wavelengths differ. Light does not vary smoothly round a corner."""
    lattice, part = cells.lattice, np.zeros(len(surface), int)
    index = np.unravel_index(surface, lattice.shape)
    for axis, end in np.argwhere(cells.lit_faces):
        part[index[axis] == (lattice.shape[axis] - 2 if end else 1)] = 1 + 2 * axis + end
    modes, coloured = [], []
    for number in np.unique(part):
        sizes = beliefs.BORDER_LIGHT if number else beliefs.SURFACE_LIGHT
        own = smooth_modes(
            cells.positions[surface[part == number]], sizes, MOST_MODES[lattice.ndim] // (3 if number else 1), 0.004
        )
        modes.append(np.zeros((len(own), len(surface))))
        modes[-1][:, part == number] = own
        coloured.append(beliefs.BORDER_COLOUR * modes[-1][: 3 * bool(number)])
    return np.vstack(modes), np.vstack(coloured)


def _light(cells: Cells, surface: np.ndarray, stated: Stated) -> np.ndarray:
    modes, coloured = _surface_modes(cells, surface)
    each, same_light = np.eye(len(stated.wavelengths)), 1.0 * (np.unique(stated.lights)[:, None] == stated.lights)
    even = np.ones((1, len(surface)))
    gain = beliefs.PULSE_ENERGY if stated.pulse_energies else UNKNOWN_SCALE
    parts = [(same_light, UNKNOWN_SCALE * even), (same_light, modes)]
    parts += [(each, gain * even), (each, coloured)] if len(each) > len(same_light) else []
    return np.concatenate([np.einsum("ai,ms->amis", *part).reshape(-1, len(each), len(surface)) for part in parts])


def _gain(cells: Cells, doubt: float) -> np.ndarray:
    """Modes of an image's slow error as a share of it: smooth ones, and one that grows with depth."""
    if not doubt:
        return np.zeros((0, cells.lattice.size))
    smooth = smooth_modes(cells.positions, {2 * beliefs.HAZE_LENGTH * cells.size: 0.5}, MOST_MODES[2] // 3)
    return doubt * np.vstack([smooth, 2 * np.tanh(cells.depth.clip(0))])


def build_unknowns(cells: Cells, surface: np.ndarray, stated: Stated, observed: Observed) -> Unknowns:
    """On the host."""
    haze = observed.haze
    every = np.ones((1, len(stated.wavelengths)))
    own_haze = np.einsum("ai,mic->amic", np.eye(every.size), haze.own).reshape(-1, *haze.level.shape)
    parts = [
        (stated.light[:, surface], _light(cells, surface, stated)),
        (haze.level, np.concatenate([haze.shared, own_haze])),
        (0 * haze.level, _gain(cells, observed.doubt)[:, None] * every.T),
        (
            (beliefs.SKIN_SHARE + beliefs.SHEET_IN_BAND * (not observed.hears_bulk)) * every[0],
            beliefs.SKIN_LOSS * every,
        ),
        (beliefs.FIRST_LAYER * every[0], beliefs.FIRST_LAYER_SPREAD * every),
        (0 * every[0], stated.slice.spread * every),
        (stated.slice.fading[0] * every[0], stated.slice.fading[1] * every),
        stated.scattering,
        stated.bulk,
        stated.water_and_fat,
        (0 * every[0], beliefs.HAEMOGLOBIN * every),
    ]
    ends = np.cumsum([len(loadings) for _, loadings in parts]).tolist()
    return Unknowns(*(Quantity(*part, slice(end - len(part[1]), end)) for part, end in zip(parts, ends)))
