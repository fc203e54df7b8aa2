"""The benchmark function, and jaxeda and evosax set up to minimise it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
from benchmarks.harness import Contender

DIMS, BOUND = 30, 100.0


@functools.cache
def ellipsoid_constants(dims: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shift, the rotation and the scales."""
    generator = np.random.default_rng(0)
    shift = generator.uniform(-80, 80, dims)
    return shift, np.linalg.qr(generator.normal(size=(dims, dims)))[0], np.logspace(0, 6, dims)


def ellipsoid(x: Any) -> Any:
    """A shifted, rotated ellipsoid of condition 1e6, for NumPy or JAX, one point or many."""
    shift, rotation, scales = ellipsoid_constants(x.shape[-1])
    return ((x - shift) @ rotation) ** 2 @ scales


def with_jaxeda(
    algorithm: type[jaxeda.Strategy],
    size: int,
    runs: int,
    evals: int,
    bounded: bool = True,
    dims: int = DIMS,
    **settings: Any,
) -> Contender:
    """Without bounds it starts as evosax does here: from a uniform mean, with 0.3 of the box as its step."""
    box = {"lower": -BOUND, "upper": BOUND} if bounded else {}
    strategy = algorithm(size, np.zeros(dims), **box, **settings)
    params = strategy.default_params.replace(std_init=0.6 * BOUND)

    def work(seed: int, evals: int = evals) -> jax.Array:
        start = None if bounded else np.random.default_rng(seed).uniform(-BOUND, BOUND, (runs, dims))
        options = {"num_runs": runs, "max_evals": evals, "params": params, "start": start}
        return jaxeda.run(strategy, ellipsoid, seed, **options).best_fitness

    name = ", ".join([f"jaxeda {algorithm.__name__}", *(f"{key}={value}" for key, value in settings.items())])
    return Contender(name, work, lambda: work(0, strategy.population_size))


def evosax_start(name: str, size: int, dims: int = DIMS) -> tuple[Any, Any, Callable[[jax.Array], Any]]:
    """A strategy, its params, and a function from a key to its first state."""
    from evosax.algorithms import algorithms

    strategy = algorithms[name](population_size=size, solution=jnp.zeros(dims))
    params = strategy.default_params
    params = params.replace(std_init=0.6 * BOUND) if hasattr(params, "std_init") else params

    def start(key: jax.Array) -> Any:
        points_key, init_key = jax.random.split(key)
        points = jax.random.uniform(points_key, (size, dims), float, -BOUND, BOUND)
        given = (points[0],) if hasattr(strategy, "get_mean") else (points, ellipsoid(points))
        return strategy.init(init_key, *given, params)

    return strategy, params, start


def with_evosax(name: str, size: int, runs: int, evals: int, dims: int = DIMS) -> list[Contender]:
    strategy, params, start = evosax_start(name, size, dims)

    def generation(state: Any, key: jax.Array) -> tuple[Any, None]:
        ask_key, tell_key = jax.random.split(key)
        population, state = strategy.ask(ask_key, state, params)
        return strategy.tell(tell_key, population, ellipsoid(population), state, params)[0], None

    def one_run(key: jax.Array) -> jax.Array:
        start_key, loop_key = jax.random.split(key)
        return jax.lax.scan(generation, start(start_key), jax.random.split(loop_key, evals // size))[
            0
        ].best_fitness

    return in_both_layouts(f"evosax {name}", one_run, runs)


def in_both_layouts(name: str, one_run: Callable[[jax.Array], jax.Array], runs: int) -> list[Contender]:
    """One compiled program, with its runs both vmapped and one after another."""

    def keys(seed: int) -> jax.Array:
        return jax.random.split(jax.random.key(seed), runs)

    def contender(label: str, all_runs: Any) -> Contender:
        program, example = jax.jit(all_runs), keys(0)
        return Contender(label, lambda seed: program(keys(seed)), lambda: program.lower(example).compile())

    return [
        contender(f"{name}, vmap", jax.vmap(one_run)),
        contender(f"{name}, lax.map", lambda keys: jax.lax.map(one_run, keys)),
    ]
