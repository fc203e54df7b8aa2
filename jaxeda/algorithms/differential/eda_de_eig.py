"""EDA/DE-EIG: DE-EIG mixed with a univariate EDA, and a local search whenever they slow down."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.differential.de_eig import DE_EIG, DEEIGParams
from jaxeda.algorithms.population import PopulationState
from jaxeda.algorithms.truncation import Truncating
from jaxeda.models import cma, univariate
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any, either
from jaxeda.numerics.linalg import norm
from jaxeda.numerics.ranking import order
from jaxeda.operators.selection import best_indices
from jaxeda.strategy import Batch, Params, Stage, Start, budget, number, record

_WINDOW = 50
_PATIENCE, _LEAST_PROGRESS = 30, 1e-8


@record
class EDADEEIGParams(DEEIGParams):
    """Attributes:
    de_probability: The chance that a trial comes from DE-EIG rather than the model (CRP).
    threshold: The search begins when the best value or the population's range has changed by less than this
        share in 50 generations (theta). 0 turns it off.
    epsilon: The absolute constant in the denominator of that share.
    max_evals: The budget. A search takes at most half of what is left.
    """

    de_probability: float = number(0.5, 0, 1)
    threshold: float = number(0.1, 0)
    epsilon: float = number(1e-50, 0)
    max_evals: float = budget(450_000)


class Search(NamedTuple):
    """``stalled`` counts the batches since ``best``, the search's own lowest value, last fell enough."""

    mean: Array
    model: cma.AnyModel
    best: Array
    batches: Array
    stalled: Array
    max_batches: Array


@record
class EDADEEIGState(PopulationState):
    """Attributes:
    trail: The best value and the mean range of the last 51 generations, oldest first.
    waited: Generations since the last search, counted no further than is needed.
    searching: Whether the next batch is the search's.
    """

    trail: Array
    waited: Array
    searching: Array
    search: Search


class EDA_DE_EIG(DE_EIG, Truncating):
    """Each trial from DE-EIG or from a model of the better half, with a local search (Dong et al. 2016).

    The paper does not describe its local search. Ours is a substitute, not the authors' method: the update
    of ``CMA_ES``, in batches of ``population_size``, from the best member and with the population's spread.
    It ends after 30 batches without progress. It decides the results on ill-conditioned functions.

    Attributes:
        decomposition: That of the local search, as in ``CMA_ES``.

    Example:
        ``jaxeda.run(EDA_DE_EIG(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    decomposition: str = "cholesky"

    former_defaults = (("decomposition", "eigen"),)
    params_type: ClassVar[type[Params]] = EDADEEIGParams

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(decomposition=cma.checked_decomposition(self.decomposition))

    def initial_state(self, key: Array, start: Start, params: EDADEEIGParams) -> EDADEEIGState:
        return EDADEEIGState(
            **self._first_population(key, start),
            trail=jnp.zeros((_WINDOW + 1, 2)),
            waited=jnp.int32(-1),
            searching=jnp.asarray(False),
            search=self._new_search(start.centre, start.spread, jnp.zeros(()), self.decomposition),
        )

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_batch, self._absorb_batch),)

    def _trials(self, key: Array, state: PopulationState, params: EDADEEIGParams) -> Array:
        size, (de_key, model_key, choice_key) = self.population_size, random.split(key, 3)
        selected = state.population[best_indices(state.fitness, self.num_elites)]
        by_de = random.uniform(choice_key, (size, 1), self.space.dtype) < params.de_probability
        return jnp.where(
            by_de, super()._trials(de_key, state, params), univariate.imitate(model_key, selected, size)
        )

    def _propose_batch(
        self, key: Array, state: EDADEEIGState, params: EDADEEIGParams
    ) -> tuple[Array, EDADEEIGState]:
        points = either(
            state.searching,
            lambda: state.search.mean + cma.sample_offsets(key, state.search.model, self.population_size),
            lambda: self._propose_trials(key, state, params)[0],
        )
        return points, state

    def _absorb_batch(
        self, key: Array, batch: Batch, state: EDADEEIGState, params: EDADEEIGParams
    ) -> EDADEEIGState:
        return either(
            state.searching,
            lambda: self._search_on(batch, state, params),
            lambda: self._test_convergence(self._select(key, batch, state, params), params),
        )

    def _new_search(self, mean: Array, std: Array, evals_left: Array, decomposition: str) -> Search:
        model = cma.initial(jnp.full_like(std, norm(std) / math.sqrt(self.num_dims)), decomposition)
        max_batches = (evals_left / 2 / self.population_size).astype(std.dtype)
        return Search(mean, model, jnp.zeros((), std.dtype), jnp.int32(0), jnp.int32(0), max_batches)

    def _test_convergence(self, state: EDADEEIGState, params: EDADEEIGParams) -> EDADEEIGState:
        x, best = state.population, jnp.argmin(state.fitness)
        now = jnp.stack([state.fitness[best], jnp.mean(x.max(axis=0) - x.min(axis=0))])
        trail, waited = jnp.concatenate([state.trail[1:], now[None]]), jnp.minimum(state.waited, _WINDOW) + 1
        size = jnp.maximum(jnp.abs(trail[0]), jnp.abs(now)) + params.epsilon
        change = jnp.where(size > 0, jnp.abs(trail[0] - now) / size, 0)
        begins = (waited > _WINDOW) & (change < params.threshold).any()

        def begin(_: Search) -> Search:
            return self._new_search(
                x[best],
                univariate.fit(x)[1],
                params.max_evals - state.num_evals,
                state.search.model.decomposition,
            )

        return state.replace(
            trail=trail,
            waited=jnp.where(begins, 0, waited),
            searching=begins,
            search=cond_any(begins, begin, state.search),
        )

    def _search_on(self, batch: Batch, state: EDADEEIGState, params: EDADEEIGParams) -> EDADEEIGState:
        search, rates = state.search, cma.Rates.default(self.population_size, self.num_dims)
        offsets = batch.points[order(self.shaped(batch, state, params))] - search.mean
        move, model = cma.update(search.model, offsets, rates, search.batches)
        found, member = jnp.argmin(batch.fitness), jnp.argmin(state.fitness)
        value, is_first = batch.fitness[found], search.batches == 0
        progressed = is_first | (search.best - value > _LEAST_PROGRESS * jnp.abs(search.best))
        search = search._replace(
            mean=self.space.clip(search.mean + move),
            model=cma.decompose(model),
            best=jnp.where(is_first, value, jnp.minimum(value, search.best)),
            batches=search.batches + 1,
            stalled=jnp.where(progressed, 0, search.stalled + 1),
        )
        better = (jnp.arange(self.population_size) == member) & (value < state.fitness)
        return state.replace(
            population=jnp.where(better[:, None], batch.points[found], state.population),
            fitness=jnp.where(better, value, state.fitness),
            search=search,
            searching=(search.stalled < _PATIENCE) & (search.batches < search.max_batches) & (model.std > 0),
        )
