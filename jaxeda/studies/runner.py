"""Working through a study's missing tasks, on every core."""

import contextlib
import itertools
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import NamedTuple

import jax

from jaxeda.analysis.findings import Findings
from jaxeda.engine.hardware.cores import num_cores
from jaxeda.engine.hardware.devices import from_all_hosts
from jaxeda.engine.host.progress import progress_bar
from jaxeda.studies.compute import Arrays, TaskContext, Work, num_runs, prepare
from jaxeda.studies.results.outputs import write_csv_files, write_report
from jaxeda.studies.results.scores import Finished
from jaxeda.studies.spec.study import Study, Task
from jaxeda.studies.storage.folder import Folder
from jaxeda.studies.storage.staleness import checked_fingerprints
from jaxeda.studies.user_code.functions import described

_MAX_WORKERS = 8  # cells at once, so that one computes while another compiles


class Outcome(NamedTuple):
    findings: Findings | None
    failures: list[str]
    finished: Finished


class _Stopped(BaseException):
    """Ends a worker's task when the study is ending."""


def _compute(
    study: Study,
    folder: Folder,
    todo: list[tuple[Task, Work]],
    keep: Callable[[Task, Arrays], None],
    finished: Finished,
) -> list[str]:
    """Do the work in threads, and ``keep`` each outcome from this one. Returns what failed."""
    stopping, failures = threading.Event(), []
    sizes = [len(task.values or [None]) for task, _ in todo]
    shares = [0.0] * len(todo)

    def attempt(index: int) -> Arrays:
        def report(share: float) -> None:
            if stopping.is_set():
                raise _Stopped
            shares[index] = share

        task, work = todo[index]
        # Other hosts do not read the folder, so with them a task's runs are all made again.
        earlier = finished.get(task.place) if jax.process_count() == 1 else None
        with jax.enable_x64(True):
            return work(TaskContext(report, folder.checkpoints_of(task), earlier))

    # Several hosts must go in step, and an accelerator is kept busy by one cell.
    is_alone_on_cpu = jax.default_backend() == "cpu" and jax.process_count() == 1
    workers = min(num_cores(), _MAX_WORKERS) if is_alone_on_cpu else 1
    with progress_bar(study.title) as show, ThreadPoolExecutor(workers) as pool:
        try:
            pending = {pool.submit(attempt, index): index for index in range(len(todo))}
            while pending:
                for future in wait(pending, timeout=0.25, return_when=FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    task, shares[index] = todo[index][0], 1
                    if (error := future.exception()) is None:
                        keep(task, future.result())
                    else:
                        failures.append(f"{task} failed: {described(error)}")
                        if jax.process_count() > 1:  # the hosts are no longer in step
                            return failures
                show(sum(share * size for share, size in zip(shares, sizes, strict=True)) / sum(sizes))
        finally:
            stopping.set()
            pool.shutdown(cancel_futures=True)
    return failures


def _agreed(wanted: list[bool] | None, count: int) -> list[bool] | None:
    """Which tasks the first process wants computed; None if it cannot use the folder."""
    if jax.process_count() == 1:
        return wanted
    *flags, go_on = from_all_hosts([*(wanted or [False] * count), bool(wanted)])[0]
    return flags if go_on else None


def run_study(study: Study, folder: Folder, say: Callable[[str], None], reports: bool = True) -> Outcome:
    """Compute what ``folder`` lacks of ``study``, and write the CSV files and the report.

    Several processes of ``jax.distributed`` share each cell's runs. Only the first writes, or has findings.
    """
    work = [prepare(task) for task in study.tasks]
    if jax.process_index() > 0:
        if (wanted := _agreed(None, len(work))) is None:
            raise ValueError(f"process 0 cannot use {folder.path}; see its message")
        todo = list(itertools.compress(zip(study.tasks, work, strict=True), wanted))
        return Outcome(None, _compute(study, folder, todo, lambda task, arrays: None, {}) if todo else [], {})

    with contextlib.ExitStack() as stack:
        wanted = None
        try:
            whole = stack.enter_context(folder.claimed_for(study))
            finished, damaged = folder.load(whole)
            missing = [
                task.place not in finished or num_runs(task, finished[task.place]) < task.runs
                for task in study.tasks
            ]
            folder.record(whole, checked_fingerprints(folder, study, whole, finished, say), any(missing))
            wanted = missing
        finally:
            _agreed(wanted, len(work))
        for file in damaged:
            say(f"{file} is damaged, so its cell counts as missing")
        # The folder's own spelling of a task names its file.
        stored = {task.place: task for task in whole.tasks}
        pairs = ((stored[task.place], each) for task, each in zip(study.tasks, work, strict=True))
        todo = list(itertools.compress(pairs, wanted))
        say(f"{len(todo)} of {len(work)} cells to compute, in {folder.path}")

        def keep(task: Task, arrays: Arrays) -> None:
            folder.save(task, arrays)
            finished[task.place] = arrays
            write_csv_files(folder, whole, finished)

        write_csv_files(folder, whole, finished)
        failures = _compute(study, folder, todo, keep, finished) if todo else []
        return Outcome(write_report(folder, whole, finished) if reports else None, failures, finished)
