"""Choosing a program's compiler options, which are given to it alone so that no global setting changes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxeda._jax_compat import (
    GPU_DETERMINISM,
    Options,
    accepted_options,
    cpu_options,
    is_jit_disabled,
    is_tracing,
    jax_settings,
)
from jaxeda._types import PyTree
from jaxeda.engine.hardware import program_cache
from jaxeda.engine.hardware.devices import default_device, num_cores, shared_by
from jaxeda.strategy.staging.program import TracedProgram

# XLA adds more terms than this in a tree, which keeps the rounding error small. For the library's own sums
# a plain loop is accurate enough and faster, but a user's must come out as they do under jit.
_SUMMED_IN_TURN = 32
THREADS_PAY_FROM_BYTES = 2**21


@functools.cache
def _cpu_options(plain_sums: bool, threads: bool) -> Options:
    return accepted_options(cpu_options(num_cores(), plain_sums, threads))


def _kind(leaf: PyTree) -> Hashable:
    """All of an argument that a compiled program depends on."""
    return jax.typeof(leaf), leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None


class _Executable:
    """A program on one device, compiled at its first call or read from the cache. Later calls are alike."""

    def __init__(self, bound: TracedProgram, options: Options) -> None:
        self._bound, self._options = bound, options
        self._compiled: jax.stages.Compiled | None = None

    def prepare(self, *arguments: PyTree) -> jax.stages.Compiled:
        program, numbers, functions, _ = self._bound
        leaves, structure = jax.tree.flatten(given := (numbers, functions, *arguments))
        key = self._options, jax_settings(), default_device(), structure, *map(_kind, leaves)
        with program.compiling:  # so that threads do not each compile it
            if key not in program.executables:
                program.executables[key] = program_cache.compiled(program.plain.lower(*given), self._options)
        self._compiled = program.executables[key]
        return self._compiled

    def __call__(self, *arguments: PyTree) -> PyTree:
        return (self._compiled or self.prepare(*arguments))(
            self._bound.numbers, self._bound.functions, *arguments
        )


def tuned(
    bound: TracedProgram,
    longest_sum: int = 0,
    mesh: Mesh | None = None,
    threads: bool = True,
    exact: bool = False,
) -> Callable[..., Any]:
    """A program to call. ``longest_sum`` is that of the user's objective, if the program evaluates it.

    With ``exact``, another process must get the same bits from it, as after a checkpoint.
    """
    program, fixed = bound.compiled, (bound.numbers, bound.functions)
    if is_tracing() or is_jit_disabled():  # JAX refuses compiler options inside another jit
        return functools.partial(program.plain, *fixed)
    platform = (default_device() if mesh is None else mesh.local_devices[0]).platform
    plain_sums = max(longest_sum, bound.longest_sum) <= _SUMMED_IN_TURN
    options = _cpu_options(plain_sums, threads) if platform == "cpu" else ()
    if exact and platform == "gpu":
        options = GPU_DETERMINISM
    if mesh is None:
        return _Executable(bound, options)
    if options not in program.executables:
        program.executables[options] = jax.jit(program.plain, compiler_options=dict(options))
    return functools.partial(program.executables[options], *shared_by(mesh, fixed))
