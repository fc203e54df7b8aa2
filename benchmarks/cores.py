"""A call of ``run``, and the command, on one core and on two, as a user would start them."""

import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from functools import partial

import jax
import numpy as np

from benchmarks import CORES
from benchmarks.harness import ROUNDS, Table, spread, timed

# The algorithm, the problem, the runs and the evaluations of each.
CALLS = (
    ("GSM_GEDA", "cec2005-f10", 24, 300_000),
    ("CMA_ES", "cec2005-f10", 24, 60_000),
    ("DECC_CLV", "overlap-f1", 8, 20_000),
)
COMMAND = "run GSM_GEDA cec2005-f10 --dims 30 --runs 200 --evals 300000"
# It makes one call for each line that it is sent.
SERVER = """
import sys, jax, numpy as np, jaxeda
jax.config.update("jax_enable_x64", True)
for line in sys.stdin:
    name, problem, runs, evals = line.split()
    problem = jaxeda.problems.get(problem)
    strategy = jaxeda.algorithms.algorithms[name](None, np.zeros(problem.num_dims))
    result = jaxeda.run(strategy, problem, 0, num_runs=int(runs), max_evals=int(evals))
    print(result.best_fitness[0], flush=True)
"""


def started(cores: Sequence[int], *arguments: str) -> "subprocess.Popen[str]":
    """Python on those cores, without this package's limits on threads."""
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, *arguments]
    return subprocess.Popen(command, env=plain, text=True, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def call(servers: Sequence["subprocess.Popen[str]"], line: str) -> list[float]:
    for server in servers:
        print(line, file=server.stdin, flush=True)
    return [float(server.stdout.readline()) for server in servers if server.stdout]


def command(cores: Sequence[int]) -> None:
    process = started(cores, "-m", "jaxeda", *COMMAND.split())
    process.communicate()
    assert not process.returncode, "the command has failed"


def tables() -> Iterator[Table]:
    if len(CORES) < 2 or jax.default_backend() != "cpu" or not shutil.which("taskset"):
        return
    rows = []
    with contextlib.ExitStack() as stack:
        first, second, both = (
            stack.enter_context(started(cores, "-c", SERVER)) for cores in (CORES[:1], CORES[1:2], CORES[:2])
        )
        for name, problem, runs, evals in CALLS:
            line = f"{name} {problem} {runs} {evals}"
            call([first, second, both], line)
            turns = [partial(call, servers, line) for servers in ([first], [both], [first, second])]
            one, two, apart = np.transpose([[timed(turn)[0] for turn in turns] for _ in range(ROUNDS)])
            times = [f"{np.median(seconds):.2f}" for seconds in (one, two)]
            title = f"`run`, {name} on {problem}, {runs} runs of {evals:,}"
            rows.append([title, *times, spread(one / two), spread(2 * one / apart)])
    command(CORES[:2])  # this fills the cache
    one, two = (timed(command, CORES[:count])[0] for count in (1, 2))
    rows.append([f"`jaxeda {COMMAND}`", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}", ""])
    header = ["warm", "one core (s)", "two cores (s)", "ratio", "the same for two separate processes"]
    yield Table("Two cores against one", header, rows)
