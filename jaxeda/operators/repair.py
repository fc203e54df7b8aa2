"""Ways to bring a point back into its box. The strategy clips whatever is still outside."""

import numpy as np
from jax import Array

from jaxeda.numerics.elementary import clamp


def reflect(x: Array, lower: np.ndarray, upper: np.ndarray) -> Array:
    """Mirror each violating coordinate in the bound that it crossed, once."""
    if np.isinf(lower).all() and np.isinf(upper).all():
        return x
    nearest = clamp(x, lower, upper)
    return nearest + (nearest - x)
