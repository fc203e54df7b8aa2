"""Branches and loops that suit both a CPU under ``vmap`` and an accelerator, which must ask its host."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

# While ``quietly`` traces: the flags of the long steps that it has left out.
_left_out: ContextVar[list[Array] | None] = ContextVar("left_out", default=None)


@jax.custom_batching.custom_vmap
def in_any_run(flag: Array) -> Array:
    """Whether ``flag`` holds anywhere, across every enclosing ``vmap`` too. Never batched."""
    return jnp.any(flag)


@in_any_run.def_vmap
def _across_the_batch(axis_size: int, in_batched: Any, flag: Array) -> tuple[Array, bool]:
    return in_any_run(flag), False


def select(flag: Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), if_true, if_false)


def quietly(function: Callable[..., T], *operands: Any) -> tuple[T, Array]:
    """``function(*operands)`` with no step of ``occasionally``, and whether one was due: then it is wrong."""
    flags: list[Array] = []
    token = _left_out.set(flags)
    try:
        return function(*operands), functools.reduce(jnp.logical_or, flags, jnp.asarray(False))
    finally:
        _left_out.reset(token)


def _cond(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T], counts: Array | bool = True) -> T:
    """``lax.cond``. A step that is due in a branch is due only in the runs whose result ``counts``."""
    if (flags := _left_out.get()) is None:
        return lax.cond(flag, if_true, if_false)
    result, is_due = lax.cond(flag, lambda: quietly(if_true), lambda: quietly(if_false))
    flags.append(is_due & counts)
    return result


def _if_needed(needed: Array, flag: Array, update: Callable[[T], T], value: T) -> T:
    value = jax.tree.map(jnp.asarray, value)
    return _cond(needed, lambda: select(flag, update(value), value), lambda: value, flag)


def when(flag: Array, update: Callable[[T], T], value: T) -> T:
    """``update(value)`` where ``flag`` holds, else ``value``.

    ``vmap`` turns a ``lax.cond`` into both branches; on a CPU this pays for ``update`` only if some run needs
    it. An accelerator would have to ask the host which branch to take, so there it is always computed.
    """
    needed = lax.platform_dependent(in_any_run(flag), cpu=lambda needed: needed, default=lambda _: np.True_)
    return _if_needed(needed, flag, update, value)


def occasionally(flag: Array, update: Callable[[T], T], value: T) -> T:
    """``when``, for a long step that most generations leave out. An accelerator skips it too."""
    if (flags := _left_out.get()) is None:
        return _if_needed(in_any_run(flag), flag, update, value)
    flags.append(flag)
    return value


def at_first(flag: Array, update: Callable[[T], T], value: T) -> T:
    """``when``, for a short step that only a first generation needs. ``quietly`` leaves it out."""
    return (when if _left_out.get() is None else occasionally)(flag, update, value)


def in_preparation(update: Callable[[T], T], value: T) -> T:
    """``update(value)``, which only a step of ``occasionally`` in the same generation reads."""
    return update(value) if _left_out.get() is None else value


def either(flag: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """``lax.cond``, with the first result cast to the dtypes of the second. ``vmap`` computes both."""
    like = jax.eval_shape(lambda: quietly(if_false)[0])

    def typed(branch: Callable[[], T]) -> Callable[[], T]:
        return lambda: jax.tree.map(lambda leaf, wanted: jnp.asarray(leaf, wanted.dtype), branch(), like)

    return _cond(flag, typed(if_true), typed(if_false))


def repeat_while(goes_on: Callable[[T], Array], step: Callable[[T], T], value: T, most: int) -> T:
    """``lax.while_loop``, for one that ends within ``most`` turns. An accelerator makes them all."""

    def every_turn(value: T) -> T:
        return lax.fori_loop(0, most, lambda _, old: select(goes_on(old), step(old), old), value)

    return lax.platform_dependent(
        value, cpu=functools.partial(lax.while_loop, goes_on, step), default=every_turn
    )


def in_place(flag: Array, update: Callable[[T], T], value: T) -> T:
    """``when``, for a small change to a large ``value``. A branch would copy all of it; a loop does not."""

    def once(last: tuple[Array, T]) -> tuple[Array, T]:
        return jnp.asarray(False), update(last[1])

    return repeat_while(lambda last: last[0], once, (flag, value), 1)[1]
