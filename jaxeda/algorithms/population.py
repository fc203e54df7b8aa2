"""What algorithms share whose members each keep their best point."""

from typing import Any, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxeda._types import PyTree
from jaxeda.operators.repair import halfway_to_bound
from jaxeda.strategy import Batch, Stage, Start, State, Strategy, record
from jaxeda.strategy.contract.records import Evaluate


@record
class PopulationState(State):
    """Attributes:
    population, fitness: Each member's best point and its raw value.
    fresh: Members that are yet to be evaluated. They are asked for as they are.
    """

    population: Array
    fitness: Array
    fresh: Array

    def revalued(self, evaluate: Evaluate) -> Self:
        return super().revalued(evaluate).with_values(evaluate, fitness=self.population)


StateT = TypeVar("StateT", bound=PopulationState)


class PopulationStrategy(Strategy):
    """Members are compared with earlier batches only, so ``fitness_shaping_fn`` has no effect."""

    def get_population(self, state: PopulationState) -> PyTree:
        return self.space.unravel(state.population)

    def _first_population(self, key: Array, start: Start) -> dict[str, Any]:
        population, fitness, fresh = start.population(key, self.population_size)
        return start.common | {"population": population, "fitness": fitness, "fresh": fresh}


def unless_fresh(trials: Array, state: PopulationState) -> Array:
    return jnp.where(state.fresh[:, None], state.population, trials)


def replace_members(won: Array, batch: Batch, state: StateT) -> StateT:
    """Put each row that ``won``, and each fresh one, in its member's place."""
    taken = won | state.fresh
    return state.replace(
        population=jnp.where(taken[:, None], batch.points, state.population),
        fitness=jnp.where(taken, batch.fitness, state.fitness),
        fresh=jnp.zeros_like(state.fresh),
    )


class GreedyPopulation(PopulationStrategy):
    """The frame of Dong, Zhou and Zhang (2016): 150 members, each replaced by its trial if that is better.

    A coordinate that leaves the box goes halfway from its parent to the bound. A subclass writes ``_trials``.
    """

    def default_population_size(self) -> int:
        return 150

    def initial_state(self, key: Array, start: Start, params: Any) -> PopulationState:
        return PopulationState(**self._first_population(key, start))

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_trials, self._select),)

    def _trials(self, key: Array, state: PopulationState, params: Any) -> Array:
        raise NotImplementedError

    def _propose_trials(self, key: Array, state: StateT, params: Any) -> tuple[Array, StateT]:
        trials = self._trials(key, state, params)
        trials = halfway_to_bound(trials, state.population, self.space.lower, self.space.upper)
        return unless_fresh(trials, state), state

    def _select(self, key: Array, batch: Batch, state: StateT, params: Any) -> StateT:
        return replace_members(batch.fitness < state.fitness, batch, state)
