"""The main job, GSM-GEDA for 25 runs of 300,000 evaluations, against NumPy and evosax."""

import argparse
from functools import partial

from benchmarks import numpy_gsm_geda
from benchmarks.contenders import BOUND, DIMS, ellipsoid, with_evosax_cma, with_jaxeda
from benchmarks.harness import Contender, compare
from jaxeda.algorithms import GSM_GEDA


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--runs", type=int, default=25)
    parser.add_argument("--evals", type=int, default=300_000)
    options = parser.parse_args()
    runs, evals = options.runs, options.evals

    def in_numpy(in_place: bool, seed: int) -> list[float]:
        return [
            numpy_gsm_geda.minimise(ellipsoid, DIMS, BOUND, evals, seed * runs + i, in_place)
            for i in range(runs)
        ]

    contenders = [
        with_jaxeda(GSM_GEDA, 1200, runs, evals),
        Contender("NumPy GSM-GEDA", partial(in_numpy, False)),
        Contender("NumPy GSM-GEDA, tuned in place", partial(in_numpy, True)),
        *with_evosax_cma(1200, runs, evals),
    ]
    compare(f"Population 1200, {runs} runs of {evals:,} evaluations, D = {DIMS}", contenders, options.rounds)


if __name__ == "__main__":
    main()
