"""Keeping the library's own code apart from the settings that a user chose for theirs."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np

from jaxeda._jax_compat import built_in_name

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """A context in which the library may broadcast, mix dtypes and underflow, even if the user forbids it."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.legacy_prng_key("allow"),
        np.errstate(all="ignore"),
    ):
        yield


def built_in(function: Callable[P, T]) -> Callable[P, T]:
    """``jax.jit`` for a function of the library that a user's function may call.

    It is traced under ``own_settings``. Its constants never change, so they stay inside the program, and its
    sums have been tested under the engine's compiler options.
    """

    @functools.wraps(function)
    def settled(*arguments: P.args, **named: P.kwargs) -> T:
        with own_settings():
            return function(*arguments, **named)

    settled.__name__ = built_in_name(function.__name__)
    return cast(Callable[P, T], jax.jit(settled))
