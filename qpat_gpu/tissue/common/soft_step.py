"""Weights that change smoothly, for use in place of a threshold."""

from qpat_gpu.backend import Array
from qpat_gpu.backend.fusion import fused


@fused
def _soft_step(value: Array, threshold: Array, power: int) -> Array:
    square = (value / threshold) ** 2  # squaring twice is many times faster than a fourth power
    return 1 - 1 / (1 + square ** (power / 2))


def soft_step(value: Array, threshold: Array, power: int = 4) -> Array:
    """0 well below the threshold and 1 well above it: r⁴ / (1 + r⁴), with r = value / threshold."""
    return _soft_step(value, threshold, power)


def ramp(value: float, start: float, end: float) -> float:
    """Exactly 0 up to `start` and exactly 1 from `end` on, with 3 t² − 2 t³ between them."""
    way = min(max((float(value) - start) / (end - start), 0.0), 1.0)
    return way**2 * (3 - 2 * way)
