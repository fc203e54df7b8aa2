"""Hints to the compiler of a CPU, on where one kernel should end. They change results by rounding at most."""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata


def own_kernel(function: Callable[..., Array], *operands: Array) -> Array:
    """``function(*operands)``, kept out of its neighbours' fusions on a CPU.

    A long fusion loses its vectors, or waits on one chain of dependent steps.
    """
    function = jax.jit(function)

    def fenced(*operands: Array) -> Array:
        return set_xla_metadata(function(*operands), inlineable="false")

    return lax.platform_dependent(*operands, cpu=fenced, default=function)
