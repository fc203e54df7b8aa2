"""Integers in CMA-ES (Marty et al. 2024): the best samples are centred, and the spread has a floor."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.models.cma import AnyModel, Rates
from jaxeda.numerics.linalg import nonzero

_MOST_FLOOR = 0.2


def centred(ranked: Array, mean: Array, is_integer: np.ndarray) -> Array:
    """``ranked``, where each value of the better half that rounds to another integer than the mean is on it.

    The other values of that half make up for the shift, as far as they can on the way to their own integer.
    """
    best = ranked[: len(ranked) // 2]
    ways = jnp.where(is_integer, jnp.round(best) - best, 0)
    has_left = jnp.round(best) != jnp.round(mean)
    shift = jnp.sum(ways, axis=0, where=has_left)
    opposing = jnp.where(~has_left & (ways * shift < 0), ways, 0)
    share = jnp.minimum(1, -shift / nonzero(opposing.sum(axis=0)))
    return ranked.at[: len(best)].add(jnp.where(has_left, ways, share * opposing))


def floored(model: AnyModel, rates: Rates, is_integer: np.ndarray) -> AnyModel:
    """``model``, wide enough in each integer that some samples still try its neighbours."""
    least = min(_MOST_FLOOR, rates.mu_eff / rates.n) / jnp.sqrt(jnp.diagonal(model.C))
    units = model.std * jnp.abs(model.scale)
    units = jnp.where(is_integer, jnp.maximum(units, least), units)
    return model._replace(std=units.max(), scale=jnp.copysign(units / nonzero(units.max()), model.scale))
