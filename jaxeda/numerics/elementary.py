"""Elementary functions that vectorise on a CPU, where XLA calls the scalar C library in float64."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Taylor series of sin(pi r) / r in r^2, highest power first: exact to rounding for |r| <= 1/2.
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)
# The same to float32's rounding: a least-squares fit at Chebyshev nodes.
_SINE_FIT = (0.07765766017, -0.5982912856, 2.550077523, -5.167710084, 3.14159264)
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(10, -1, -1))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10, -1, -1))
_ONE_BITS, _SQRT_HALF_BITS, _TWO_52_BITS = np.array([1, math.sqrt(0.5), 2.0**52]).view(np.int64).tolist()


def clamp(x: Array, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Array:
    """``jnp.clip`` in one instruction a bound; NaN still passes through."""
    x = jnp.where(x < lower, lower, x)
    return jnp.where(x > upper, upper, x)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Horner's rule, highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for coefficient in coefficients[2:]:
        total = total * x + coefficient
    return total


def central_sinpi(r: Array) -> Array:
    """sin(pi r) for |r| <= 1/2."""
    terms = _SINE_SERIES if r.dtype == np.float64 else _SINE_FIT
    return r * polynomial(terms, r * r)


def sinpi_squared(x: Array) -> Array:
    """sin(pi x)^2, with full relative accuracy near its zeros."""
    return central_sinpi(x - jnp.round(x)) ** 2


def sinpi(x: Array) -> Array:
    """sin(pi x)."""
    r = x - 2 * jnp.round(0.5 * x)
    return central_sinpi(jnp.where(r > 0.5, 1 - r, jnp.where(r < -0.5, -1 - r, r)))


def cospi(x: Array) -> Array:
    """cos(pi x)."""
    return 1 - 2 * sinpi_squared(0.5 * x)


def central_exp(x: Array) -> Array:
    """exp(x) for |x| <= 0.1."""
    return polynomial(_EXP_SERIES, x)


def positive_log(x: Array) -> Array:
    """ln(x) for a positive, finite, normal x."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # The mantissa is moved into [sqrt(1/2), sqrt(2)), where the series of atanh converges fast.
    pattern = lax.bitcast_convert_type(x, np.int64) + (_ONE_BITS - _SQRT_HALF_BITS)
    mantissa = lax.bitcast_convert_type((pattern & (2**52 - 1)) + _SQRT_HALF_BITS, np.float64)
    # Few CPUs convert 64-bit integers in vectors, so the exponent is read from the last bits of 2^52.
    biased = lax.bitcast_convert_type(
        lax.shift_right_logical(pattern, np.int64(52)) | _TWO_52_BITS, np.float64
    )
    ratio = (mantissa - 1) / (mantissa + 1)
    return (biased - (2.0**52 + 1023)) * math.log(2) + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
