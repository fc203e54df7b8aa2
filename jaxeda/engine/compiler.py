"""Options for XLA's CPU compiler, given per program so that no global setting changes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh

from jaxeda.engine.devices import num_cores, shared_by
from jaxeda.strategy.program import Bound, Options
from jaxeda.tracing.settings import is_tracing

_CPU_OPTIONS: dict[str, object] = {
    # The older emitters compile these many small kernels twice as fast, and run them no slower.
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,  # which still makes vectors
    "xla_cpu_prefer_vector_width": 512,
}
# XLA adds more terms than this in a tree, which keeps the rounding error small. For the library's own sums
# a plain loop is accurate enough and faster, but a user's must come out as they do under jit.
_SUMMED_IN_TURN = 32
_MOST_PARTS = 8
THREADS_PAY_FROM_BYTES = 2**21


def _known(options: dict[str, object]) -> Options:
    """XLA names an option that it refuses, and does so before it compiles anything."""
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError as error:
        others = {name: value for name, value in options.items() if name not in str(error)}
        return _known(others) if len(others) < len(options) else ()
    return tuple(options.items())


@functools.cache
def cpu_options(plain_sums: bool, threads: bool) -> Options:
    """Those that this XLA knows."""
    # XLA would compile in 32 parts, and each costs time of its own.
    options = _CPU_OPTIONS | {"xla_cpu_parallel_codegen_split_count": min(num_cores(), _MOST_PARTS)}
    skipped = []
    if plain_sums:
        skipped.append("tree_reduction_rewriter")
        # YNNPACK's products are fast, but the sums that it would also take over are slower than XLA's own.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if not threads:  # handing a small kernel to other threads takes longer than running it
        skipped.append("cpu-parallel-task-assigner")
        options["xla_cpu_multi_thread_eigen"] = False
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    return _known(options)


def tuned(
    bound: Bound, longest_sum: int = 0, mesh: Mesh | None = None, threads: bool = True
) -> Callable[..., Any]:
    """A program to call. ``longest_sum`` is that of the user's objective, if the program evaluates it."""
    if is_tracing():
        return bound.with_options((), lambda given: given)
    platform = jax.default_backend() if mesh is None else mesh.local_devices[0].platform
    longest_sum = max([longest_sum, *(hook.computation.outline.longest_sum for hook in bound.hooks)])
    options = cpu_options(longest_sum <= _SUMMED_IN_TURN, threads) if platform == "cpu" else ()
    return bound.with_options(options, functools.partial(shared_by, mesh))
