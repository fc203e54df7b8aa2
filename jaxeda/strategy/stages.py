"""A generation as a fixed tuple of stages, and the book-keeping that every stage shares."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxeda.numerics import random
from jaxeda.strategy.records import State

StateT = TypeVar("StateT", bound=State)


class Batch(NamedTuple):
    """Evaluated rows, as ``absorb`` receives them.

    Attributes:
        points: Shape (rows, num_dims).
        fitness: Raw values, with +inf for NaN, for both infinities and for rows that are not live.
    """

    points: Array
    fitness: Array


class Stage(NamedTuple):
    """One round of evaluations.

    Attributes:
        size: The number of rows that ``propose`` returns.
        propose: ``(key, state, params) -> (points, state)``. The points are clipped afterwards.
        absorb: ``(key, batch, state, params) -> state``.
        num_live: ``state -> count``, of the state that ``propose`` returned, if at times only the first
            rows count.
    """

    size: int
    propose: Callable[[Array, Any, Any], tuple[Array, Any]]
    absorb: Callable[[Array, Batch, Any, Any], Any]
    num_live: Callable[[Any], Array] | None = None

    def live_rows(self, state: State) -> Array | int:
        return self.size if self.num_live is None else self.num_live(state)


class StageKeys(NamedTuple):
    propose: Array
    evaluate: Array
    absorb: Array
    metrics: Array


def stage_keys(key: Array, num_stages: int) -> list[StageKeys]:
    """Independent keys for each use in a generation, so that a caller may pass one key throughout."""
    width = len(StageKeys._fields)
    keys = random.split(key, width * num_stages)
    return [StageKeys(*keys[width * stage : width * (stage + 1)]) for stage in range(num_stages)]


def ranked_last(fitness: Array) -> Array:
    return jnp.where(jnp.isfinite(fitness), fitness, jnp.inf)


def account(state: StateT, points: Array, fitness: Array, num_live: Array | int) -> tuple[Batch, StateT]:
    """Count the first ``num_live`` rows and keep the best of them."""
    live = jnp.arange(len(fitness)) < num_live
    fitness = jnp.where(live, ranked_last(fitness), jnp.inf)
    counter = state.num_evals.dtype
    best = jnp.argmin(fitness)
    improved = fitness[best] < state.best_fitness
    return Batch(points, fitness), state.replace(
        best_solution=jnp.where(improved, points[best], state.best_solution),
        best_fitness=jnp.where(improved, fitness[best], state.best_fitness),
        num_evals=state.num_evals + jnp.asarray(num_live).astype(counter),
        num_nonfinite=state.num_nonfinite + jnp.sum(live & jnp.isinf(fitness), dtype=counter),
    )


def fill_padding(rows: Array, num_live: Array | int) -> Array:
    """``rows`` with the first in place of each that is not live."""
    if isinstance(num_live, int) and num_live >= len(rows):
        return rows
    live = jnp.arange(len(rows)) < num_live
    return jnp.where(live.reshape(-1, *[1] * (rows.ndim - 1)), rows, rows[:1])


def like(new: StateT, old: StateT) -> StateT:
    """``new`` in the dtypes of ``old``, so that no algorithm can change the type of a loop's carry."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.asarray(a).astype(b.dtype), new, old)
