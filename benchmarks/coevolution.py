"""DECC-CLV at 905 dimensions: the objective against NumPy, the algorithm's own share, and its scaling."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
from benchmarks.harness import Contender, Table, compare
from jaxeda.algorithms import DECC_CLV
from jaxeda.engine import loop
from jaxeda.engine.hardware.arrange import carry_types
from jaxeda.engine.hardware.compiler import cpu_options
from jaxeda.engine.job import Job
from jaxeda.engine.layout import Layout

SIZE = 50


def overlap_f1_in_numpy(stacks: Any, x: np.ndarray) -> np.ndarray:
    total = np.zeros(len(x))
    for variables, shifts, weights, rotation in stacks:
        z = (x[:, variables] - shifts).reshape(-1, len(rotation)) @ rotation
        positive, size = z > 0, np.log(np.abs(z) + 1e-300)
        size += 0.049 * (
            np.sin(np.where(positive, 10, 5.5) * size) + np.sin(np.where(positive, 7.9, 3.1) * size)
        )
        growth = 1 + np.linspace(0, 0.2, len(rotation)) * np.exp(size / 2) * positive
        sums = np.cumsum(np.copysign(np.exp(size * growth), z), axis=1)
        total += np.einsum("ij,ij->i", sums, sums).reshape(len(x), -1) @ weights
    return total


def evaluate_repeatedly(problem: Any, batches: jax.Array, count: int) -> jax.Array:
    def add(index: int, total: jax.Array) -> jax.Array:
        return total + problem(batches[index % len(batches)])

    return jax.lax.fori_loop(0, count, add, jnp.zeros(SIZE)) / count


def against_evaluations(evals: int = 50_000) -> Table:
    problem, count = jaxeda.problems.get("overlap-f1"), evals // SIZE
    batches = np.random.default_rng(0).uniform(-100, 100, (2, SIZE, 905))
    strategy = DECC_CLV(SIZE, np.zeros(905))
    options = dict(cpu_options(plain_sums=True, threads=False)) if jax.default_backend() == "cpu" else None
    evaluate = partial(jax.jit(evaluate_repeatedly, compiler_options=options), problem, batches)

    stacks = [
        (*(part.reshape(len(rotation), -1).T.ravel() for part in parts), weights, rotation.T.copy())
        for *parts, weights, rotation in problem._constants[0]
    ]

    def in_numpy(seed: int) -> np.ndarray:
        return np.mean([overlap_f1_in_numpy(stacks, batches[i % 2]) for i in range(count)], axis=0)

    def whole_run(seed: int, evals: int = evals) -> jax.Array:
        return jaxeda.run(strategy, problem, seed, max_evals=evals).best_fitness

    contenders = [
        Contender("jaxeda, evaluations alone", lambda seed: evaluate(count), lambda: evaluate(1)),
        Contender("jaxeda, a whole DECC_CLV run", whole_run, lambda: whole_run(0, SIZE)),
        Contender("NumPy, evaluations alone", in_numpy),
    ]
    return compare(f"{evals:,} evaluations of overlap-f1, in batches of {SIZE}", contenders, "overlap-f1")


def nearly_free(x: jax.Array) -> jax.Array:
    return x[0] ** 2 + x[-1] ** 2


def scaling(steps: int = 1500) -> Table:
    contenders = []
    for dims in (905, 9050):
        strategy = DECC_CLV(SIZE, np.zeros(dims), lower=-100, upper=100)

        def work(seed: int, steps: int = steps, strategy: DECC_CLV = strategy) -> jax.Array:
            return jaxeda.run(strategy, nearly_free, seed, max_evals=steps * SIZE).best_fitness

        job, layout = Job.of(strategy, nearly_free, 0, max_evals=SIZE), Layout()
        bound = loop.advance.bound(strategy, layout, job.plan, carry_types(job, layout, 1), np.int64(0))
        sizes = bound.trace().lower().compile().memory_analysis()
        total = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
        contenders.append(
            Contender(f"D = {dims:,}, with {total / 2**20:.1f} MB of buffers", work, partial(work, 0, 1))
        )
    return compare(f"{steps:,} steps of DECC_CLV on a function that costs nothing", contenders)


def tables() -> Iterator[Table]:
    yield against_evaluations()
    yield scaling()
