"""What every artefact is: a way in which the image is not the light that was absorbed there.

    artefact = spectrum × (size + sum over k of z_k × shape_k),    z ~ N(0, 1)

It is either a background that adds to the image, or the logarithm of a gain on it. The fit finds each z, and the
intervals get what it leaves open. An artefact also scatters from place to place, which no fit can follow. That counts
as noise in the fit, and as an error with the artefact's spectrum in the intervals.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np


class Artefact(NamedTuple):
    mean: np.ndarray  # (images, cells)
    modes: np.ndarray  # (weights, images, cells)
    scatter: np.ndarray  # (images, cells): an SD, in the images' unit
    is_gain: bool = False

    @classmethod
    def of(
        cls,
        spectrum: np.ndarray,
        size: np.ndarray | float = 0.0,
        shapes: Iterable[np.ndarray | float] = (),
        scatter: np.ndarray | float = 0.0,
    ) -> Artefact:
        """A background. `spectrum` is (images, cells). The size, each shape and the scatter are numbers or (cells,)."""
        modes = np.reshape([shape * spectrum for shape in shapes], (-1, *spectrum.shape))
        return cls(size * spectrum, modes, abs(scatter * spectrum))

    def of_images(self, chosen: np.ndarray) -> Artefact:
        return self._replace(mean=self.mean[chosen], modes=self.modes[:, chosen], scatter=self.scatter[chosen])
