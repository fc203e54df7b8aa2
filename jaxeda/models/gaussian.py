"""The multivariate normal distribution, held as a mean and a factor of the covariance.

The covariance itself is never formed at its own scale, where the squares of a converged or
diverging population would underflow or overflow.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.numerics import random
from jaxeda.numerics.branching import first_step_cond
from jaxeda.numerics.linalg import cholesky, eigh, gram, in_own_units, matmul, nonzero, solve_lower

# Of a uniform distribution, in standard deviations.
UNIFORM_WIDTH = 12**0.5


def weighted_mean(points: Array, weights: Array | np.ndarray | None = None) -> Array:
    """The mean of the rows, for weights that sum to 1 (by default, equal ones)."""
    if weights is None:
        weights = np.full(len(points), 1 / len(points))
    # Offsets from one row stay accurate when the rows agree in most of their digits.
    return points[0] + matmul(jnp.asarray(weights, points.dtype), points - points[0])


def moment_factor(points: Array, centre: Array) -> Array:
    """A lower-triangular L with L L^T = the mean over the rows of (x - centre)(x - centre)^T."""
    scaled, scale = in_own_units(points, centre)
    return scale[:, None] * cholesky(gram(scaled) / len(points))


def principal_axes(points: Array) -> Array:
    """The eigenvectors of the rows' covariance, as columns."""
    offsets = points - weighted_mean(points)
    scaled = offsets / nonzero(jnp.abs(offsets).max())
    return eigh(gram(scaled))[1]


def whiten(offset: Array, factor: Array) -> Array:
    """``offset`` in standard deviations of a lower-triangular ``factor``; 0 along collapsed axes."""
    scale = jnp.abs(factor).max(axis=1)
    collapsed = scale == 0
    unit = factor / nonzero(scale)[:, None] + jnp.diag(collapsed.astype(factor.dtype))
    return solve_lower(unit, jnp.where(collapsed, 0, offset / nonzero(scale)))


def unit_noise(key: Array, count: int, uniform: Array) -> Array:
    """Float32 draws of mean 0 and variance 1: normal, but uniform in the coordinates so marked."""
    normal_key, uniform_key = random.split(key)

    def flatten(noise: Array) -> Array:
        return jnp.where(
            uniform, UNIFORM_WIDTH * (random.uniform(uniform_key, noise.shape, np.float32) - 0.5), noise
        )

    return first_step_cond(
        uniform.any(), flatten, random.normal(normal_key, (count, len(uniform)), np.float32)
    )
