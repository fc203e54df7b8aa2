"""DECC-G: cooperative coevolution with random grouping and adaptive weighting."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._checks import whole_number
from jaxeda.algorithms.coevolution.decc import DECC, WHOLE, CoevolutionState, Scene
from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.algorithms.coevolution.loop import with_context
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any, either
from jaxeda.numerics.linalg import nonzero
from jaxeda.operators import sansde
from jaxeda.operators.differential import crossover_mask
from jaxeda.operators.draws import distinct_others, index_below, permutation
from jaxeda.operators.repair import reflect_remainder
from jaxeda.strategy import Batch, Stage, Start
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted

CONTEXT, WORST, RANDOM, IDLE = range(4)
_SCALE, _RATE = 0.5, 0.9
# How far a multiplier may go where no bound stops it.
_UNBOUNDED_WEIGHT = 5


class Weighting(NamedTuple):
    """The search for one multiplier per group of the cycle just ended.

    Attributes:
        labels: That cycle's groups.
        subject: Which point is being weighted, or ``IDLE``.
        row, point: Its member, and its coordinates before the weighting.
        low, high: Each multiplier's range.
        weights, fitness, trials: The search's population, its values, and the batch that was asked for.
        step: The batches done for this subject.
    """

    labels: Array
    subject: Array
    row: Array
    point: Array
    low: Array
    high: Array
    weights: Array
    fitness: Array
    trials: Array
    step: Array


class AtRandom(NamedTuple):
    max_group_size: int

    def first_memory(self, key: Array, start: Start, population: Array) -> Weighting:
        size, dims = population.shape
        weights, zero = jnp.ones((size, -(-dims // self.max_group_size))), jnp.zeros((), np.int32)
        ranges = weights[0], weights[0]
        labels = jnp.zeros(dims, np.int32)
        return Weighting(
            labels, zero + IDLE, zero, start.centre, *ranges, weights, jnp.zeros(size), weights, zero
        )

    def regroup(self, key: Array, memory: Weighting, scene: Scene, params: Any) -> tuple[Groups, Weighting]:
        return Groups.cut(permutation(key, len(scene.context)), self.max_group_size), memory


class DECC_G(DECC):
    """Groups variables at random in each cycle, then rescales whole groups (Yang, Tang and Yao 2008).

    After a cycle the context, the worst member and a random member each get a search by DE/rand/1/bin for
    one multiplier per group, as long as a visit. Multipliers keep the point in the bounds.

    Example:
        ``jaxeda.run(DECC_G(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    group_size: int = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(group_size=whole_number("group_size", self.group_size))

    def default_population_size(self) -> int:
        return 100

    @property
    def grouper(self) -> AtRandom:
        return AtRandom(self.group_size)

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._weigh_or_propose, self._select_or_absorb),)

    @Admitting
    def _weigh_or_propose(
        self, key: Array, state: CoevolutionState, params: Any
    ) -> tuple[Proposal, CoevolutionState]:
        return either(
            state.memory.subject != IDLE,
            lambda: self._propose_weighted(key, state),
            lambda: self._propose_batch.proposal(key, state, params),
        )

    def _select_or_absorb(
        self, key: Array, batch: Batch, state: CoevolutionState, params: Any
    ) -> CoevolutionState:
        def absorb() -> CoevolutionState:
            cycle_ended = (state.visit_step == WHOLE) & (state.cycles > 0)
            begun = cond_any(
                cycle_ended,
                lambda idle: idle._replace(labels=state.groups.labels(), subject=jnp.int32(CONTEXT)),
                state.memory,
            )
            return self._absorb_batch(key, batch, state.replace(memory=begun), params)

        return either(
            state.memory.subject != IDLE, lambda: self._select_weights(batch, state, params), absorb
        )

    def _take_subject(self, unit: Array, state: CoevolutionState, search: Weighting) -> Weighting:
        row = jnp.where(
            search.subject == WORST, jnp.argmax(state.fitness), index_below(unit, self.population_size)
        )
        point = jnp.where(search.subject == CONTEXT, state.context, state.population[row])
        ends = jnp.stack([self.space.lower, self.space.upper]) / nonzero(point)
        low = (
            jnp.full_like(search.low, -jnp.inf)
            .at[search.labels]
            .max(jnp.where(point == 0, -jnp.inf, ends.min(0)))
        )
        high = (
            jnp.full_like(search.high, jnp.inf)
            .at[search.labels]
            .min(jnp.where(point == 0, jnp.inf, ends.max(0)))
        )
        low, high = (
            jnp.nan_to_num(end, posinf=_UNBOUNDED_WEIGHT, neginf=-_UNBOUNDED_WEIGHT) for end in (low, high)
        )
        return search._replace(row=row.astype(np.int32), point=point, low=low, high=high)

    def _propose_weighted(self, key: Array, state: CoevolutionState) -> tuple[Proposal, CoevolutionState]:
        (size, groups), opening = state.memory.weights.shape, state.memory.step == 0
        unit_key, mask_key = random.split(key)
        units = random.uniform(unit_key, (groups + 3, size), self.space.dtype)
        search = cond_any(
            opening, lambda search: self._take_subject(units[0, 0], state, search), state.memory
        )
        scattered = (search.low + (search.high - search.low) * units[3:].T).at[0].set(1)
        a, b, c = (search.weights[rows] for rows in distinct_others(units[:3], size, np.arange(size)))
        mutants = reflect_remainder(a + _SCALE * (b - c), search.low, search.high)
        crossed = jnp.where(crossover_mask(mask_key, jnp.full(size, _RATE), groups), mutants, search.weights)
        trials = jnp.where(opening, scattered, crossed)
        return admitted(self.space, search.point * trials[:, search.labels]), state.replace(
            memory=search._replace(trials=trials)
        )

    def _select_weights(self, batch: Batch, state: CoevolutionState, params: Any) -> CoevolutionState:
        search, best = state.memory, jnp.argmin(batch.fitness)
        taken = (search.step == 0) | sansde.wins(search.fitness, batch.fitness)
        replaces = (search.subject != CONTEXT) & (batch.fitness[best] < state.fitness[search.row])
        row = jnp.where(replaces, search.row, self.population_size)
        finished = search.step >= params.generations_per_visit
        search = search._replace(
            weights=jnp.where(taken[:, None], search.trials, search.weights),
            fitness=jnp.where(taken, batch.fitness, search.fitness),
            subject=search.subject + finished,
            step=jnp.where(finished, 0, search.step + 1),
        )
        return with_context(state, batch).replace(
            population=state.population.at[row].set(batch.points[best], mode="drop"),
            fitness=state.fitness.at[row].set(batch.fitness[best], mode="drop"),
            memory=search,
        )
