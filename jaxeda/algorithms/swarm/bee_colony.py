"""ABC: the artificial bee colony."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.limits import check_pairs_fit
from jaxeda.algorithms.population import PopulationState, PopulationStrategy, replace_members
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any
from jaxeda.numerics.linalg import matmul, nonzero
from jaxeda.operators.draws import index_avoiding, index_below
from jaxeda.strategy import Batch, Params, Stage, Start, number, record


@record
class ABCParams(Params):
    """Attributes:
    patience: A source is given up after more failures in a row than this, per dimension.
    fitness_unit: The 1 in the onlookers' weight 1 / (1 + f), which is absolute.
    """

    patience: float = number(50, minimum=0)
    fitness_unit: float = number(1.0, minimum=1e-300)


@record
class ABCState(PopulationState):
    """``population`` holds the food sources.

    Attributes:
        failures: Each source's failed moves in a row.
        visited: The source that each onlooker chose.
        low, high: The box that scouts draw from.
    """

    failures: Array
    visited: Array
    low: Array
    high: Array


class ABC(PopulationStrategy):
    """Sources improved one coordinate at a time, the better ones more often (Karaboga and Basturk 2007).

    A generation has two stages: a move from every source, and as many from sources drawn in proportion to
    1 / (1 + f). Departures: a stage's moves are made together, and the best on each source wins. A scout's
    new source is evaluated in place of that source's next move.

    Example:
        ``jaxeda.run(ABC(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = ABCParams

    def __post_init__(self) -> None:
        super().__post_init__()
        check_pairs_fit(self, self.population_size)

    def default_population_size(self) -> int:
        return 50

    def initial_state(self, key: Array, start: Start, params: ABCParams) -> ABCState:
        zeros, (low, high) = jnp.zeros(self.population_size, np.int32), start.box()
        return ABCState(
            **self._first_population(key, start), failures=zeros, visited=zeros, low=low, high=high
        )

    def stages(self) -> tuple[Stage, ...]:
        size = self.population_size
        return Stage(size, self._employ, self._keep_moves), Stage(size, self._look_on, self._keep_best_moves)

    def _moves(self, units: Array, sources: Array, state: ABCState) -> Array:
        x, coordinate = state.population, index_below(units[0], self.num_dims)
        gap = x[sources, coordinate] - x[index_avoiding(units[1], len(x), [sources]), coordinate]
        step = jnp.where(state.fresh[sources], 0, (2 * units[2] - 1) * gap)
        return x[sources].at[np.arange(len(x)), coordinate].add(step)

    def _employ(self, key: Array, state: ABCState, params: ABCParams) -> tuple[Array, ABCState]:
        units = random.uniform(key, (3, self.population_size), self.space.dtype)
        return self._moves(units, jnp.arange(self.population_size, dtype=np.int32), state), state

    def _keep_moves(self, key: Array, batch: Batch, state: ABCState, params: ABCParams) -> ABCState:
        won = (batch.fitness < state.fitness) | state.fresh
        return replace_members(won, batch, state).replace(failures=jnp.where(won, 0, state.failures + 1))

    def _look_on(self, key: Array, state: ABCState, params: ABCParams) -> tuple[Array, ABCState]:
        size, f = self.population_size, state.fitness / params.fitness_unit
        units = random.uniform(key, (4, size), self.space.dtype)
        weights = jnp.nan_to_num(jnp.where(f >= 0, 1 / (1 + jnp.abs(f)), 1 - f))
        weights = jnp.where(weights.max() > 0, weights / nonzero(weights.max()), 1)
        wheel = matmul(np.tri(size, dtype=weights.dtype), weights)
        visited = jnp.sum(units[3, :, None] * wheel[-1] >= wheel[None, :-1], axis=1, dtype=np.int32)
        return self._moves(units[:3], visited, state), state.replace(visited=visited)

    def _keep_best_moves(self, key: Array, batch: Batch, state: ABCState, params: ABCParams) -> ABCState:
        visits = np.arange(self.population_size)[:, None] == state.visited[None]
        values = jnp.where(visits, batch.fitness[None], jnp.inf)
        best_moves = Batch(batch.points[jnp.argmin(values, axis=1)], values.min(axis=1))
        won = best_moves.fitness < state.fitness
        failures = jnp.where(won, 0, state.failures + visits.sum(axis=1, dtype=np.int32))
        state, tired = replace_members(won, best_moves, state), jnp.argmax(failures)
        abandoned = failures[tired] > params.patience * self.num_dims

        def scout(_: Array) -> Array:
            return state.low + (state.high - state.low) * random.uniform(
                key, (self.num_dims,), self.space.dtype
            )

        return state.replace(
            population=state.population.at[tired].set(cond_any(abandoned, scout, state.population[tired])),
            fresh=state.fresh.at[tired].set(abandoned),
            failures=failures,
        )
