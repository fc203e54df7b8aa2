"""GSM-GEDA in vectorised NumPy with a Cholesky factor: as usually written, and tuned to work in place."""

from collections.abc import Callable

import numpy as np


def minimise(
    f: Callable[[np.ndarray], np.ndarray], dims: int, bound: float, evals: int, seed: int, in_place: bool
) -> float:
    size, num_selected = 1200, 420
    generator = np.random.default_rng(seed)
    weights = np.log(num_selected + 1) - np.log(np.arange(1, num_selected + 1))
    weights /= weights.sum()
    x, noise = generator.uniform(-bound, bound, (size, dims)), np.empty((size - 2, dims))
    fitness, mean, mean_fitness = f(x), x.mean(axis=0), np.inf
    for _ in range((evals - size) // (size + 1)):
        chosen = np.argsort(fitness)[:num_selected]
        selected = x[chosen]
        weighted = weights @ selected
        probes = np.clip(weighted + np.outer([0, 2, -0.5], weighted - mean), -bound, bound)
        at, forward, backward = values = f(probes)
        choice = 1 if forward < at < mean_fitness else 2 if max(backward, mean_fitness) < at else 0
        mean, mean_fitness = probes[choice], values[choice]
        x[0], x[1], fitness[0], fitness[1] = selected[0], mean, fitness[chosen[0]], mean_fitness
        selected -= mean
        moment = selected.T @ selected / num_selected
        moment.flat[:: dims + 1] = moment.diagonal() * (1 + 1e-14) + 1e-300
        factor = np.linalg.cholesky(moment)
        if in_place:
            samples = np.matmul(generator.standard_normal(out=noise), factor.T, out=x[2:])
            samples += mean
        else:
            samples = mean + generator.standard_normal(noise.shape) @ factor.T
        if not in_place or samples.min() < -bound or samples.max() > bound:
            x[2:] = np.clip(2 * np.clip(samples, -bound, bound) - samples, -bound, bound)
        fitness[2:] = f(x[2:])
    return float(fitness.min())
