"""What the particle swarms share: particles, their speed limit and their inertia."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.population import PopulationState, PopulationStrategy
from jaxeda.operators.velocity import next_velocity
from jaxeda.strategy import Params, Start, budget, number, record

if TYPE_CHECKING:
    import optax


@record
class SwarmParams(Params):
    """Attributes:
    acceleration: The pull towards each guide (c).
    inertia_start, inertia_end: The inertia moves linearly between them over ``max_evals``.
    max_velocity: As a share of the box's width; without a box, of ``std_init / 0.3``.
    max_evals: The budget. ``run`` sets it.
    """

    acceleration: float = number(1.49618, minimum=0)
    inertia_start: float = number(0.7298)
    inertia_end: float = number(0.7298)
    max_velocity: float = number(0.2, minimum=0)
    max_evals: float = budget(3_000_000)


@record
class SwarmState(PopulationState):
    """``population`` holds the personal bests, and ``width`` the range that limits each velocity."""

    position: Array
    velocity: Array
    width: Array


class ParticleSwarm(PopulationStrategy):
    """Attributes:
    inertia_schedule: An optax schedule of the generation, in place of the linear one.
    """

    inertia_schedule: "optax.Schedule | None" = None

    function_settings: ClassVar[tuple[str, ...]] = (*PopulationStrategy.function_settings, "inertia_schedule")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.inertia_schedule is None or callable(self.inertia_schedule)):
            raise TypeError(
                f"inertia_schedule is {self.inertia_schedule!r}; give an optax schedule, "
                "or set params.inertia_start and params.inertia_end"
            )

    def _first_swarm(self, key: Array, start: Start) -> dict[str, Any]:
        members, (low, high) = self._first_population(key, start), start.box()
        position = members["population"]
        return members | {"position": position, "velocity": jnp.zeros_like(position), "width": high - low}

    def _inertia(self, state: SwarmState, params: SwarmParams) -> Array:
        if self.inertia_schedule is not None:
            return jnp.asarray(self.inertia_schedule(state.generation_counter), self.space.dtype)
        elapsed = jnp.minimum(state.num_evals.astype(self.space.dtype) / params.max_evals, 1)
        return params.inertia_start + (params.inertia_end - params.inertia_start) * elapsed

    def _moved(
        self, pull: Callable[[Array], Array], draws: Array, state: SwarmState, params: SwarmParams
    ) -> tuple[Array, Array]:
        """The next positions and velocities. A particle that is yet to be evaluated stays put."""
        inertia, limit = self._inertia(state, params), params.max_velocity * state.width
        waits = state.fresh[:, None]
        velocity = next_velocity(
            state.velocity, inertia, lambda draws: params.acceleration * pull(draws), draws, limit, waits
        )
        return jnp.where(waits, state.position, state.position + velocity), velocity
