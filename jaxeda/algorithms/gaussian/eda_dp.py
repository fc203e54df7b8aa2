"""EDA-DP: a univariate EDA with diversity preservation."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeda._checks import real_number
from jaxeda.algorithms.limits import check_pairs_fit
from jaxeda.algorithms.population import PopulationState, PopulationStrategy, replace_members, unless_fresh
from jaxeda.algorithms.truncation import Truncating
from jaxeda.models import univariate
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any
from jaxeda.numerics.linalg import nonzero
from jaxeda.operators.diversity import isolation, linear_ranking, logistic_orbits, reversed_segments
from jaxeda.operators.selection import best_indices
from jaxeda.strategy import Batch, Params, Stage, Start, number, record


@record
class EDADPParams(Params):
    """Attributes:
    step_divisor: A coordinate's step is the population's range in it over this (DIV).
    min_step: The smallest step, in the solution's own units (C_min).
    reversal_probability: The chance that a mutant has a segment of its coordinates reversed.
    chaos: The logistic map's parameter (lambda).
    """

    step_divisor: float = number(15, 1e-6)
    min_step: float = number(0.2, 0)
    reversal_probability: float = number(0.5, 0, 1)
    chaos: float = number(3.9, 0, 4)


@record
class EDADPState(PopulationState):
    """Attributes:
    mean, std: The last model.
    corner, width: The box to which reversal is relative.
    """

    mean: Array
    std: Array
    corner: Array
    width: Array


class EDA_DP(PopulationStrategy, Truncating):
    """Chaotic mutation, then a UMDA step whose samples compete on rank and isolation (Cheng et al. 2010).

    A generation has two stages: N mutants, then 1.5 N samples, of which N become the population. The first
    generation evaluates the chaotic start in place of mutants. Eq. 5 is taken as printed, so the best and
    the worst members move most. No parent survives, and points are clipped to the box.

    Reversal helps when the optimum has equal coordinates, as on all of the paper's functions. Where the
    coordinates have different bounds, it exchanges their places in the box rather than their values.

    Attributes:
        candidate_ratio: The samples for each member (L / N).

    Example:
        ``jaxeda.run(EDA_DP(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    elite_ratio: float = 0.55
    candidate_ratio: float = 1.5

    params_type: ClassVar[type[Params]] = EDADPParams

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(candidate_ratio=real_number("candidate_ratio", self.candidate_ratio, 1, 100))
        check_pairs_fit(self, self._num_candidates)

    def default_population_size(self) -> int:
        return 200

    @property
    def _num_candidates(self) -> int:
        return round(self.candidate_ratio * self.population_size)

    def _chaos(self, key: Array, params: EDADPParams) -> Array:
        first = random.uniform(key, (self.num_dims,), self.space.dtype)
        return logistic_orbits(first, self.population_size, params.chaos)

    def initial_state(self, key: Array, start: Start, params: EDADPParams) -> EDADPState:
        population_key, chaos_key = random.split(key)
        members, (low, high) = self._first_population(population_key, start), start.box()
        chaotic = self.space.admit(low + (high - low) * self._chaos(chaos_key, params))
        members["population"] = jnp.where(start.uniform, chaotic, members["population"])
        return EDADPState(**members, mean=start.centre, std=start.spread, corner=low, width=high - low)

    def stages(self) -> tuple[Stage, ...]:
        return (
            Stage(self.population_size, self._propose_mutants, self._fit),
            Stage(self._num_candidates, self._propose_samples, self._select_diverse),
        )

    def _propose_mutants(
        self, key: Array, state: EDADPState, params: EDADPParams
    ) -> tuple[Array, EDADPState]:
        x, (chaos_key, reversal_key) = state.population, random.split(key)
        step = jnp.maximum((x.max(axis=0) - x.min(axis=0)) / params.step_divisor, params.min_step)  # eq. 6
        mutants = x + self._radius(step, state.fitness) * 2 * (1 - 2 * self._chaos(chaos_key, params))
        sources = self._reversals(random.uniform(reversal_key, (3, len(x)), x.dtype), params)
        return unless_fresh(self._rearranged(mutants, sources, state), state), state

    def _radius(self, step: Array, fitness: Array) -> Array:
        return step * (1 - linear_ranking(fitness))[:, None] / 2  # eq. 5

    def _reversals(self, units: Array, params: EDADPParams) -> Array:
        return reversed_segments(units, self.num_dims, params.reversal_probability)

    def _rearranged(self, x: Array, sources: Array, state: EDADPState) -> Array:
        def moved(values: Array) -> Array:
            return jnp.take_along_axis(values, sources, axis=1, mode="promise_in_bounds")

        def by_place(_: Array) -> Array:
            relative = jnp.where(state.width > 0, (x - state.corner) / nonzero(state.width), 0.5)
            stays = sources == jnp.arange(self.num_dims)
            return jnp.where(stays, x, state.corner + state.width * moved(relative))

        if not self.space.has_bounds:
            return moved(x)
        bounds = jnp.stack([self.space.lower, self.space.upper])
        return cond_any((bounds != bounds[:, :1]).any(), by_place, moved(x))

    def _fit(self, key: Array, batch: Batch, state: EDADPState, params: EDADPParams) -> EDADPState:
        state = replace_members(batch.fitness < state.fitness, batch, state)
        mean, std = univariate.fit(state.population[best_indices(state.fitness, self.num_elites)], ddof=1)
        return state.replace(mean=mean, std=std)

    def _propose_samples(
        self, key: Array, state: EDADPState, params: EDADPParams
    ) -> tuple[Array, EDADPState]:
        noise = random.normal(key, (self._num_candidates, self.num_dims), self.space.dtype)
        return state.mean + state.std * noise, state

    def _select_diverse(self, key: Array, batch: Batch, state: EDADPState, params: EDADPParams) -> EDADPState:
        scores = linear_ranking(self.shaped(batch, state, params)) * isolation(batch.points, state.mean)
        kept = best_indices(jnp.where(jnp.isfinite(batch.fitness), -scores, jnp.inf), self.population_size)
        return state.replace(population=batch.points[kept], fitness=batch.fitness[kept])
