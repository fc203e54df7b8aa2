"""Peak memory of the main job at two budgets, each in a process of its own."""

import multiprocessing
import resource
import sys

from benchmarks.contenders import with_jaxeda
from jaxeda.algorithms import GSM_GEDA


def peak_megabytes(evals: int) -> float:
    with_jaxeda(GSM_GEDA, 1200, 25, evals).work(0).block_until_ready()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    for budget in (30_000, 300_000, 1_000_000):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"25 runs of {budget:,} evaluations: {pool.apply(peak_megabytes, (budget,)):.0f} MB")
