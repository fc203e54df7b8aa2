"""How much memory there is, and how much a program needs."""

import contextlib
import functools
import math
import os
import tempfile
import weakref
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxeda._jax_compat import NOT_READ, Jaxpr, attempted, reaches_outside, types_in_loops
from jaxeda._types import PyTree

_IF_UNKNOWN = 16 * 2**30
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def of_host() -> int:
    """The host's memory in bytes. What is free now would make results depend on other programs."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min((limit for limit in limits if limit > 0), default=_IF_UNKNOWN)


def per_device(devices: list[jax.Device]) -> int:
    """The bytes that each of these local devices has. Those of a CPU share the host's."""
    return min((d.memory_stats() or {}).get("bytes_limit", of_host() // len(devices)) for d in devices)


def size_of(tree: PyTree) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)


class Needs(NamedTuple):
    """What a program needs.

    Attributes:
        made, touched: The bytes of the largest array that its loops make, and that they make or read.
        is_self_contained: Whether it neither calls Python nor changes an array of the user's.
    """

    made: int
    touched: int
    is_self_contained: bool


_needs: weakref.WeakKeyDictionary[Jaxpr, Needs] = weakref.WeakKeyDictionary()


def needs_of(program: jax.stages.Traced, fallback: int) -> Needs:
    """If ``program`` cannot be read, its largest array is taken to have ``fallback`` bytes."""

    def measured() -> Needs:
        if (jaxpr := program.jaxpr) not in _needs:
            reads, makes = zip(*types_in_loops(jaxpr), strict=True)
            read, made = (max(size_of(kind) for kinds in part for kind in kinds) for part in (reads, makes))
            _needs[jaxpr] = Needs(made, max(made, read), not reaches_outside(jaxpr))
        return _needs[jaxpr]

    return attempted(measured, NOT_READ) or Needs(fallback, fallback, False)


def room_for(tree: PyTree, num_runs: int) -> PyTree:
    """Empty arrays for ``num_runs`` rows like those of ``tree``; in temporary files if they are too large."""
    row = jax.tree.map(lambda leaf: leaf[0], tree)
    on_disk = num_runs * size_of(row) > of_host() // 4

    def allocate(leaf: np.ndarray) -> np.ndarray:
        shape = (num_runs, *leaf.shape)
        if not (on_disk and leaf.size):
            return np.empty(shape, leaf.dtype)
        with tempfile.TemporaryFile() as file:
            if hasattr(os, "posix_fallocate"):  # a full disk is then an error now, and not a crash later
                os.posix_fallocate(file.fileno(), 0, num_runs * leaf.nbytes)
            return np.memmap(file, leaf.dtype, "w+", shape=shape)

    return jax.tree.map(allocate, row)
