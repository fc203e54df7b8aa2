"""The velocity update of a particle swarm."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxeda.numerics.elementary import clamp
from jaxeda.numerics.fusion import own_kernel


def next_velocity(
    velocity: Array, inertia: Array, pull: Callable[[Array], Array], draws: Array, limit: Array, waits: Array
) -> Array:
    """inertia * velocity + pull(draws), within ``limit``. A particle that ``waits`` keeps its own."""

    def accelerated(draws: Array) -> Array:
        return jnp.where(waits, velocity, clamp(inertia * velocity + pull(draws), -limit, limit))

    # Fused, this would be computed again for each of its uses.
    return own_kernel(accelerated, draws)
