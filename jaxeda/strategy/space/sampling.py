"""Drawing points of a space from a normal model."""

from collections.abc import Callable

from jax import Array

from jaxeda.models.gaussian import unit_noise
from jaxeda.numerics.linalg import triangular_product
from jaxeda.strategy.space.space import Space


def normal_points(
    key: Array, space: Space, count: int, factor: Array, uniform: Array, placed: Callable[[Array], Array]
) -> Array:
    """``count`` admitted points without NaN, each ``placed`` by an offset from N(0, factor factor^T).

    ``factor`` is lower-triangular. The coordinates marked ``uniform`` get uniform noise of the same variance.
    """
    noise = unit_noise(key, count, uniform)
    return triangular_product(noise, factor, lambda offsets: space.admit(space.without_nan(placed(offsets))))
