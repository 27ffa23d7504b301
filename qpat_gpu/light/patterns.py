"""Known illuminations described in words: all round, one face of the box, or a Gaussian beam on a face."""

from __future__ import annotations

import re

import numpy as np

from qpat_gpu.errors import InputError
from qpat_gpu.light.geometry import Geometry

USAGE = (
    "Write all, top, bottom, left, right, or a face such as x- or z+; add ,width=W[,centre=C] for a Gaussian beam and "
    ",strength=S to scale it."
)
SIDES = ("top", "bottom", "left", "right")
TOPS = {"y+": ("y+", "y-", "x-", "x+"), "y-": ("y-", "y+", "x-", "x+"), "x-": ("x-", "x+", "y-", "y+")}
"""The faces at a picture's sides, by the face at its top."""


def _options(description: str, parts: list[str]) -> dict[str, list[float]]:
    options = {}
    for part in parts:
        name, _, values = part.replace("center", "centre").partition("=")
        try:
            options[name] = [float(value) for value in values.split(":")]
        except ValueError:
            name = ""
        if name not in ("width", "centre", "strength") or not np.isfinite(options[name]).all():
            raise InputError(f"Cannot read {part!r} in the light {description!r}. {USAGE}")
        if name != "centre" and (len(options[name]) != 1 or options[name][0] <= 0):
            raise InputError(f"The {name} of the light {description!r} must be one positive number.")
    return options


def light_pattern(description: str, geometry: Geometry, top: str | None = None) -> np.ndarray:
    """The illumination that `description` names, on the grid.

    "y-" lights the surface that faces low y, by the cosine of its tilt. `width` is the beam's full width at half
    maximum, and `centre` its distance from the first node along the other axes (A:B in 3D; the middle by default).
    """
    lattice = geometry.lattice
    place, *parts = description.lower().replace(" ", "").split(",")
    place, options = dict(zip(SIDES, TOPS[top or "y+"])).get(place, place), _options(description, parts)
    light = np.zeros(lattice.size)
    if place == "all" and set(options) <= {"strength"}:
        light[geometry.surface] = 1
    elif re.fullmatch(f"[{'xyz'[: lattice.ndim]}][-+]", place) and ("width" in options or "centre" not in options):
        axis = "xyz".index(place[0])
        facets = geometry.facets[2 * axis + (place[1] == "+")]
        light[facets.nodes] = facets.cosine
        across = [other for other in range(lattice.ndim) if other != axis]
        centre = options.get("centre", [(lattice.shape[k] - 1) * lattice.spacing[k] / 2 for k in across])
        if len(centre) != len(across):
            raise InputError(f"The centre of the light {description!r} needs {len(across)} value(s), joined by ':'.")
        if "width" in options:
            position = np.unravel_index(facets.nodes, lattice.shape)
            distance2 = sum((position[k] * lattice.spacing[k] - middle) ** 2 for k, middle in zip(across, centre))
            light[facets.nodes] *= 0.5 ** (4 * distance2 / options["width"][0] ** 2)
    else:
        raise InputError(f"Cannot read the light {description!r} on a {lattice.ndim}D grid. {USAGE}")
    return light.reshape(lattice.shape) * options.get("strength", [1.0])[0]
