"""Ways to bring a point back into its box. The strategy clips whatever is still outside."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.numerics.elementary import clamp


def reflect(x: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Mirror each violating coordinate in the bound that it crossed, once."""
    if np.isinf(lower).all() and np.isinf(upper).all():
        return x
    nearest = clamp(x, lower, upper)
    return nearest + (nearest - x)


def halfway_to_bound(x: Array, parent: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Put each violating coordinate midway between its parent's and the bound that it crossed."""
    nearest = clamp(x, lower, upper)
    return jnp.where(nearest == x, x, (parent + nearest) / 2)


def fold(x: Array, lower: np.ndarray, upper: np.ndarray) -> tuple[Array, Array]:
    """Mirror ``x`` in the bounds as often as it takes; also say where that was an odd number of times."""
    with np.errstate(over="ignore"):
        width = upper - lower
    closed = np.isfinite(width) & (width > 0)
    mirrored = clamp(x, lower, upper) != x
    if not closed.any():
        return reflect(x, lower, upper), mirrored
    period, origin = np.where(closed, width, 1), np.where(closed, lower, 0)
    # Whole round trips go first, which leaves a point within one reflection of the box.
    trips = jnp.where(closed & mirrored, jnp.floor((x - origin) / period / 2 + 0.25), 0)
    x = x - 2 * trips * period
    return reflect(x, lower, upper), clamp(x, lower, upper) != x


def reflect_remainder(x: Array, lower: Array | np.ndarray, upper: Array | np.ndarray) -> Array:
    """Move in from the crossed bound by the overshoot modulo the width, as SaNSDE's authors do."""
    nearest, width = clamp(x, lower, upper), jnp.asarray(upper) - lower
    closed = jnp.isfinite(width) & (width > 0)
    period, overshoot = jnp.where(closed, width, 1), x - nearest
    return nearest - (overshoot - jnp.where(closed, period * jnp.trunc(overshoot / period), 0))
