"""CMA-ES at its default population: evaluations to 1e-8 against pycma, and with other decomposition gaps."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxeda
from jaxeda.algorithms import CMA_ES

TARGET, STEP_SIZE, RUNS, BUDGET = 1e-8, 0.5, 15, 200_000


def functions(dims: int) -> dict[str, Callable[[Any], Any]]:
    rotation = np.linalg.qr(np.random.default_rng(dims).normal(size=(dims, dims)))[0]
    scales = np.logspace(0, 6, dims)
    return {
        "sphere": lambda x: ((x - 1) ** 2).sum(-1),
        "rotated ellipsoid": lambda x: ((x - 1) @ rotation) ** 2 @ scales,
        "Rosenbrock": lambda x: (100 * (x[..., :-1] ** 2 - x[..., 1:]) ** 2 + (x[..., :-1] - 1) ** 2).sum(-1),
    }


def pycma_evaluations(function: Callable[[Any], Any], dims: int, seed: int) -> float:
    import cma

    strategy = cma.CMAEvolutionStrategy(np.zeros(dims), STEP_SIZE, {"seed": seed + 1, "verbose": -9})
    while strategy.countevals < BUDGET and strategy.sigma > 1e-13:
        points = strategy.ask()
        values = function(np.array(points))
        strategy.tell(points, values.tolist())
        if values.min() <= TARGET:
            return strategy.countevals
    return np.inf


def our_evaluations(name: str, dims: int, runs: int = RUNS, gap: int | None = None) -> float:
    strategy = CMA_ES(None, np.zeros(dims), decomposition_gap=gap)
    options = {"params": strategy.default_params.replace(std_init=STEP_SIZE), "target": TARGET}
    result = jaxeda.run(strategy, functions(dims)[name], 0, num_runs=runs, max_evals=BUDGET, **options)
    return np.median(np.where(result.best_fitness <= TARGET, result.num_evals, np.inf))


def median_evaluations(name: str, dims: int) -> tuple[float, float]:
    """jaxeda's and pycma's, from the origin. A run that misses the target counts as infinite."""
    theirs = [pycma_evaluations(functions(dims)[name], dims, seed) for seed in range(RUNS)]
    return our_evaluations(name, dims), np.median(theirs)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| function | D | jaxeda | pycma | ratio |\n|---|---|---|---|---|")
    for dims in (10, 30):
        for name in functions(dims):
            ours, theirs = median_evaluations(name, dims)
            print(f"| {name} | {dims} | {ours:,.0f} | {theirs:,.0f} | {ours / theirs:.2f} |", flush=True)
    print("\n| D = 30, medians of 50 runs | gap 1 | gap 4 | gap 8 |\n|---|---|---|---|")
    for name in functions(30):
        print(
            f"| {name} |", *(f"{our_evaluations(name, 30, 50, gap):,.0f} |" for gap in (1, 4, 8)), flush=True
        )
