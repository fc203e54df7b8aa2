"""What the five DECC algorithms share: SaNSDE on each group in turn, and new groups in every cycle."""

from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxeda._types import PyTree
from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.algorithms.coevolution.loop import (
    Coevolution,
    CoevolutionParams,
    LoopState,
)
from jaxeda.numerics import random
from jaxeda.numerics.branching import before_rare, rare_cond, select
from jaxeda.numerics.columns import columns, with_columns
from jaxeda.operators import sansde
from jaxeda.operators.differential import chosen_where
from jaxeda.operators.repair import reflect_remainder
from jaxeda.strategy import Batch, Start, record
from jaxeda.strategy.contract.records import Evaluate

# The value of ``visit_step`` while the members are evaluated whole. A visit counts from 0.
WHOLE = -1


class Scene(NamedTuple):
    """The population between cycles, with the values of its whole rows, and the best point."""

    population: Array
    fitness: Array
    context: Array
    context_fitness: Array


class Grouper(Protocol):
    """Splits the variables at the start of every cycle. Its memory is any pytree."""

    @property
    def max_group_size(self) -> int: ...

    def first_memory(self, key: Array, start: Start, population: Array) -> Any: ...

    def regroup(self, key: Array, memory: Any, scene: Scene, params: Any) -> tuple[Groups, Any]: ...


@record
class CoevolutionState(LoopState):
    """Attributes:
    population, fitness: The members, and their values: whole between cycles, and in the context in a visit.
    cycles: Cycles begun.
    """

    population: Array
    fitness: Array
    cycles: Array
    adaptation: sansde.Adaptation

    @property
    def scene(self) -> Scene:
        return Scene(self.population, self.fitness, self.context, self.context_fitness)

    def revalued(self, evaluate: Evaluate) -> Self:
        labels = self.groups.labels()
        own = (labels == labels[self.groups.order[self.place]]) | (self.visit_step <= 0)
        members = jnp.where(own, self.population, self.context)
        return super().revalued(evaluate).with_values(evaluate, fitness=members)


class DECC(Coevolution):
    """Cycles of visits to groups of variables, each a few generations of SaNSDE in the best point's context.

    A cycle evaluates the members whole, regroups, and visits each group. A visit first evaluates the
    members' values of its variables in the context. All of these evaluations count. A subclass supplies
    ``grouper``. Members are compared across batches only, so ``fitness_shaping_fn`` has no effect.
    """

    min_population_size: ClassVar[int] = sansde.MIN_POPULATION_SIZE
    # Otherwise only the mean of CR outlives a visit, as in the public code of DECC-G.
    keeps_adaptation: ClassVar[bool] = False

    @property
    def grouper(self) -> Grouper:
        raise NotImplementedError

    def default_population_size(self) -> int:
        return 50

    def rare_step_interval(self) -> int:
        # No cycle is shorter, at two generations a visit.
        return 1 + 2 * -(-self.num_dims // self._width)

    def get_population(self, state: CoevolutionState) -> PyTree:
        return self.space.unravel(state.population)

    def initial_state(self, key: Array, start: Start, params: CoevolutionParams) -> CoevolutionState:
        population_key, memory_key = random.split(key)
        population, fitness, _ = start.population(population_key, self.population_size)
        return CoevolutionState(
            **self._first_context(start),
            population=population,
            fitness=fitness,
            memory=self.grouper.first_memory(memory_key, start, population),
            visit_step=jnp.int32(WHOLE),
            cycles=jnp.int32(0),
            adaptation=sansde.initial(self.population_size, self.space.dtype),
        )

    @property
    def _width(self) -> int:
        return min(self.grouper.max_group_size, self.num_dims)

    def _propose_group(
        self, key: Array, variables: Array, count: Array, state: CoevolutionState
    ) -> tuple[Array, CoevolutionState]:
        members = columns(state.population, variables)
        trials, adaptation = sansde.trials(key, members, state.fitness, state.adaptation, count)
        bounds = (columns(bound, variables) for bound in (self.space.lower, self.space.upper))
        values = chosen_where(state.visit_step > 0, reflect_remainder(trials, *bounds), members)
        return values, state.replace(adaptation=adaptation)

    def _surroundings(self, state: CoevolutionState) -> Array:
        whole = state.visit_step == WHOLE
        return before_rare(lambda context: jnp.where(whole, state.population, context), state.context)

    def _absorb_group(
        self, key: Array, variables: Array, count: Array, batch: Batch, state: CoevolutionState, params: Any
    ) -> CoevolutionState:
        whole, evolving = state.visit_step == WHOLE, state.visit_step > 0
        taken = ~evolving | sansde.wins(state.fitness, batch.fitness)
        values = jnp.where(
            taken[:, None], columns(batch.points, variables), columns(state.population, variables)
        )
        population = with_columns(state.population, variables, values)
        adaptation = select(
            evolving, sansde.learn(state.adaptation, state.fitness, batch.fitness), state.adaptation
        )
        if not self.keeps_adaptation:
            afresh = sansde.initial(self.population_size, self.space.dtype, adaptation.mean_rate)
            adaptation = select(evolving, adaptation, afresh)

        leaves = ~whole & (state.visit_step >= params.generations_per_visit)
        place = state.place + jnp.where(leaves, count, 0)
        cycle_ends = place == self.num_dims
        state = state.replace(
            fitness=jnp.where(taken, batch.fitness, state.fitness),
            adaptation=adaptation,
            place=jnp.where(cycle_ends, 0, place),
            visit_step=jnp.where(cycle_ends, WHOLE, jnp.where(leaves, 0, state.visit_step + 1)),
            cycles=state.cycles + whole,
        )

        def regroup(old: tuple[Array, Groups, Any]) -> tuple[Array, Groups, Any]:
            scene = state.scene._replace(population=batch.points)
            new = batch.points, *self.grouper.regroup(key, old[2], scene, params)
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)

        population, groups, memory = rare_cond(whole, regroup, (population, state.groups, state.memory))
        return state.replace(population=population, groups=groups, memory=memory)
