"""Peak memory of 25 runs at several budgets, each in a process of its own."""

import multiprocessing
import resource
import sys

import jax
import numpy as np

import jaxeda

JOBS = (("GSM_GEDA", "cec2005-f3", (30_000, 600_000)), ("DECC_CLV", "overlap-f1", (1_000, 20_000)))


def peak_megabytes(algorithm: str, problem_name: str, evals: int) -> float:
    jax.config.update("jax_enable_x64", True)
    problem = jaxeda.problems.get(problem_name)
    strategy = jaxeda.algorithms.algorithms[algorithm](None, np.zeros(problem.num_dims))
    jax.block_until_ready(jaxeda.run(strategy, problem, 0, num_runs=25, max_evals=evals))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    for algorithm, problem_name, budgets in JOBS:
        for budget in budgets:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                peak = pool.apply(peak_megabytes, (algorithm, problem_name, budget))
            print(
                f"{algorithm} on {problem_name}, 25 runs of {budget:,} evaluations: {peak:.0f} MB", flush=True
            )
