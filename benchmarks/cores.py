"""A study by the command on one core and on two, with its start and its report, from a warm cache."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax

from benchmarks import CORES
from benchmarks.harness import Table, timed

STUDY = """
runs = 25
dims = 30
algorithms = ["GSM_GEDA", "CMA_ES", "MPEDE"]
problems = ["cec2005-f10"]
"""
SHORT, LONG = 2_000, 1_000_000


def seconds(folder: Path, count: int, evals: int) -> tuple[float, float]:
    """The study's wall time, and its processor time."""
    confined = ["taskset", "-c", ",".join(map(str, CORES[:count])), sys.executable, "-m", "jaxeda"]
    study = ["study", folder / "study.toml", "--out", tempfile.mkdtemp(dir=folder), "--evals", str(evals)]
    # As a user would start it, without this package's limits on threads.
    plain = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    before = sum(os.times()[2:4])
    wall, _ = timed(lambda: subprocess.run([*confined, *study], check=True, capture_output=True, env=plain))
    return wall, sum(os.times()[2:4]) - before


def tables() -> Iterator[Table]:
    if len(CORES) < 2 or jax.default_backend() != "cpu" or not shutil.which("taskset"):
        return
    rows = []
    with tempfile.TemporaryDirectory() as name:
        (Path(name) / "study.toml").write_text(STUDY)
        for evals in (SHORT, SHORT, LONG):
            (one, _), (two, busy) = (seconds(Path(name), count, evals) for count in (1, 2))
            rows.append([f"{evals:,}", f"{one:.0f}", f"{two:.0f}", f"{one / two:.2f}", f"{busy / two:.2f}"])
    title = "A study of GSM_GEDA, CMA_ES and MPEDE on cec2005-f10, 25 runs each"
    header = ["evaluations a run", "one core (s)", "two cores (s)", "ratio", "cores busy, of two"]
    # The first round fills the cache.
    yield Table(title, header, rows[1:])
