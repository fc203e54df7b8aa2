"""Elementary functions that vectorise on a CPU, where XLA calls the scalar C library in float64."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

# Taylor series of sin(pi r) / r in r^2, highest power first: exact to rounding for |r| <= 1/2.
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)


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
    terms = _SINE_SERIES if r.dtype == np.float64 else _SINE_SERIES[-7:]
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
