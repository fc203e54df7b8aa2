"""Algorithms against evosax's, pycma's and modcma's versions of them, compiled whole and in a Python loop."""

import importlib.util
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.contenders import (
    BOUND,
    DIMS,
    ellipsoid,
    ellipsoid_constants,
    evosax_start,
    with_evosax,
    with_jaxeda,
)
from benchmarks.harness import Contender, Table, compare
from benchmarks.plain_pso import with_plain_pso
from jaxeda.algorithms import CMA_ES, GSM_GEDA, PSO, AMaLGaM, algorithms

RUNS, LOOP_GENERATIONS = 25, 2_000


def with_pycma(size: int, evals: int) -> Contender:
    import cma

    def work(seed: int) -> list[float]:
        start = np.random.default_rng(seed).uniform(-BOUND, BOUND, DIMS)
        strategy = cma.CMAEvolutionStrategy(
            start, 0.6 * BOUND, {"seed": seed + 1, "verbose": -9, "popsize": size}
        )
        while strategy.countevals < evals:
            points = strategy.ask()
            strategy.tell(points, ellipsoid(np.array(points)).tolist())
        return [strategy.best.f]

    return Contender("pycma", work, share=1 / RUNS)


def with_modcma(dims: int, size: int, evals: int, runs: int = 5) -> list[Contender]:
    """Its C++ loop calls the function point by point, so that is made as cheap as NumPy allows."""
    if not importlib.util.find_spec("modcma"):  # it has no build for the newest Pythons
        return []
    from modcma import c_maes

    shift, rotation, scales = ellipsoid_constants(dims)
    transform = np.ascontiguousarray((rotation * np.sqrt(scales)).T).dot

    def function(x: np.ndarray) -> float:
        z = transform(x - shift)
        return z.dot(z)

    def one_run(seed: int) -> float:
        c_maes.utils.set_seed(seed)
        modules = c_maes.parameters.Modules()
        modules.active, modules.bound_correction = True, c_maes.options.CorrectionMethod.NONE
        start = np.random.default_rng(seed).uniform(-BOUND, BOUND, dims)
        settings = c_maes.Settings(dims, modules, budget=evals, sigma0=0.6 * BOUND, lambda0=size, x0=start)
        strategy = c_maes.ModularCMAES(c_maes.Parameters(settings))
        strategy.run(function)
        assert strategy.p.stats.evaluations >= evals - size, "modcma has stopped early"
        return strategy.p.stats.global_best.y

    def work(seed: int) -> list[float]:
        return [one_run(seed * runs + run) for run in range(runs)]

    return [Contender(f"modcma at D = {dims}", work, share=runs / RUNS)]


def by_hand(name: str, strategy: Any, params: Any, start: Callable[[jax.Array], Any]) -> Contender:
    """The loop of evosax's README, with a NumPy objective and the keys split beforehand."""
    keys = list(jax.random.split(jax.random.key(0), 2 * LOOP_GENERATIONS))

    def work(seed: int, generations: int = LOOP_GENERATIONS) -> Any:
        state = start(jax.random.key(seed))
        for ask_key, tell_key in zip(keys[:generations], keys[LOOP_GENERATIONS:], strict=False):
            population, state = strategy.ask(ask_key, state, params)
            state, _ = strategy.tell(tell_key, population, ellipsoid(np.asarray(population)), state, params)
        return state.best_fitness

    return Contender(name, work, lambda: work(0, 3))


def loops(name: str, size: int) -> Table:
    strategy = algorithms[name](size, np.zeros(DIMS))
    params = strategy.default_params.replace(std_init=0.6 * BOUND)
    ours = by_hand("jaxeda", strategy, params, lambda key: strategy.init(key, None, params))
    title = f"{name} in a Python ask/tell loop: population {size}, {LOOP_GENERATIONS:,} generations"
    return compare(title, [ours, by_hand("evosax", *evosax_start(name, size))], f"{name}, ask/tell")


def tables() -> Iterator[Table]:
    for algorithm, peer, size, evals in (
        (CMA_ES, "CMA_ES", 14, 14_000),
        (GSM_GEDA, "CMA_ES", 1200, 60_000),
        (AMaLGaM, "iAMaLGaM_Full", 200, 20_000),
        (PSO, "PSO", 50, 50_000),
    ):
        contenders = [
            with_jaxeda(algorithm, size, RUNS, evals, bounded=False),
            *with_evosax(peer, size, RUNS, evals),
        ]
        if algorithm is CMA_ES:
            contenders += [with_pycma(size, evals), *with_modcma(DIMS, size, evals)]
            contenders += [with_jaxeda(CMA_ES, size, RUNS, evals, bounded=False, decomposition="eigen")]
        if algorithm is PSO:
            contenders += with_plain_pso(size, RUNS, evals)
        title = (
            f"{algorithm.__name__} without bounds: population {size}, {RUNS} runs of {evals:,} evaluations"
        )
        yield compare(title, contenders, algorithm.__name__)
    if peers := with_modcma(10, 10, 4_000):
        title = f"CMA_ES without bounds at D = 10: population 10, {RUNS} runs of 4,000 evaluations"
        yield compare(title, [with_jaxeda(CMA_ES, 10, RUNS, 4_000, bounded=False, dims=10), *peers], "CMA_ES")
    many = [
        with_jaxeda(CMA_ES, 8, 2_000, 1_000, bounded=False, dims=5),
        *with_evosax("CMA_ES", 8, 2_000, 1_000, 5),
    ]
    yield compare(
        "CMA_ES without bounds at D = 5: population 8, 2,000 runs of 1,000 evaluations", many, "CMA_ES, D = 5"
    )
    yield loops("CMA_ES", 14)
    yield loops("PSO", 50)
