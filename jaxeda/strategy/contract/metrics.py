"""What ``tell`` and ``step`` report by default, under evosax's names."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeda.numerics.linalg import norm
from jaxeda.strategy.contract.records import mean_of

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


def unshaped(population: Array, fitness: Array, state: Any, params: Any) -> Array:
    return fitness
