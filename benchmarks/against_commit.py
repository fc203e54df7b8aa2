"""This checkout against an earlier commit. Each has a process, and they take turns on one core."""

import argparse
import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]

Work = Callable[[int], np.ndarray]  # from a seed to each run's best value

FIRST = "first call of "


def jobs() -> dict[str, Work]:
    """They use only the public names, which every commit has."""
    import jax
    import jax.numpy as jnp

    import jaxeda
    from jaxeda.algorithms import CC_CMA, CMA_ES, DECC_CLV, GSM_GEDA, JADE, PSO, algorithms

    jax.config.update("jax_enable_x64", True)

    def sphere(x: jax.Array) -> jax.Array:
        return jnp.sum((x - 1) ** 2)

    def two_spheres(x: jax.Array) -> jax.Array:
        return jnp.stack([sphere(x), sphere(x + 2)])

    def job(algorithm: type, dims: int, name: str | None, runs: int, evals: int | None) -> Work:
        es = algorithm(None, np.zeros(dims), lower=-100, upper=100)
        own = sphere if es.num_objectives == 1 else two_spheres
        objective = jaxeda.problems.get(name, dims) if name else own
        evals = evals or max(es.population_size, es.stages()[0].size)
        return lambda seed: np.asarray(
            jaxeda.run(es, objective, seed, num_runs=runs, max_evals=evals).best_fitness
        )

    def by_hand(seed: int) -> np.ndarray:
        es, key = CMA_ES(None, np.zeros(10), lower=-5, upper=5), jax.random.key(seed)
        state = es.init(key, None, params := es.default_params)
        for _ in range(1000):
            x, state = es.ask(key, state, params)
            state, _ = es.tell(key, x, (np.asarray(x) ** 2).sum(1), state, params)
        return np.asarray(state.best_fitness)

    return {
        "GSM_GEDA, cec2005-f3, 5 x 300,000": job(GSM_GEDA, 30, "cec2005-f3", 5, 300_000),
        "GSM_GEDA, a sphere, 5 x 300,000": job(GSM_GEDA, 30, None, 5, 300_000),
        "CMA_ES, cec2005-f3, 5 x 30,000": job(CMA_ES, 30, "cec2005-f3", 5, 30_000),
        "CMA_ES, a sphere, 5 x 30,000": job(CMA_ES, 30, None, 5, 30_000),
        "JADE, cec2005-f10, 25 x 30,000": job(JADE, 30, "cec2005-f10", 25, 30_000),
        "PSO, a sphere, 25 x 30,000": job(PSO, 30, None, 25, 30_000),
        "DECC_CLV, overlap-f1, 30,000": job(DECC_CLV, 905, "overlap-f1", 1, 30_000),
        "DECC_CLV, a sphere, 100,000": job(DECC_CLV, 905, None, 1, 100_000),
        "CC_CMA, lsgo2013-f13, 1,000,000": job(CC_CMA, 905, "lsgo2013-f13", 1, 1_000_000),
        "CMA_ES, 1,000 asks and tells": by_hand,
        "CMA_ES, a 2-D sphere, 60": job(CMA_ES, 2, None, 1, 60),
        **{
            f"{name}, each on a sphere, 100,000": job(cls, 30, None, 1, 100_000)
            for name, cls in algorithms.items()
        },
        **{FIRST + name: job(cls, 30, None, 5, None) for name, cls in algorithms.items()},
    }


def serve() -> None:
    """Print the names of the jobs, and then the seconds and the best value of each that is asked for."""
    known = jobs()
    print("\t".join(known), flush=True)
    for seed, name in enumerate(sys.stdin):
        began = time.perf_counter()
        values = known[name.strip()](seed)
        print(time.perf_counter() - began, np.median(values), flush=True)


def _server(source: Path | str) -> subprocess.Popen[str]:
    command, environment = [sys.executable, __file__, "--serve"], os.environ | {"PYTHONPATH": str(source)}
    return subprocess.Popen(
        command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def _ask(servers: Sequence[subprocess.Popen[str]], name: str) -> np.ndarray:
    """The seconds of each server, and then the values."""
    answers = []
    for server in servers:
        print(name, file=server.stdin, flush=True)
        answers.append(server.stdout.readline().split())
    return np.array(answers, float).T


def _quartiles(pairs: np.ndarray) -> str:
    return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.quantile(pairs[:, 1] / pairs[:, 0], [0.25, 0.5, 0.75]))


def print_warm_calls(ask: Callable[[str], np.ndarray], names: list[str], rounds: int) -> None:
    print("| | first call then (s) | now | warm then (ms) | now | now over then | best value then | now |")
    print("|---" * 8 + "|")
    for name in names:
        seconds, values = np.stack([ask(name) for _ in range(rounds + 1)], axis=1)
        cells = [f"{first:.2f}" for first in seconds[0]]
        cells += [f"{1e3 * warm:.1f}" for warm in np.median(seconds[1:], axis=0)]
        cells += [_quartiles(seconds[1:]), *(f"{value:.2g}" for value in np.median(values, axis=0))]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_first_calls(ask: Callable[[str], np.ndarray], names: list[str]) -> None:
    """Five runs of one generation on the 30-D sphere, which leaves only tracing and compiling."""
    print("| | first call then (s) | now | now over then |\n|---|---|---|---|")
    seconds = []
    for name in names:
        then, now = ask(name)[0]
        seconds.append([then, now])
        print(f"| {name.removeprefix(FIRST)} | {then:.2f} | {now:.2f} | {now / then:.2f} |", flush=True)
    then, now = np.median(seconds, axis=0)
    print(f"| median | {then:.2f} | {now:.2f} | {_quartiles(np.array(seconds))} |")


def compare(commit: str, rounds: int, word: str, first_calls: bool) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "jaxeda"], cwd=ROOT)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        stack.enter_context(tarfile.open(fileobj=io.BytesIO(archive))).extractall(folder, filter="data")
        servers = [stack.enter_context(_server(source)) for source in (folder, ROOT)]
        then, now = (server.stdout.readline().strip().split("\t") for server in servers)
        names = [
            name
            for name in then
            if name in now and re.search(word, name) and name.startswith(FIRST) == first_calls
        ]
        if first_calls:
            print_first_calls(partial(_ask, servers), names)
        else:
            print_warm_calls(partial(_ask, servers), names, rounds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--only", default="", help="the jobs whose names match this pattern")
    parser.add_argument(
        "--first-calls", action="store_true", help="time every algorithm's first call instead"
    )
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    serve() if options.serve else compare(options.commit, options.rounds, options.only, options.first_calls)
