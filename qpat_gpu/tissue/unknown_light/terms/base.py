"""What every term of the objective is: a negative log probability, and its linearisation about a point."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple

import numpy as np

from qpat_gpu.backend import Array
from qpat_gpu.backend.base import Value
from qpat_gpu.backend.fusion import fused
from qpat_gpu.inputs.measurement import Measurement
from qpat_gpu.tissue import priors
from qpat_gpu.tissue.unknown_light.fluence import Point
from qpat_gpu.tissue.unknown_light.maps.pixels import Pixels
from qpat_gpu.tissue.unknown_light.model_image import ModelImage
from qpat_gpu.tissue.unknown_light.scene import Scene


@fused
def _half_square(residual: Array) -> Array:
    return residual**2 / 2


class Linearisation(NamedTuple):
    """A term near a point, as |residual + J step|² / 2. Its gradient is Jᵀ residual, and its curvature JᵀJ."""

    residual: Array
    apply: Callable[[Point], Array]
    """J step. The step may have a leading axis."""
    add_gradient: Callable[[Array, Point], None]
    """Adds Jᵀ times the first argument to the second."""
    brightness_diagonal: Array = None
    colour_diagonal: Array = None
    """(cells,): the diagonal of JᵀJ when all images change alike, and when they change against each other. These
    only precondition the steps."""
    slopes: Array = None
    """Jᵀ itself, as (weights, residuals), of a term that sees only the weights."""

    @classmethod
    def of_weights(cls, residual: Array, slopes: Array) -> Linearisation:
        def add_gradient(residual: Array, gradient: Point) -> None:
            gradient.weights[:] += slopes @ residual

        return cls(residual, lambda step: step.weights @ slopes, add_gradient, slopes=slopes)


class Term:
    evidence: ClassVar[str] = "the image's fading and shadows"
    """What the report names, where the absorption's level rests on this term."""
    resists_weights: ClassVar[bool] = True
    """False if the cells follow the weights in just the way that leaves this term as it is."""
    contrast_slope: Array = 0.0
    """(cells,): how fast the term would grow if each cell's contrast did. Only `Jacobian` reads it."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.xp = scene, scene.xp

    @staticmethod
    def example(forearm: Measurement) -> Measurement:
        """A measurement to which the term applies, made from a labelled forearm. The gradient test runs on it."""
        return forearm

    @property
    def applies(self) -> bool:
        return True

    def update_scales(self, point: Point, image: ModelImage, contrast_slope: Array) -> None:
        """Set what is taken from the estimate and stays fixed during a step. `contrast_slope` is the earlier terms'."""

    def cost(self, point: Point, image: ModelImage) -> Array:
        return _half_square(self.linearise(point, image).residual).sum()

    def linearise(self, point: Point, image: ModelImage) -> Linearisation:
        raise NotImplementedError

    @staticmethod
    def on_pixels(absorption: Array, pixels: Pixels) -> Array:
        """A term acts on the cells, and so on the fluence. Here it may act on the maps (wavelengths, pixels) too."""
        return absorption


class AtLastPoint(Generic[Value]):
    """A function of a point that keeps its last value: a step asks for the scales, the slopes and the cost at one."""

    def __init__(self, function: Callable[[Point], Value]) -> None:
        self._function = function
        self._last: tuple[Point, Value] | None = None

    def __call__(self, point: Point) -> Value:
        return self._last[1] if self._last is not None and self._last[0] is point else self.renewed(point)

    def renewed(self, point: Point) -> Value:
        self._last = point, self._function(point)
        return self._last[1]


def brightness_and_colour(values: Array) -> tuple[Array, Array]:
    """Of (..., images, places): the mean over the images, and the rest."""
    brightness = values.mean(axis=-2, keepdims=True)
    return brightness, values - brightness


@fused
def _whitened(values: Array, brightness: Array, on_colour: Array, more_on_brightness: Array) -> Array:
    return on_colour * values + more_on_brightness * brightness


@fused
def _whitening(brightness_precision: Array, colour_precision: Array, images: int) -> tuple[Array, Array]:
    on_colour = np.sqrt(colour_precision)
    return on_colour, np.sqrt(brightness_precision / images) - on_colour


def whitener(brightness_precision: Array, colour_precision: Array, images: int) -> Callable[[Array], Array]:
    """The symmetric map W with |W x|² = brightness_precision × brightness² + colour_precision × the sum of colour²."""
    on_colour, more_on_brightness = _whitening(brightness_precision, colour_precision, images)
    return lambda values: _whitened(values, values.mean(axis=-2, keepdims=True), on_colour, more_on_brightness)


@fused
def student_loss(square: Array) -> Array:
    """ν/2 log(1 + r²/ν) for a squared residual r². It is r²/2 at first, and an outlier costs little more."""
    return priors.student_degrees / 2 * np.log1p(square / priors.student_degrees)


@fused
def student_weight(square: Array) -> Array:
    """1 / (1 + r²/ν): the weight with which least squares has the gradient of `student_loss`."""
    return 1 / (1 + square / priors.student_degrees)


@fused
def student_cost(residual: Array) -> Array:
    """`student_loss`, from the residual itself."""
    return student_loss(residual**2)


@fused
def student_scale(residual: Array) -> Array:
    """The factor on a residual with which least squares has the gradient of `student_cost`."""
    return np.sqrt(student_weight(residual**2))
