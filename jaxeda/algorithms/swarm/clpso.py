"""CLPSO: the comprehensive learning particle swarm optimizer."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.population import replace_members
from jaxeda.algorithms.swarm.base import ParticleSwarm, SwarmParams, SwarmState
from jaxeda.numerics import random
from jaxeda.operators.draws import two_others
from jaxeda.strategy import Batch, Params, Stage, Start, budget, number, record


@record
class CLPSOParams(SwarmParams):
    """Attributes:
    refreshing_gap: Generations without improvement after which a particle gets new exemplars (m).
    learning_min, learning_max: The range, over the particles, of the chance to learn from another.
    """

    acceleration: float = number(1.49445, minimum=0)
    inertia_start: float = number(0.9)
    inertia_end: float = number(0.4)
    max_evals: float = budget(300_000)
    refreshing_gap: float = number(7, 0, 2**30)
    learning_min: float = number(0.05, 0, 1)
    learning_max: float = number(0.5, 0, 1)


@record
class CLPSOState(SwarmState):
    """Attributes:
    exemplars: For each particle and coordinate, whose personal best it learns from.
    stagnation: Generations since each particle improved or got new exemplars.
    """

    exemplars: Array
    stagnation: Array


class CLPSO(ParticleSwarm):
    """A swarm whose particles follow a different exemplar in each coordinate (Liang et al. 2006).

    Departures: the swarm moves as one batch, not one particle after another. A particle outside the
    bounds flies on as published, but the nearest point inside is evaluated where the paper evaluates
    nothing; in many dimensions a run could otherwise go on for ever without spending its budget.

    Example:
        ``jaxeda.run(CLPSO(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = CLPSOParams
    min_population_size: ClassVar[int] = 3

    def default_population_size(self) -> int:
        return 40

    def initial_state(self, key: Array, start: Start, params: CLPSOParams) -> CLPSOState:
        population_key, velocity_key = random.split(key)
        swarm, shape = self._first_swarm(population_key, start), (self.population_size, self.num_dims)
        directions = 2 * random.uniform(velocity_key, shape, self.space.dtype) - 1
        return CLPSOState(
            **swarm | {"velocity": params.max_velocity * swarm["width"] * directions},
            exemplars=jnp.zeros(shape, np.int32),
            stagnation=jnp.full(shape[0], jnp.ceil(params.refreshing_gap), np.int32),
        )

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._fly, self._remember),)

    def _draw_exemplars(self, units: Array, fitness: Array, params: CLPSOParams) -> Array:
        size = self.population_size
        own = np.arange(size, dtype=np.int32)[:, None]
        rise = (np.expm1(10 * own / (size - 1)) / np.expm1(10)).astype(np.float32)
        learns = units[0] < params.learning_min + (params.learning_max - params.learning_min) * rise
        # A particle that would follow only itself learns from another in one coordinate. The lowest of
        # its draws is in a uniformly random one, and is among those that learn if any does.
        learns |= units[0] == units[0].min(axis=1, keepdims=True)
        one, other = two_others(units[1:], size, own)
        return jnp.where(learns, jnp.where(fitness[one] < fitness[other], one, other), own)

    def _fly(self, key: Array, state: CLPSOState, params: CLPSOParams) -> tuple[Array, CLPSOState]:
        units = random.uniform(key, (4, *state.position.shape), np.float32)
        stale = (state.stagnation >= params.refreshing_gap) & ~state.fresh
        exemplars = jnp.where(
            stale[:, None], self._draw_exemplars(units[:3], state.fitness, params), state.exemplars
        )
        guides = jnp.take_along_axis(state.population, exemplars, axis=0, mode="promise_in_bounds")
        position, velocity = self._moved(lambda r: r * (guides - state.position), units[3], state, params)
        stagnation = jnp.where(stale, 0, state.stagnation)
        return position, state.replace(
            position=position, velocity=velocity, exemplars=exemplars, stagnation=stagnation
        )

    def _remember(self, key: Array, batch: Batch, state: CLPSOState, params: CLPSOParams) -> CLPSOState:
        improved = batch.fitness < state.fitness
        stagnation = jnp.where(improved & ~state.fresh, 0, state.stagnation + 1)
        as_asked = batch.points == self.space.admit(state.position)
        position = jnp.where(as_asked, state.position, batch.points)
        return replace_members(improved, batch, state).replace(position=position, stagnation=stagnation)
