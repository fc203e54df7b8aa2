"""The cores of a CPU, each as a device of the engine's own that computes in one thread.

JAX's CPU device hands the small kernels of a loop from thread to thread, which takes longer than running
them, and its batched linear algebra can deadlock when several programs share those threads. So each core gets
a client with one thread, which JAX's own list of devices does not show.
"""

import collections
import contextlib
import functools
import math
import os
import queue
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxeda import _jax_compat

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MOST_LOADED = 128  # programs on all cores together, since each takes many of a process's memory maps
_LARGE_BLOCK_BYTES = 31 * 2**20
_NO_CLIENTS = "runs are not shared among the cores"


def _quota_in(folder: Path) -> float:
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no limit is "max", or -1
            quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
            return quota / period if quota > 0 else math.inf
    return math.inf


@functools.cache
def _quota() -> float:
    """The cores' worth of time that this process's control group, and those above it, may use."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                groups |= {group, *group.parents}
    return min(_quota_in(root / group) for root in (_GROUPS, _GROUPS / "cpu") for group in groups)


def _affinity() -> frozenset[int]:
    return frozenset(
        os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    )


def num_cores() -> int:
    """Those that this process may run on, and that its container's quota pays for."""
    return math.ceil(min(len(_affinity()), _quota()))


class Core:
    """A device with one thread, and the programs that were last loaded on it."""

    def __init__(self, device: jax.Device) -> None:
        # Once glibc has freed a block this large, it stops handing each call's memory back to the system.
        np.empty(_LARGE_BLOCK_BYTES, np.uint8)
        self.device = device
        self._loaded: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def loaded(self, key: Hashable, load: Callable[[jax.Device], Any]) -> Any:
        if key not in self._loaded:
            self._loaded[key] = load(self.device)
            while len(self._loaded) > max(2, _MOST_LOADED // num_cores()):
                self._loaded.popitem(last=False)
        self._loaded.move_to_end(key)
        return self._loaded[key]


@functools.cache
def _idle_cores(affinity: frozenset[int], count: int) -> "queue.LifoQueue[Core | None]":
    """None stands for a core that has not been needed yet. A client's thread keeps its first ``affinity``."""
    idle: queue.LifoQueue[Core | None] = queue.LifoQueue()
    for _ in range(count):
        idle.put(None)
    return idle


@contextlib.contextmanager
def borrowed_core() -> Iterator[Core]:
    """An idle core. All threads share the same ones, and none holds one while it waits for another."""
    idle = _idle_cores(_affinity(), num_cores())
    core = idle.get()
    try:
        yield (core := core or Core(_jax_compat.single_threaded_cpu()))
    finally:
        idle.put(core)


@functools.cache
def has_own_cores() -> bool:
    """Whether this JAX lets us make them."""

    def borrow() -> bool:
        with borrowed_core():
            return True

    return bool(_jax_compat.attempted(borrow, _NO_CLIENTS))


@functools.lru_cache(maxsize=1)
def _blas(num_modules: int) -> ThreadpoolController:
    """The libraries that are loaded. Looking takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController().select(user_api="blas")


class _BlasLimit:
    """A context in which BLAS has one thread. The user's setting returns when the last thread leaves it."""

    def __init__(self) -> None:
        self._lock, self._depth, self._limits = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            # threadpoolctl's own context restores a limit only in the thread that has set it.
            for library in _blas(len(sys.modules)).lib_controllers:
                if (num_threads := library.num_threads or 1) > 1:
                    self._limits.callback(library.set_num_threads, num_threads)
                    library.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limits.close()


single_threaded_blas = _BlasLimit()
