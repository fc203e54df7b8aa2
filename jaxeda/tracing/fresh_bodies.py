"""Keeping JAX from reusing an old trace of the body of a loop or a branch.

JAX remembers that trace for as long as the body's function lives, and so misses a change in the data that it
reads. We make it forget before we trace, and again afterwards, so that the user's code does not find ours.
"""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from jaxeda._jax_compat import (
    Jaxpr,
    attempted,
    body_sources,
    forget_traces,
    num_remembered_traces,
    remembered_bodies,
)

T = TypeVar("T")

_NOT_FORGOTTEN = "the body of a loop or a branch may keep the data of its first call"

# The bodies that outlive a trace, each with its place in the source.
_lasting: weakref.WeakKeyDictionary[Callable[..., Any], str] = weakref.WeakKeyDictionary()
# The places whose bodies are made anew by every trace, as a lambda inside the objective is.
_fleeting: set[str] = set()


def _forget_lasting() -> set[str]:
    """Returns the places of those that had been traced."""
    return {source for body, source in list(_lasting.items()) if forget_traces(body)}


def _prepare() -> int:
    _forget_lasting()
    return num_remembered_traces()


def _found_others(jaxpr: Jaxpr, num_before: int) -> bool:
    """Whether ``jaxpr`` has a lasting body that was not known. Afterwards it is."""
    unknown = set(body_sources(jaxpr)) - _forget_lasting()
    if not unknown or (unknown <= _fleeting and num_remembered_traces() <= num_before):
        return False
    _lasting.update(found := remembered_bodies(unknown))
    _fleeting.update(unknown)
    _fleeting.difference_update(_forget_lasting())
    return bool(found)


def with_fresh_bodies(trace: Callable[[], tuple[T, Jaxpr]]) -> T:
    """The result of ``trace``, which also returns its jaxpr, or None if that cannot be read."""
    num_before = attempted(_prepare, _NOT_FORGOTTEN)
    result, jaxpr = trace()
    if num_before is None or jaxpr is None:
        return result
    if attempted(lambda: _found_others(jaxpr, num_before), _NOT_FORGOTTEN):
        result, _ = trace()
        _forget_lasting()
    return result
