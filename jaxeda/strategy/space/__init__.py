"""The search space: any pytree of real and discrete variables, as one flat vector in a box."""

from jaxeda.strategy.space.arrays import as_array, unmasked
from jaxeda.strategy.space.space import SPREAD_PER_WIDTH, Space

__all__ = ["SPREAD_PER_WIDTH", "Space", "as_array", "unmasked"]
