"""Truncation selection and its weights."""

import math

import numpy as np
from jax import Array

from jaxeda.numerics.ranking import order


def share_of(ratio: float, total: int, minimum: int = 1) -> int:
    """ceil(ratio * total), kept from ``minimum`` to ``total``."""
    # Rounded first, as 0.07 * 100 is a little over 7.
    return min(total, max(minimum, math.ceil(round(ratio * total, 9))))


def best_indices(fitness: Array, count: int) -> Array:
    """The rows of the ``count`` lowest values, best first. Ties go to the earlier row."""
    return order(fitness)[:count]


def log_rank_weights(count: int, offset: float) -> np.ndarray:
    """Weights in proportion to ln(count + offset) - ln(rank), summing to 1."""
    weights = np.log(count + offset) - np.log(np.arange(1, count + 1))
    return weights / weights.sum()
