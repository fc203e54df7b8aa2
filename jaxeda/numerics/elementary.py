"""Elementary functions that vectorise on a CPU, where XLA calls the scalar C library in float64."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.numerics.fusion import entrywise

# Taylor series of sin(pi r) / r in r^2, highest power first: exact to rounding for |r| <= 1/2.
_SINE_SERIES = tuple(
    (-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1)
)
# The same to float32's rounding: a least-squares fit at Chebyshev nodes.
_SINE_FIT = (0.07765766017, -0.5982912856, 2.550077523, -5.167710084, 3.14159264)
# Chebyshev interpolants, each within 1e-15 on its range: sin(2 pi r) / r and 2 atanh(r) / r in r^2, e^r, 2^r.
_TURN_FIT = (
    -0.6925067010720717, 3.817365633469135, -15.09450614073429, 42.05868995395094,
    -76.70585968962867, 81.60524927557977, -41.341702240398284, 6.283185307179585,
)  # fmt: skip
_ATANH_FIT = (
    0.14809857144897, 0.153125141119238, 0.18183632204378253, 0.22222197047088985,
    0.2857142876073187, 0.3999999999930194, 0.6666666666666765, 2.0,
)  # fmt: skip
_EXP_FIT = (
    2.480778840305218e-05, 0.000198474710836724, 0.0013888888423789641, 0.008333332868220187,
    0.04166666666679586, 0.16666666666795868, 0.4999999999999999, 0.999999999999999, 1.0,
)  # fmt: skip
_EXP2_FIT = (
    7.072585949269223e-09, 1.0208690299958306e-07, 1.321544258792169e-06, 1.5252657260200837e-05,
    0.0001540353044173605, 0.0013333558230164974, 0.009618129107606888, 0.05550410866444772,
    0.24022650695910097, 0.69314718055995, 1.0,
)  # fmt: skip
_ONE_BITS, _SQRT_HALF_BITS, _TWO_52_BITS = np.array([1, math.sqrt(0.5), 2.0**52]).view(np.int64).tolist()


def clamp(x: Array, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Array:
    """``jnp.clip`` in one instruction a bound; NaN still passes through."""
    x = jnp.where(x < lower, lower, x)
    return jnp.where(x > upper, upper, x)


def golden_shares(count: int) -> np.ndarray:
    """Multiples of the golden ratio modulo 1, which spread evenly and keep neighbours far apart."""
    return np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1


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


def sine_of_turns(x: Array) -> Array:
    """sin(2 pi x) in fewer steps than ``sinpi``, but with no relative accuracy near its zeros."""
    x = x - 0.25
    r = 0.25 - jnp.abs(x - jnp.round(x))
    return r * polynomial(_TURN_FIT, r * r)


def central_exp(x: Array) -> Array:
    """exp(x) for |x| <= 0.1."""
    return polynomial(_EXP_FIT, x)


def exp2(x: Array) -> Array:
    """2^x, for x above -1022."""
    if x.dtype != np.float64:
        return jnp.exp2(x)
    return lax.platform_dependent(x, cpu=_exp2_by_series, default=jnp.exp2)


def _exp2_by_series(x: Array) -> Array:
    x = jnp.where(x > 1024, 1024, x)
    whole = jnp.round(x)
    power = lax.bitcast_convert_type(whole + (2.0**52 + 1023), np.int64) << 52
    return lax.bitcast_convert_type(power, np.float64) * polynomial(_EXP2_FIT, x - whole)


@jax.custom_jvp
def log_of_size(x: Array) -> Array:
    """ln|x| for a finite x. At zero it is about that of the smallest normal number."""

    def plain(x: Array) -> Array:
        return jnp.log(jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny))

    if x.dtype != np.float64:
        return plain(x)
    return lax.platform_dependent(x, cpu=_log_by_series, default=plain)


def _log_by_series(x: Array) -> Array:
    def pattern(x: Array) -> Array:
        # The mantissa is moved into [sqrt(1/2), sqrt(2)), where the series of atanh converges fast.
        return lax.bitcast_convert_type(jnp.abs(x), np.int64) + (_ONE_BITS - _SQRT_HALF_BITS)

    def ratio(x: Array) -> Array:
        mantissa = lax.bitcast_convert_type((pattern(x) & (2**52 - 1)) + _SQRT_HALF_BITS, np.float64)
        return (mantissa - 1) / (mantissa + 1)

    def total(x: Array, ratio: Array) -> Array:
        # Few CPUs convert 64-bit integers in vectors, so the exponent is read from the last bits of 2^52.
        exponent = lax.shift_right_logical(pattern(x), np.int64(52)) | _TWO_52_BITS
        biased = lax.bitcast_convert_type(exponent, np.float64)
        return (biased - (2.0**52 + 1023)) * math.log(2) + ratio * polynomial(_ATANH_FIT, ratio * ratio)

    # Left to itself, XLA writes the total over the ratio, and JAX 0.10 then makes no vectors.
    return entrywise(total, x, entrywise(ratio, x))


# Gradients do not pass through bit patterns.
log_of_size.defjvps(lambda tangent, _, x: tangent / jnp.where(x == 0, jnp.inf, x))
