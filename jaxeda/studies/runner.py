"""Working through a study's missing tasks, on every core."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from jaxeda.analysis.findings import Findings
from jaxeda.engine.progress import progress_bar
from jaxeda.studies.compute import Arrays, Work, prepare
from jaxeda.studies.folder import Folder
from jaxeda.studies.outputs import write_csv_files, write_report
from jaxeda.studies.study import Study, Task

_MAX_WORKERS = 8


class Outcome(NamedTuple):
    findings: Findings
    failures: list[str]


class _Stopped(BaseException):
    """Ends a worker's task when the study is ending."""


def num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _num_workers() -> int:
    """XLA does not spread these small kernels, but it compiles and runs them without Python's lock."""
    return min(num_cores(), _MAX_WORKERS) if jax.default_backend() == "cpu" else 1


def _compute(title: str, todo: list[tuple[Task, Work]], keep: Callable[[Task, Arrays], None]) -> list[str]:
    """Do the work in threads, and ``keep`` each outcome from this one. Returns what failed."""
    stopping, failures = threading.Event(), []
    sizes = [len(task.values or [None]) for task, _ in todo]
    shares = [0.0] * len(todo)

    def attempt(index: int) -> Arrays:
        def report(share: float) -> None:
            if stopping.is_set():
                raise _Stopped
            shares[index] = share

        return todo[index][1](report)

    with progress_bar(title) as show, ThreadPoolExecutor(_num_workers()) as pool:
        try:
            pending = {pool.submit(attempt, index): index for index in range(len(todo))}
            while pending:
                for future in wait(pending, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    task, shares[index] = todo[index][0], 1
                    if (error := future.exception()) is None:
                        keep(task, future.result())
                    else:
                        failures.append(f"{task} failed: {type(error).__name__}: {error}")
                show(sum(share * size for share, size in zip(shares, sizes, strict=True)) / sum(sizes))
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
    return failures


def run_study(study: Study, folder: Folder, say: Callable[[str], None]) -> Outcome:
    """Compute what ``folder`` lacks of ``study``, and write the CSV files and the report."""
    work: dict[Any, Work] = {task.place: prepare(task) for task in study.tasks}
    with folder.claimed_for(study) as whole:
        finished, damaged = folder.load(whole)
        for file in damaged:
            say(f"{file} is damaged, so its cell counts as missing")
        todo = [
            (task, work[task.place]) for task in whole.tasks if task.place in work.keys() - finished.keys()
        ]
        say(f"{len(todo)} of {len(work)} cells to compute, in {folder.path}")

        def keep(task: Task, arrays: Arrays) -> None:
            folder.save(task, arrays)
            finished[task.place] = arrays
            write_csv_files(folder, whole, finished)

        write_csv_files(folder, whole, finished)
        failures = _compute(study.title, todo, keep) if todo else []
        return Outcome(write_report(folder, whole, finished), failures)
