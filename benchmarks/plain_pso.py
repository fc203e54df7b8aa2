"""PSO as published, with two draws for every coordinate, in plain JAX and in vectorised NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.contenders import BOUND, DIMS, ellipsoid, in_both_layouts
from benchmarks.harness import Contender

INERTIA, ACCELERATION, MAX_VELOCITY = 0.7298, 1.49618, 0.4 * BOUND

Swarm = tuple[Any, Any, Any, Any]  # positions, velocities, personal bests and their values


def _first(xp: Any, units: Any) -> Swarm:
    position = BOUND * (2 * units.astype(float) - 1)
    return position, xp.zeros_like(position), position, ellipsoid(position)


def _next(xp: Any, swarm: Swarm, units: Any) -> Swarm:
    position, velocity, bests, values = swarm
    pull = units[0] * (bests - position) + units[1] * (bests[values.argmin()] - position)
    velocity = (INERTIA * velocity + ACCELERATION * pull).clip(-MAX_VELOCITY, MAX_VELOCITY)
    position = position + velocity
    fitness = ellipsoid(position)
    better = fitness < values
    return position, velocity, xp.where(better[:, None], position, bests), xp.minimum(fitness, values)


def with_plain_pso(size: int, runs: int, evals: int) -> list[Contender]:
    """Their draws have float32 resolution, as jaxeda's do."""
    shape, steps = (2, size, DIMS), evals // size - 1

    def in_jax(key: jax.Array) -> jax.Array:
        def step(swarm: Swarm, key: jax.Array) -> tuple[Swarm, None]:
            return _next(jnp, swarm, jax.random.uniform(key, shape, np.float32)), None

        keys = jax.random.split(key, steps + 1)
        first = _first(jnp, jax.random.uniform(keys[0], shape[1:], np.float32))
        return jax.lax.scan(step, first, keys[1:])[0][3].min()

    def in_numpy(draw: Callable[..., np.ndarray]) -> float:
        swarm = _first(np, draw(shape[1:], np.float32))
        for _ in range(steps):
            swarm = _next(np, swarm, draw(shape, np.float32))
        return swarm[3].min()

    def all_in_numpy(seed: int) -> list[float]:
        return [in_numpy(np.random.default_rng([seed, run]).random) for run in range(runs)]

    return [*in_both_layouts("plain JAX", in_jax, runs), Contender("NumPy", all_in_numpy)]
