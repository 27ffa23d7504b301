"""Random numbers, flights and directions for photons, in single precision and with no branch or library call.

That lets the compiler follow eight or sixteen photons with each instruction.
"""

from __future__ import annotations

from math import factorial
from typing import Any

import numpy as np
from numpy import float32 as single
from numpy import uint32, uint64

from qpat_gpu.backend.cpu.jit import inlined

Words = tuple[Any, Any, Any, Any]
"""The state of Blackman and Vigna's generator xoshiro128+."""
Vector = tuple[Any, Any, Any]

ZERO, HALF, ONE, TWO = single(0), single(0.5), single(1), single(2)
_SINE = tuple(single((-1) ** k / factorial(2 * k + 1)) for k in range(6))
_COSINE = tuple(single((-1) ** k / factorial(2 * k)) for k in range(6))
_ARTANH = tuple(single(1 / (2 * k + 1)) for k in range(6))
_ROOT_HALF_BITS = single(0.5**0.5).view(np.int32)


@inlined
def _hashed(value: Any) -> Any:
    """Steele, Lea and Flood's SplitMix64."""
    value = value * uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> uint64(27))) * uint64(0x94D049BB133111EB)
    return value ^ (value >> uint64(31))


@inlined
def seeded(seed: int, photon: int) -> Words:
    low, high = _hashed(uint64(seed + 2 * photon + 1)), _hashed(uint64(seed + 2 * photon + 2))
    return uint32(low), uint32(low >> uint64(32)), uint32(high), uint32(high >> uint64(32))


@inlined
def uniform(words: Words) -> tuple[Any, Words]:
    """A number strictly between 0 and 1, and the next state."""
    a, b, c, d = words
    top_bits = np.int32(uint32(a + d) >> uint32(9))
    shifted, c, d = uint32(b << uint32(9)), uint32(c ^ a), uint32(d ^ b)
    rotated = uint32(uint32(d << uint32(11)) | (d >> uint32(21)))
    return (single(top_bits) + HALF) * single(2**-23), (uint32(a ^ d), uint32(b ^ c), uint32(c ^ shifted), rotated)


@inlined
def _series(terms: tuple[Any, ...], square: Any) -> Any:
    a, b, c, d, e, f = terms
    return a + square * (b + square * (c + square * (d + square * (e + square * f))))


@inlined
def exponential(number: Any) -> Any:
    """-ln of a uniform number. Written as m 2^e with m near 1, its logarithm is e ln 2 + 2 artanh((m - 1)/(m + 1))."""
    bits = single(number).view(np.int32)
    power = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> np.int32(23))
    mantissa = np.int32(bits - (power << np.int32(23))).view(single)
    ratio = (mantissa - ONE) / (mantissa + ONE)
    return -single(power) * single(np.log(2)) - TWO * ratio * _series(_ARTANH, ratio * ratio)


@inlined
def henyey_greenstein(number: Any, g: Any) -> Any:
    """The cosine of a deflection. This form of the usual one holds for g = 0 too."""
    even = TWO * number - ONE
    inverse = ONE / (ONE + g * even)
    return inverse * (even + g + HALF * g * (ONE - g * g) * (ONE - even * even) * inverse)


@inlined
def deflected(direction: Vector, cosine: Any, number: Any) -> Vector:
    """Turned by the angle of that cosine, toward the azimuth 2π (number - 1/2)."""
    half = single(np.pi) * (number - HALF)
    half_sine, half_cosine = half * _series(_SINE, half * half), _series(_COSINE, half * half)
    sine = np.sqrt(max(ONE - cosine * cosine, ZERO))
    first, second = sine * (ONE - TWO * half_sine * half_sine), sine * TWO * half_sine * half_cosine
    # Two axes across the direction, with no special case at the poles (Duff and others, 2017).
    x, y, z = direction
    sign = ONE if z >= 0 else -ONE
    slope = -ONE / (sign + z)
    x, y, z = (
        cosine * x + first * (ONE + sign * x * x * slope) + second * x * y * slope,
        cosine * y + first * sign * x * y * slope + second * (sign + y * y * slope),
        cosine * z - first * sign * x - second * y,
    )
    to_unit_length = single(1.5) - HALF * (x * x + y * y + z * z)
    return x * to_unit_length, y * to_unit_length, z * to_unit_length
