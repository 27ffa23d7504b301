"""What every term of the objective is."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.tissue.fit.image import Image
from qpat_gpu.tissue.fit.light import Point
from qpat_gpu.tissue.fit.scene import Scene


class Sample(NamedTuple):
    """What some terms need beyond the cells. On the host."""

    pixels: np.ndarray  # (images, *grid)
    labels: np.ndarray  # of regions that are stated to be uniform, per cell; -1 where two mix
    dyes: np.ndarray  # (dyes, images): the spectra of those that were named


class Expansion(NamedTuple):
    """A term near a point, as |residual + apply(step)|² / 2. That has its gradient, and a Gauss-Newton curvature."""

    residual: Array
    apply: Callable[[Point], Array]  # the step may have a leading axis
    add_gradient: Callable[[Array, Point], None]  # the transpose, added to the second argument
    stiffness: tuple[Array, Array] = (0.0, 0.0)
    """Each cell's own curvature per image, when all images change alike and when they change against each other."""


class Term:
    evidence = "the image's fading and shadows"
    """What a level that rests on this term rests on, in the report's words."""

    def __init__(self, scene: Scene, sample: Sample) -> None:
        self.scene, self.xp = scene, scene.xp

    @property
    def applies(self) -> bool:
        return True

    def learn(self, point: Point, image: Image, tension: Array) -> Array:
        """Set the scales that are taken from the estimate. They stay fixed during a step.

        Returns how fast the term would grow if each cell's contrast did. `tension` is that of the terms before it.
        """
        return 0.0

    def cost(self, point: Point, image: Image) -> Array:
        return (self.expand(point, image).residual ** 2).sum() / 2

    def expand(self, point: Point, image: Image) -> Expansion:
        raise NotImplementedError


def split(values: Array) -> tuple[Array, Array]:
    """(..., images, places) as its brightness, which is the mean over the images, and its colour, which is the rest."""
    brightness = values.mean(axis=-2, keepdims=True)
    return brightness, values - brightness


def weigher(by_brightness: Array, by_colour: Array, images: int) -> Callable[[Array], Array]:
    """The symmetric map whose squared norm is by_brightness × brightness² + by_colour × the sum of colour²."""
    colour = by_colour**0.5
    excess = (by_brightness / images) ** 0.5 - colour
    return lambda values: colour * values + excess * values.mean(axis=-2, keepdims=True)
