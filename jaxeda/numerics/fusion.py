"""Hints to the compiler of a CPU, on where one kernel should end. They change results by rounding at most."""

from collections.abc import Callable
from functools import partial

import jax
from jax import Array, lax

from jaxeda._jax_compat import not_inlined


def _fenced(function: Callable[..., Array], *operands: Array) -> Array:
    return not_inlined(jax.jit(function)(*operands))


def own_kernel(function: Callable[..., Array], *operands: Array) -> Array:
    """``function(*operands)``, kept out of its neighbours' fusions on a CPU.

    A long fusion loses its vectors, or waits on one chain of dependent steps.
    """
    return lax.platform_dependent(*operands, cpu=partial(_fenced, function), default=jax.jit(function))


def entrywise(function: Callable[..., Array], *arrays: Array) -> Array:
    """``own_kernel`` over arrays of one shape, in one loop. Short rows leave many entries outside vectors."""

    def flat(*arrays: Array) -> Array:
        return _fenced(function, *(array.ravel() for array in arrays)).reshape(arrays[0].shape)

    return lax.platform_dependent(*arrays, cpu=flat, default=function)
