"""Choosing a program's compiler options, which are given to it alone so that no global setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxeda._jax_compat import Options, accepted_options, cpu_options, is_tracing
from jaxeda.engine.hardware.devices import num_cores, shared_by
from jaxeda.strategy.staging.program import TracedProgram

# XLA adds more terms than this in a tree, which keeps the rounding error small. For the library's own sums
# a plain loop is accurate enough and faster, but a user's must come out as they do under jit.
_SUMMED_IN_TURN = 32
THREADS_PAY_FROM_BYTES = 2**21


@functools.cache
def _cpu_options(plain_sums: bool, threads: bool) -> Options:
    return accepted_options(cpu_options(num_cores(), plain_sums, threads))


def tuned(
    bound: TracedProgram, longest_sum: int = 0, mesh: Mesh | None = None, threads: bool = True
) -> Callable[..., Any]:
    """A program to call. ``longest_sum`` is that of the user's objective, if the program evaluates it."""
    if is_tracing():
        return bound.with_options((), lambda given: given)
    platform = jax.default_backend() if mesh is None else mesh.local_devices[0].platform
    plain_sums = max(longest_sum, bound.longest_sum) <= _SUMMED_IN_TURN
    options = _cpu_options(plain_sums, threads) if platform == "cpu" else ()
    return bound.with_options(options, functools.partial(shared_by, mesh))
