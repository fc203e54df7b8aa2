"""What ``tell`` and ``step`` report by default, under evosax's names."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxeda.numerics.linalg import norm
from jaxeda.strategy.contract.records import State, mean_of

Metrics = dict[str, Any]


def default_metrics(key: Array, population: Array, fitness: Array, state: Any, params: Any) -> Metrics:
    best = jnp.argmin(fitness, axis=0)
    metrics = {
        "generation_counter": state.generation_counter,
        "best_fitness": state.best_fitness,
        "best_solution": state.best_solution,
        "best_solution_norm": norm(state.best_solution),
        "best_fitness_in_generation": fitness.min(axis=0),
        "best_solution_in_generation": population[best],
    }
    if (mean := mean_of(state)) is not None:
        metrics |= {"mean": mean, "mean_norm": norm(mean)}
    return metrics


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Field:
    """A placeholder for a metric that is a field of the state from before a call, or after it."""

    name: str
    is_after: bool


def without_repeats(metrics: Metrics, before: State, after: State) -> Metrics:
    """Traced ``metrics``, with placeholders for the states' fields. Each array that is returned is slow."""
    if type(metrics) is not dict:
        return metrics
    fields = [
        (value, _Field(name, state is after))
        for state in (before, after)
        for name, value in vars(state).items()
    ]
    return {
        name: next((field for held, field in fields if held is value), value)
        for name, value in metrics.items()
    }


def with_repeats(metrics: Metrics, before: State, after: State) -> Metrics:
    """``metrics`` with the fields that their placeholders stand for."""
    if type(metrics) is not dict:
        return metrics
    return {
        name: vars(after if value.is_after else before)[value.name] if type(value) is _Field else value
        for name, value in metrics.items()
    }


def unshaped(population: Array, fitness: Array, state: Any, params: Any) -> Array:
    return fitness
