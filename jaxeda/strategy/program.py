"""Compiling a function of a strategy once for each structure, whatever the numbers.

The user's functions among the settings, its hooks, are traced anew for every call, like the objective. Which
arguments a program gives them is found out when it is first traced.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from jaxeda._types import PyTree
from jaxeda.strategy.algorithm import Algorithm, is_users
from jaxeda.strategy.skeleton import Parts, Skeleton, members, parts_of
from jaxeda.tracing.settings import own_settings
from jaxeda.tracing.traced import Traced, shape_and_dtype, trace_call

T = TypeVar("T")
Options = tuple[tuple[str, Any], ...]

# Each holds some megabytes and many memory maps, of which a process has a limited number.
MAX_PROGRAMS = 128


class _HookCall(NamedTuple):
    path: str
    structure: Any
    types: tuple[jax.ShapeDtypeStruct, ...]

    def traced(self, hook: Callable[..., PyTree]) -> Traced:
        return trace_call(self.path, hook, *self.structure.unflatten(self.types))


class _HookNeeded(BaseException):
    """Ends a trace that has called a hook in a new way. No ``except Exception`` of a user's catches it."""


class _Compiled:
    """Attributes:
    calls: The calls of hooks that the function makes.
    needs_fixed_space: Whether it failed to trace with the bounds as data, and worked without.
    """

    def __init__(
        self, function: Callable[..., Any], skeleton: Skeleton, static: tuple[Hashable, ...]
    ) -> None:
        self.calls: list[_HookCall] = []
        self.needs_fixed_space = False
        calls = self.calls

        def whole(numbers: PyTree, hooks: list[Traced], *arguments: PyTree) -> PyTree:
            def call_hook(path: str, *given: PyTree) -> PyTree:
                leaves, structure = jax.tree.flatten(given)
                call = _HookCall(path, structure, tuple(map(shape_and_dtype, leaves)))
                if call not in calls[: len(hooks)]:
                    calls.extend([call] * (call not in calls))
                    raise _HookNeeded(calls)
                return hooks[calls.index(call)](*given)

            strategy = skeleton.filled(numbers, lambda path: functools.partial(call_hook, path))
            with own_settings():
                return function(strategy, *static, *arguments)

        whole.__name__ = whole.__qualname__ = function.__name__
        self.plain = jax.jit(whole)
        self.tuned: dict[Options, Callable[..., Any]] = {(): self.plain}


@functools.lru_cache(maxsize=MAX_PROGRAMS)
def _compiled(
    function: Callable[..., Any], skeleton: Skeleton, static: tuple[Hashable, ...], *_: Hashable
) -> _Compiled:
    return _Compiled(function, skeleton, static)


forget_programs = _compiled.cache_clear


class Bound(NamedTuple):
    """A program with its strategy and static arguments, traced for the others and ready for many calls."""

    compiled: _Compiled
    numbers: PyTree
    hooks: list[Traced]
    traced: jax.stages.Traced

    def with_options(self, options: Options, place: Callable[[PyTree], PyTree]) -> Callable[..., Any]:
        """A function of the other arguments. JAX refuses compiler ``options`` inside another jit."""
        tuned = self.compiled.tuned
        if options not in tuned:
            tuned[options] = jax.jit(self.compiled.plain, compiler_options=dict(options))
        return functools.partial(tuned[options], *place((self.numbers, self.hooks)))

    def hook_digests(self) -> dict[str, list[str]]:
        digests: dict[str, list[str]] = {}
        for call, hook in zip(self.compiled.calls, self.hooks, strict=False):
            digests.setdefault(call.path, []).append(hook.digest())
        return digests


class Program(Generic[T]):
    """``function(strategy, *arguments)``, jitted. The first ``num_static`` arguments must be hashable.

    An argument with ``traced_computations``, such as an objective, has a program for each value of them.
    """

    def __init__(self, function: Callable[..., T], num_static: int) -> None:
        self.function, self._num_static = function, num_static

    def __call__(self, strategy: Algorithm, *arguments: PyTree) -> T:
        return self._use(strategy, arguments, lambda compiled, *given: compiled.plain(*given))

    def bound(self, strategy: Algorithm, *arguments: PyTree) -> Bound:
        """Only the types of the arguments that are not static matter here."""

        def bind(compiled: _Compiled, numbers: PyTree, hooks: list[Traced], *given: PyTree) -> Bound:
            return Bound(compiled, numbers, hooks, compiled.plain.trace(numbers, hooks, *given))

        return self._use(strategy, arguments, bind)

    def _use(self, strategy: Algorithm, arguments: tuple[PyTree, ...], use: Callable[..., Any]) -> Any:
        static, given = arguments[: self._num_static], arguments[self._num_static :]
        rest = jax.enable_x64.value, *[getattr(argument, "traced_computations", None) for argument in given]

        def attempt(parts: Parts, compiled: _Compiled) -> Any:
            while True:
                hooks = [call.traced(parts.hooks[call.path]) for call in compiled.calls]
                try:
                    return use(compiled, parts.numbers, hooks, *given)
                except _HookNeeded as needed:
                    if needed.args[0] is not compiled.calls:  # a program around this one needs it
                        raise

        parts = parts_of(strategy)
        compiled = _compiled(self.function, parts.skeleton, static, *rest)
        if not compiled.needs_fixed_space:
            try:
                return attempt(parts, compiled)
            except Exception:
                if not any(map(is_users, members(strategy))):
                    raise
        parts = parts_of(strategy, fixed=True)
        outcome = attempt(parts, _compiled(self.function, parts.skeleton, static, *rest))
        compiled.needs_fixed_space = True
        return outcome


def program(num_static: int = 0) -> Callable[[Callable[..., T]], Program[T]]:
    return lambda function: Program(function, num_static)
