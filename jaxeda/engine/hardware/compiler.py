"""Choosing a program's compiler options, which are given to it alone so that no global setting changes."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from jaxeda._jax_compat import (
    GPU_DETERMINISM,
    Options,
    accepted_options,
    cpu_options,
    deserialized,
    is_jit_disabled,
    is_tracing,
    jax_settings,
)
from jaxeda._types import PyTree
from jaxeda.engine.hardware import program_cache
from jaxeda.engine.hardware.cores import Core, borrowed_core, num_cores
from jaxeda.engine.hardware.devices import default_device, for_device, shared_by
from jaxeda.strategy.staging.program import TracedProgram
from jaxeda.tracing.traced import shape_and_dtype

T = TypeVar("T")

_PASSED_UP_TO = 2**12
# XLA adds more terms than this in a tree, which keeps the rounding error small. For the library's own sums
# a plain loop is accurate enough and faster, but a user's must come out as they do under jit.
_SUMMED_IN_TURN = 32
THREADS_PAY_FROM_BYTES = 2**21


@functools.cache
def _cpu_options(plain_sums: bool, threads: bool) -> Options:
    return accepted_options(cpu_options(num_cores(), plain_sums, threads))


def _kind(leaf: PyTree) -> Hashable:
    """All of an argument that a compiled program depends on."""
    return shape_and_dtype(leaf), leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None


def _made_once(bound: TracedProgram, options: Options, given: PyTree, make: Callable[..., T]) -> T:
    """What ``make`` gives for the program on arguments like those ``given``. It lasts with the program."""
    program, (leaves, structure) = bound.compiled, jax.tree.flatten(given)
    key = make, options, jax_settings(), default_device(), structure, *map(_kind, leaves)
    with program.compiling:
        if key not in program.executables:
            program.executables[key] = make(program.plain.lower(*given), options)
        return program.executables[key]


class _OnOneDevice:
    """A program that is compiled at its first call, or read from the cache. Later calls must be alike."""

    def __init__(self, bound: TracedProgram, options: Options) -> None:
        self._bound, self._options = bound, options
        self._compiled: jax.stages.Compiled | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        given = self._bound.numbers, self._bound.functions, *arguments
        self._compiled = self._compiled or _made_once(
            self._bound, self._options, given, program_cache.compiled
        )
        return self._compiled(*given)


class _Portable:
    """A compiled program that any core can load."""

    def __init__(self, lowered: jax.stages.Lowered, options: Options) -> None:
        self.load = functools.partial(
            deserialized, program_cache.serialized(lowered, options), (lowered.in_tree, lowered.out_tree)
        )


class OnCores:
    """A program that any thread may call, and that computes on whichever core is idle.

    ``shared`` is its first argument in every call, and ``like`` has the types of the others.
    """

    def __init__(self, bound: TracedProgram, longest_sum: int, shared: PyTree, *like: PyTree) -> None:
        self._shared = bound.numbers, bound.functions, shared
        types = jax.tree.map(shape_and_dtype, (*self._shared, *like))
        self._portable = _made_once(
            bound, _options_on_cpu(bound, longest_sum, threads=False), types, _Portable
        )
        self._placed: dict[Core, PyTree] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        with borrowed_core() as core:
            if core not in self._placed:  # once, so that no call copies the objective's data
                self._placed[core] = jax.tree.map(
                    functools.partial(_kept_on, core.device), for_device(core.device, self._shared)
                )
            program = core.loaded(self._portable, self._portable.load)
            return jax.block_until_ready(program(*self._placed[core], *for_device(core.device, arguments)))


def _kept_on(device: jax.Device, leaf: PyTree) -> PyTree:
    """A small array is sooner passed with every call."""
    return jax.device_put(leaf, device) if np.size(leaf) > _PASSED_UP_TO else leaf


def _options_on_cpu(bound: TracedProgram, longest_sum: int, threads: bool) -> Options:
    return _cpu_options(max(longest_sum, bound.longest_sum) <= _SUMMED_IN_TURN, threads)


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
    options = _options_on_cpu(bound, longest_sum, threads) if platform == "cpu" else ()
    if exact and platform == "gpu":
        options = GPU_DETERMINISM
    if mesh is None:
        return _OnOneDevice(bound, options)
    if options not in program.executables:
        program.executables[options] = jax.jit(program.plain, compiler_options=dict(options))
    return functools.partial(program.executables[options], *shared_by(mesh, fixed))
