"""``Traced``: a function as it behaves now, split into its computation and its numbers."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters import partial_eval

from jaxeda._types import PyTree
from jaxeda.tracing.lifting import lifted
from jaxeda.tracing.outline import Outline, digest_of, outline_of


@dataclasses.dataclass(frozen=True)
class Computation:
    """What a function does with its numbers and arguments. It holds none of the user's arrays."""

    outline: Outline
    results: Any
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


@functools.partial(jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["computation"])
@dataclasses.dataclass(frozen=True)
class Traced:
    """A pytree to pass to a compiled program, and to call there with arguments like those of its trace."""

    computation: Computation
    numbers: tuple[Any, ...]

    def __call__(self, *arguments: PyTree) -> PyTree:
        flat = jax.core.eval_jaxpr(self.computation.jaxpr, (), *self.numbers, *jax.tree.leaves(arguments))
        return self.computation.results.unflatten(flat)

    @property
    def traced_computations(self) -> Computation:
        return self.computation

    @property
    def result_types(self) -> PyTree:
        types = (result.aval for result in self.computation.jaxpr.outvars)
        return self.computation.results.unflatten(map(shape_and_dtype, types))

    def digest(self) -> str:
        """The same in every process with this version of JAX, unless the function or its data differ."""
        return self.computation.outline.digest[:32] + digest_of(self.numbers)[:32]

    def inputs_of(self, results: Sequence[bool]) -> list[bool]:
        """Which of the flat arguments the marked flat results depend on."""
        return partial_eval.dce_jaxpr(self.computation.jaxpr, list(results))[1][len(self.numbers) :]


def shape_and_dtype(value: Any) -> jax.ShapeDtypeStruct:
    kind = value if hasattr(value, "weak_type") else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def trace(function: Callable[..., PyTree], numbers: Sequence[Any], *arguments: PyTree) -> Traced:
    """``function(numbers, *arguments)`` as it behaves now. Only the arguments' types matter."""
    # JAX would remember the trace of a function that it has seen.
    closed, types = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(numbers, *arguments)
    jaxpr, constants = lifted(closed)
    # A copy, since the user may change an array while a program is still reading it.
    values = tuple(
        np.array(value, variable.aval.dtype) if is_on_host(value) else value  # type: ignore[attr-defined]
        for value, variable in zip([*constants, *numbers], jaxpr.invars, strict=False)
    )
    return Traced(Computation(outline_of(jaxpr), jax.tree.structure(types), jaxpr), values)


def is_on_host(value: object) -> bool:
    return not isinstance(value, jax.Array | jax.core.Tracer | jax.Ref)


@dataclasses.dataclass
class _Seen:
    computation: Computation
    is_steady: bool = False


_seen = functools.lru_cache(maxsize=128)(_Seen)


def _is_same(one: Any, other: Any) -> bool:
    if one is other or isinstance(one, jax.core.Tracer) or isinstance(other, jax.core.Tracer):
        return True
    return digest_of([one]) == digest_of([other])


def checked(trace_anew: Callable[[], Traced], complaint: str) -> Traced:
    """``trace_anew()``. A new computation is traced twice, with a ``complaint`` if the two differ."""
    traced = trace_anew()
    seen = _seen(traced.computation)
    if not seen.is_steady:
        again = trace_anew()
        seen.is_steady = again.computation.outline.digest == traced.computation.outline.digest and all(
            map(_is_same, again.numbers, traced.numbers)
        )
        if not seen.is_steady:
            warnings.warn(complaint, stacklevel=2)
    # The computation that was seen first is quicker to compare with those in other caches.
    return Traced(seen.computation, traced.numbers)


def _mapped(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """``jax.tree.map``, but dicts keep their order, on which the user's function may depend."""
    if type(tree) is dict:
        return {name: _mapped(function, value) for name, value in tree.items()}
    return jax.tree.map(
        lambda leaf: _mapped(function, leaf) if type(leaf) is dict else function(leaf),
        tree,
        is_leaf=lambda node: type(node) is dict,
    )


def _kind(leaf: object) -> type | None:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic) and not isinstance(leaf, np.ma.MaskedArray):
        return np.ndarray if isinstance(leaf, jax.Array) or leaf.dtype.kind in "biufc" else None
    return type(leaf) if type(leaf) in (int, float) else None


def _only_become_floats(traced: Traced, places: list[int]) -> bool:
    """Whether these numbers are used as floats only. Python's integers never overflow, and JAX's do."""
    jaxpr = traced.computation.jaxpr
    integers = {id(jaxpr.invars[place]) for place in places}
    return all(
        equation.primitive.name == "convert_element_type"
        and jax.dtypes.issubdtype(equation.params["new_dtype"], np.floating)
        for equation in jaxpr.eqns
        if not integers.isdisjoint(map(id, equation.invars))
    )


def trace_with_data(function: Callable[..., PyTree], data: PyTree, *arguments: PyTree) -> Traced:
    """``function(data, *arguments)``, with as many leaves of ``data`` among the numbers as it allows.

    A leaf that it needs to know, such as a length or an array for NumPy, stays in the computation.
    """
    leaves: list[Any] = []
    _mapped(lambda leaf: leaves.append(leaf) or leaf, data)  # type: ignore[func-returns-value]
    kinds = list(map(_kind, leaves))

    def attempt(places: tuple[int, ...]) -> Traced:
        def call(numbers: list[Any], *given: PyTree) -> PyTree:
            supply = iter((dict(enumerate(leaves)) | dict(zip(places, numbers, strict=True))).values())
            return function(_mapped(lambda _: next(supply), data) if places else data, *given)

        return trace(call, [leaves[place] for place in places], *arguments)

    choices = ((np.ndarray, float, int), (np.ndarray, float), (np.ndarray,))
    for places in dict.fromkeys(tuple(i for i, kind in enumerate(kinds) if kind in c) for c in choices):
        # The last attempt raises whatever is the function's own fault.
        with contextlib.suppress(Exception):
            if places:
                traced = attempt(places)
                integers = enumerate(places, len(traced.numbers) - len(places))
                if _only_become_floats(traced, [at for at, place in integers if kinds[place] is int]):
                    return traced
    return attempt(())


def trace_call(name: str, function: Callable[..., PyTree], *types: PyTree) -> Traced:
    """The user's ``function``, known to them as ``name``, for arguments of these ``types``."""
    complaint = f"{name} differs each time it is traced, and compiling freezes it; draw noise with jax.random"
    return checked(lambda: trace_with_data(lambda call, *given: call(*given), function, *types), complaint)
