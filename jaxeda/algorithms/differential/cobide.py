"""CoBiDE: differential evolution with covariance matrix learning and bimodal parameter setting."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.algorithms.limits import check_full_covariance_fits
from jaxeda.algorithms.population import PopulationState, PopulationStrategy, replace_members, unless_fresh
from jaxeda.algorithms.truncation import Truncating
from jaxeda.models.gaussian import principal_axes
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any
from jaxeda.operators.differential import crossover_mask, eigenvector_crossover
from jaxeda.operators.draws import cauchy_from, distinct_others, positive_cauchy_from
from jaxeda.operators.repair import reflect
from jaxeda.operators.selection import best_indices
from jaxeda.strategy import Batch, Params, Stage, Start, number, record


@record
class CoBiDEParams(Params):
    """Attributes:
    eigen_probability: The chance that a generation crosses over along the eigenvectors (pb).
    """

    eigen_probability: float = number(0.4, 0, 1)


@record
class CoBiDEState(PopulationState):
    """Attributes:
    scale, rate: Each member's F and CR.
    won: Members whose last trial won. They keep their F and CR.
    """

    scale: Array
    rate: Array
    won: Array


class CoBiDE(PopulationStrategy, Truncating):
    """DE/rand/1 that at times crosses over in the eigenbasis of its best members (Wang et al. 2014).

    A member whose trial loses redraws F from Cauchy(0.65, 0.1) or Cauchy(1, 0.1), and CR from
    Cauchy(0.1, 0.1) or Cauchy(0.95, 0.1). As in the authors' code, one coin chooses the basis for the
    whole generation, a CR below 0 becomes 0.1, ties go to the trial, and bounds reflect.

    Attributes:
        elite_ratio: The share of members whose covariance gives the basis (ps).

    Example:
        ``jaxeda.run(CoBiDE(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    elite_ratio: float = 0.5

    params_type: ClassVar[type[Params]] = CoBiDEParams
    min_population_size: ClassVar[int] = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        check_full_covariance_fits(self)

    def default_population_size(self) -> int:
        return 60

    def initial_state(self, key: Array, start: Start, params: CoBiDEParams) -> CoBiDEState:
        unset = jnp.zeros(self.population_size)
        return CoBiDEState(
            **self._first_population(key, start), scale=unset, rate=unset, won=unset.astype(bool)
        )

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_trials, self._select),)

    def _propose_trials(
        self, key: Array, state: CoBiDEState, params: CoBiDEParams
    ) -> tuple[Array, CoBiDEState]:
        size, x, box = self.population_size, state.population, (self.space.lower, self.space.upper)
        unit_key, mask_key = random.split(key)
        units = random.uniform(unit_key, (8, size), x.dtype)
        scale = positive_cauchy_from(units[0], jnp.where(units[1] < 0.5, 0.65, 1.0), 0.1)
        rate = cauchy_from(units[2], jnp.where(units[3] < 0.5, 0.1, 0.95), 0.1)
        scale = jnp.where(state.won, state.scale, jnp.minimum(scale, 1))
        rate = jnp.where(state.won, state.rate, jnp.where(rate <= 0, 0.1, jnp.minimum(rate, 1)))

        base, plus, minus = distinct_others(units[4:7], size, np.arange(size))
        mutants = self.space.clip(reflect(x[base] + scale[:, None] * (x[plus] - x[minus]), *box))
        mask = crossover_mask(mask_key, rate, self.num_dims)

        def along_eigenvectors(_: Array) -> Array:
            axes = principal_axes(x[best_indices(state.fitness, self.num_elites)])
            return reflect(eigenvector_crossover(mask, x, mutants, axes), *box)

        trials = cond_any(
            units[7, 0] < params.eigen_probability, along_eigenvectors, jnp.where(mask, mutants, x)
        )
        return unless_fresh(trials, state), state.replace(scale=scale, rate=rate)

    def _select(self, key: Array, batch: Batch, state: CoBiDEState, params: CoBiDEParams) -> CoBiDEState:
        won = (batch.fitness <= state.fitness) & jnp.isfinite(batch.fitness)
        return replace_members(won, batch, state).replace(won=won)
